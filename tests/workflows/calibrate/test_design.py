"""The rows of the fit, beside the kernels that will run the fitted model."""

from pathlib import Path

import numpy as np
import pytest
from support.made_up import write_seam
from support.systems import sheared, slab

from apserver.formats.structure import Structure
from apserver.method.mixture import Mixture
from apserver.method.seam.file import read_seam
from apserver.method.step import step_at
from apserver.models.triplets.file import triplets_text
from apserver.models.triplets.model import TripletsModel
from apserver.parallel.engine import Engine
from apserver.runtime.team import Team
from apserver.switching.settings import Switching
from apserver.workflows.calibrate.triplets.design import design_of, energies_of
from apserver.workflows.calibrate.triplets.sizes import SIZES, Sites, form_of


def test_the_rows_give_the_energy_forces_and_virial_with_a_seam_term(tmp_path):
    atoms, random = sheared(slab((2, 2, 5))), np.random.default_rng(0)
    atoms.symbols = random.choice(["Ni", "Al"], len(atoms))
    frame = Structure.of(atoms.numbers, atoms.positions, atoms.cell[:], atoms.pbc)
    write_seam(tmp_path / "seam.json", list(frame.elements), is_rectified=True)
    plain = form_of(SIZES[0], Sites(frame, 2.3, 2.5), 5.0)
    form = plain._replace(seam=read_seam(tmp_path / "seam.json"))
    solution = random.normal(0, 0.01, (2, form.cuts[-1]))
    solution[:, form.cuts[3] :] *= 30
    weights = np.clip(random.uniform(-0.5, 1.5, len(atoms)), 0, 1) * (atoms.positions[:, 2] < 12)

    def model(coefficients):
        return TripletsModel([Path("made up")], [triplets_text(form.model(coefficients))])

    engine = Engine(model(solution), model(0 * solution), Team(1))
    settings = Switching(1.0, 2.0, 3.0, 0.0, "species", species="Al")
    results = [
        step_at(Mixture.free(engine, frame, settings, seam).with_fixed(weights), frame).result
        for seam in (form.seam_of(solution), None)
    ]
    design, ours = design_of(form, frame, weights), results[0]
    assert abs(ours.energy - results[1].energy) > 0.1
    energy = weights[design.centres] @ design.energies @ solution.ravel()
    assert energy == pytest.approx(ours.energy, abs=1e-8)
    forces = np.zeros_like(ours.forces)
    forces[design.touched] = (design.forces @ solution.ravel()).reshape(-1, 3)
    np.testing.assert_allclose(forces, ours.forces, atol=1e-8)
    np.testing.assert_allclose(design.virial @ solution.ravel(), ours.virial.ravel(), atol=1e-7)

    whole = design_of(plain, frame, np.ones(len(atoms))).energies
    np.testing.assert_allclose(energies_of(plain, frame), whole, atol=1e-10)
