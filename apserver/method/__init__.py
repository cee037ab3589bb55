"""The paper's method. `step.py` is one evaluation, and `mixture.py` all that it works with."""
