"""precision = "mixed" in whole set-ups, beside the default."""

import json

import numpy as np
import pytest
from support.oracles import energy_swing
from support.processes import apserver as command
from support.systems import rattled, slab, stored, write_config

import apserver

SIZE = 3, 3, 10  # as in the default calibration


def with_precision(config, value):
    other = config.with_name(f"{value}.toml")
    other.write_text(f'precision = "{value}"\n' + config.read_text())
    return other


@pytest.fixture(params=["paper", "default"])
def configs(request, tmp_path):
    if request.param == "default":
        config = request.getfixturevalue("default_calibration") / "apserver.toml"
    else:
        config = write_config(tmp_path, slab(SIZE))
    return config, with_precision(config, "mixed")


@pytest.mark.slow
def test_forces_and_the_conservation_of_energy_are_those_of_double(configs):
    atoms, results, swings = stored(configs[0]), [], []
    atoms.rattle(0.03)
    for config in configs:
        with apserver.load(config, cores=1) as potential:
            results.append(potential.compute(atoms.positions + 1000.0, atoms.cell))
            swings.append(energy_swing(potential, atoms, 1.0, 40))
    exact, ours = results
    assert ((exact.switching > 0) & (exact.switching < 1)).any()
    assert 0 < np.std(ours.forces - exact.forces) < 1e-4
    assert abs(ours.energy - exact.energy) < 5e-6 * len(atoms)
    np.testing.assert_allclose(ours.forces.sum(axis=0), 0, atol=1e-10)
    assert abs(swings[1] - swings[0]) < 1e-6 * len(atoms)


@pytest.mark.slow
def test_a_structure_at_rest_has_the_results_of_double_whatever_came_before(configs):
    perfect = slab(SIZE, 0)
    # From rest to motion, in steps that also meet the band in which both precisions are tried.
    frames = [rattled(perfect, sigma) for sigma in (0, *np.geomspace(2e-4, 8e-3, 80))]
    with apserver.load(configs[0], cores=1) as double, apserver.load(configs[1], cores=1) as mixed:
        exact, rising, falling = (
            [each.compute(frame.positions, frame.cell) for frame in order]
            for each, order in ((double, frames), (mixed, frames), (mixed, frames[::-1]))
        )
    shares = np.array([np.mean(np.abs(each.forces).max(axis=1) < 0.02) for each in rising])
    assert shares[0] > 0.4 and shares[-1] < 0.1
    for share, right, ours, again in zip(shares, exact, rising, falling[::-1], strict=True):
        assert (ours.forces == again.forces).all() and ours.energy == again.energy
        assert (ours.forces == right.forces).all() == (share >= 1 / 3)
        assert (ours.energy == right.energy) == (share >= 1 / 3)


@pytest.mark.slow
def test_check_does_not_take_the_rounding_for_a_fault(configs):
    done = command("check", configs[1], "--no-probes", "--json")
    findings = json.loads(done.stdout)
    assert 0 < findings["force_derivative_error"] < 1e-2
    assert not any("slope of the energy" in warning for warning in findings["warnings"])


def test_another_precision_is_refused(config):
    with pytest.raises(apserver.InputError, match="precision is 'single'"):
        apserver.load(with_precision(config, "single"))
