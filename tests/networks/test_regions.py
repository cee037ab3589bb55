"""What is evaluated, and how it is cut up."""

import numpy as np
import pytest
from networks.tiny import alloy
from support.kernels import model_results, placement_of
from support.systems import copper

from apserver import InputError
from apserver.models.jobs import room_for_jobs
from apserver.models.networks.regions import plan_regions

pytestmark = pytest.mark.networks


def regions_of(atoms, chosen, reach, workers=1):
    _, placed, filled = placement_of(atoms)
    jobs = room_for_jobs(len(filled))
    count = plan_regions(placed, filled * chosen[placed.atoms], jobs, reach, workers)
    slots = np.split(jobs.slots[:count], jobs.bounds[1 : jobs.total[0]])
    assert all((np.diff(own) > 0).all() for own in slots)  # as the MPI courier needs
    assert sorted(placed.atoms[jobs.slots[:count]]) == np.flatnonzero(chosen).tolist()
    return [placed.atoms[own] for own in slots]


@pytest.mark.parametrize(("pbc", "expected"), [(True, 2), (False, 3)])
def test_separate_defects_are_separate_jobs_and_a_face_parts_none(pbc, expected):
    atoms = copper((2, 2, 30))
    atoms.pbc, z = pbc, atoms.positions[:, 2]
    chosen = (z < 4) | (z > 104) | (np.abs(z - 55) < 3)
    assert len(regions_of(atoms, chosen, 10.0)) == expected


def test_only_a_wide_region_is_cut_for_more_workers():
    atoms = copper((2, 2, 30))
    z = atoms.positions[:, 2]
    assert len(regions_of(atoms, z < 200, 10.0)) == 1
    assert [len(own) for own in regions_of(atoms, z < 200, 10.0, workers=4)] == [120] * 4
    assert len(regions_of(atoms, (z < 4) | (z > 104), 10.0, workers=4)) == 1


@pytest.fixture
def spy(monkeypatch):
    """Return a function that records the arguments of a method of a model's network."""

    def watch(model, method):
        network, calls = model._handle.network, []
        own = getattr(network, method)
        monkeypatch.setattr(network, method, lambda *given: calls.append(given) or own(*given))
        return calls

    return watch


def test_each_layer_is_evaluated_only_where_the_next_needs_it(built, spy):
    calls = spy(model := built("sevennet").model, "layer")
    model_results(model, copper(6, 0.01), np.arange(864) == 0)
    atoms = [sum(block.size for index, _, block in calls if index == k) for k in range(3)]
    # One and two hops in fcc reach 13 and 55 atoms. All layers but the last are done twice.
    assert atoms == [2 * 55, 2 * 13, 1]


@pytest.mark.parametrize("name", ["custom", "sevennet", "metatomic"])
def test_a_small_cell_is_evaluated_once_and_without_images(built, spy, name):
    calls = spy(model := built(name).model, "slopes")
    model_results(model, alloy((1, 1, 2)))
    assert [len(graph.numbers) for graph, *_ in calls] == [8]


@pytest.mark.parametrize("name", ["custom", "sevennet", "mace", "metatomic"])
def test_a_large_region_is_cut_to_the_budget_and_gives_the_same(built, spy, name):
    tiny, atoms = built(name), alloy((1, 1, 40))
    whole, edge_bytes = model_results(tiny.model, atoms), tiny.model._handle.network.edge_bytes
    calls = spy(small := tiny.with_keys(memory=1e-9 * 900 * edge_bytes), "slopes")
    for own, other in zip(model_results(small, atoms), whole, strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-12, atol=1e-11)
    assert 2 < len(calls) <= 8
    assert max(len(graph.starts) for graph, *_ in calls) <= 900


def test_a_budget_that_holds_no_atom_is_refused(built):
    with pytest.raises(InputError, match=r"single atom, and precise.memory is 1e-06. Raise it to"):
        model_results(built("custom").with_keys(memory=1e-6), alloy(3))
