"""Test the model in gupta.py before it is used."""

from pathlib import Path

from ase.build import bulk

import apserver

model = f"{Path(__file__).parent / 'gupta.py'}:Gupta"
for test, error in apserver.check_model(model, bulk("Cu", cubic=True) * (2, 2, 5)).items():
    print(f"{test:10}{error:.1e}")
