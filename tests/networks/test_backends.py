"""Every backend gives its library's results, and gives them from only the atoms that it needs."""

import io
import pickle
import shutil
import sys
import zipfile

import numpy as np
import pytest
from ase import Atoms
from networks.tiny import alloy, library_results, load, need, sevennet_in_float64
from support.kernels import model_atom_virials, model_results, placement_of
from support.oracles import VOIGT, virial_moments
from support.systems import rattled

from apserver import InputError
from apserver.models.networks.graph import Finder
from apserver.models.networks.libraries import quietly

pytestmark = pytest.mark.networks

EXACT = ["custom", "sevennet", "mace", "metatomic", "metatomic-gathers"]
VARIANTS = ["sevennet-heads", "mace-heads", "mace-unscaled", "metatomic-nm", "metatomic-dense"]
NEXT_TO_NOTHING = 1e-200  # a weight that has an atom evaluated, and adds no force


def assert_close(ours, theirs, tolerance):
    """The tolerance is relative to the largest value, where that exceeds 1."""
    for own, other in zip(ours, theirs, strict=True):
        assert np.abs(other).max() > 1e-3
        np.testing.assert_allclose(own, other, rtol=0, atol=tolerance * max(1, np.abs(other).max()))


def some_weights(atoms):
    """Two patches, one of them across the cell's face, which leave most atoms out of reach."""
    heights = atoms.get_scaled_positions()[:, 2]
    is_chosen = (heights < 0.02) | (heights > 0.97) | (np.abs(heights - 0.5) < 0.01)
    return is_chosen * np.random.default_rng(0).uniform(0.2, 1, len(atoms))


@pytest.mark.parametrize("name", [*EXACT[1:], *VARIANTS, "pet"])
def test_it_matches_the_calculator_of_its_library(built, name):
    """The cell is so thin that atoms bond to their own images."""
    tiny, atoms = built(name), alloy((1, 1, 3))
    atoms.set_cell(atoms.cell[:] * [[0.85], [1], [1]], scale_atoms=True)
    theirs = library_results(tiny.calculator, atoms)
    ours = model_results(tiny.model, atoms)
    in_float32 = name.startswith(("sevennet", "pet"))  # as these calculators are
    assert_close(ours, theirs, 2e-5 if in_float32 else 1e-11)


def test_sevennet_0_matches_its_calculator_and_its_own_layers_in_float64():
    need("sevennet")
    model, atoms, weights = load("7net-0"), alloy(1), np.array([0.3, 0.0, 1.0, 0.7])
    assert (model.reach, model.bond_cutoff, len(model.elements)) == (25.0, 5.0, 89)
    assert model.config_keys(pytest.fail) == {"file": "7net-0", "backend": "sevennet"}
    from sevenn.calculator import SevenNetCalculator

    theirs = library_results(lambda: SevenNetCalculator("7net-0"), atoms)
    assert_close(model_results(model, atoms), theirs, 2e-5)
    energies, forces = sevennet_in_float64("7net-0", atoms, weights)
    ours = model_results(model, atoms, weights)
    assert_close(ours[:2], (energies * (weights > 0), forces), 1e-12)


def test_shrinking_layers_match_a_whole_pass_of_sevennet_itself(built):
    tiny, atoms = built("sevennet"), alloy((1, 2, 16))
    energies, forces = sevennet_in_float64(tiny.name, atoms, weights := some_weights(atoms))
    ours = model_results(tiny.model, atoms, weights)
    assert_close(ours[:2], (energies * (weights > 0), forces), 1e-12)


@pytest.mark.parametrize("name", [*EXACT, "pet"])
def test_a_few_weighted_atoms_match_a_whole_evaluation(built, name):
    model, atoms = built(name).model, alloy((1, 2, 16))
    weights = some_weights(atoms)
    whole = model_results(model, atoms, weights + NEXT_TO_NOTHING)
    local = model_results(model, atoms, weights)
    assert (local.forces == 0).all(axis=1).sum() > 20
    assert_close(local, whole._replace(energies=whole.energies * (weights > 0)), 1e-12)


@pytest.mark.parametrize("name", [*EXACT, "metatomic-dense", "pet"])
def test_forces_and_virial_are_slopes_of_the_weighted_energy(built, name):
    model, atoms, random = built(name).model, alloy((1, 1, 3)), np.random.default_rng(1)
    weights = random.uniform(-0.5, 1, len(atoms)).clip(0)
    push, strain = random.normal(size=(len(atoms), 3)), random.normal(size=(3, 3)) / 4
    strain += strain.T

    def energy(step):
        moved = atoms.copy()
        moved.set_cell(atoms.cell[:] @ (np.eye(3) + step * strain), scale_atoms=True)
        moved.positions += step * push
        return weights @ model_results(model, moved, weights).energies

    found = model_results(model, atoms, weights)
    work = (found.forces * push).sum() + (found.virial * strain).sum()
    # Rounding gives 1e-14 eV over a step of 1e-6, and the third derivative no more.
    assert (energy(-1e-6) - energy(1e-6)) / 2e-6 == pytest.approx(work, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("name", [*EXACT, "pet"])
def test_atom_virials_share_each_bond_between_its_ends(built, name):
    model, atoms = built(name).model, alloy(2, pbc=False)
    weights = np.where(np.arange(len(atoms)) < 5, 0.7, 0.0)
    found, virials = model_results(model, atoms, weights), model_atom_virials(model, atoms, weights)
    components = 3 if name == "pet" else 6  # PET's energy changes under a rotation
    assert_close([virials.sum(axis=0)[:components]], [found.virial[VOIGT][:components]], 1e-7)
    ours, theirs = virial_moments(atoms.positions, found.forces, virials)
    assert_close([ours], [theirs], 1e-10)


def test_atom_virials_are_refused_where_no_bonds_can_be_found(built):
    with pytest.raises(InputError, match="gives no per-atom virials"):
        model_atom_virials(built("metatomic-dense").model, alloy(1))


@pytest.mark.parametrize("name", ["custom", "sevennet", "mace", "metatomic"])
def test_float32_differs_by_its_rounding(built, name):
    tiny, atoms = built(name), alloy((1, 1, 3))
    single = tiny.with_keys(dtype="float32")
    ours, exact = model_results(single, atoms), model_results(tiny.model, atoms)
    assert (single.rounding, tiny.model.rounding) == (2.0**-23, 2.0**-52)
    assert single.digest == tiny.model.digest
    assert np.abs(ours.forces - exact.forces).max() > 1e-10
    assert_close(ours, exact, 200 * single.rounding)


@pytest.mark.parametrize("name", ["sevennet", "mace"])
def test_threads_and_pickling_change_no_bit(built, name):
    model, atoms = built(name).model, alloy((3, 3, 4))
    one = model_results(model, atoms)
    many = model_results(pickle.loads(pickle.dumps(model)), atoms, threads=3)
    assert all((own == other).all() for own, other in zip(one, many, strict=True))


@pytest.mark.parametrize("name", [*EXACT, "pet"])
def test_a_lone_atom_has_the_same_energy_beside_others_or_without(built, name):
    model = built(name).model
    atoms = Atoms("Cu3", [(0, 0, 0), (40, 0, 0), (42.4, 0, 0)])
    alone, beside = model_results(model, atoms[:1]), model_results(model, atoms)
    assert alone.energies[0] == pytest.approx(beside.energies[0], abs=1e-12)
    assert not beside.forces[0].any()
    assert beside.forces[1].any()


def test_pytorch_is_left_as_the_user_set_it(built, tmp_path):
    file, torch = shutil.copy(built("sevennet").name, tmp_path), sys.modules["torch"]

    def state():
        seed = torch.get_rng_state().tolist()
        return torch.get_num_threads(), torch.get_default_dtype(), seed

    before = state()
    with torch.no_grad():
        assert model_results(load(file), alloy(1)).forces.all()
    assert state() == before


def test_overlapping_atoms_give_no_virial(built):
    atoms = Atoms("Cu2", [(0, 0, 0), (0.05, 0, 0)])
    assert np.isnan(model_results(built("custom").model, atoms).virial).all()


@pytest.mark.parametrize(("name", "head"), [("7net-mf-0", "R2SCAN"), ("7net-l3i5", None)])
def test_other_published_weights_match_their_calculator(name, head):
    need("sevennet")
    from sevenn.calculator import SevenNetCalculator

    theirs = library_results(lambda: SevenNetCalculator(name, modal=head), atoms := alloy(1))
    assert_close(model_results(load(name, head=head), atoms), theirs, 2e-5)


@pytest.mark.parametrize("is_dense", [True, False], ids=["crystal", "sparse chain"])
def test_a_pet_that_prunes_its_bonds_gets_all_that_it_uses_and_little_more(built, is_dense):
    model = built("pet-adaptive").model
    chain = Atoms("Cu14", np.outer(np.arange(14), [4.0, 0.1, 0]))
    atoms = alloy((2, 2, 22)) if is_dense else rattled(chain, 0.1)
    weights = 1.0 * (np.arange(len(atoms)) == 0)
    whole = model_results(model, atoms, np.maximum(weights, NEXT_TO_NOTHING))
    np.testing.assert_allclose(model_results(model, atoms, weights).forces, whole.forces, 0, 1e-12)
    _, placed, _ = placement_of(atoms)
    network, centre = model._handle.network, np.flatnonzero(placed.atoms == 0).astype(np.int32)
    finder = Finder(placed, np.unique(atoms.numbers), network.cutoff)
    sizes = network.graph(finder, centre, np.inf), finder.by_reach(centre, model.reach, np.inf)
    assert model.reach == 22.0 and (not is_dense or len(sizes[0][0]) < 0.8 * len(sizes[1][0]))


def test_a_mace_file_that_was_saved_on_a_gpu_loads(built, tmp_path, monkeypatch):
    """The compiled parts of a file from the CPU are relabelled, as a GPU would have saved them."""
    tiny, torch = built("mace"), sys.modules["torch"]
    save = torch.jit.save

    def save_as_from_a_gpu(module, target):
        save(module, own := io.BytesIO())
        with zipfile.ZipFile(own) as source, zipfile.ZipFile(target, "w") as archive:
            for name in source.namelist():
                content = source.read(name)
                archive.writestr(name, content.replace(b"X\3\0\0\0cpu", b"X\6\0\0\0cuda:0"))

    with quietly():
        model = torch.load(tiny.name, weights_only=False)
        o3 = sys.modules["e3nn.o3"]  # only a product of higher l keeps tensors in those parts
        model.spare = o3.TensorProduct("2x2e", "1x2e", "2x2e", [(0, 0, 0, "uvu", True)])
        monkeypatch.setattr(torch.jit, "save", save_as_from_a_gpu)
        torch.save(model, path := tmp_path / "gpu.model")
        if not torch.cuda.is_available():
            with pytest.raises(
                (RuntimeError, NotImplementedError, AssertionError), match=r"(?i)cuda|NVIDIA"
            ):
                torch.load(path, map_location="cpu", weights_only=False)
    assert_close(model_results(load(path), alloy(1)), model_results(tiny.model, alloy(1)), 1e-14)


def test_a_graph_goes_to_the_device_and_back_in_a_few_arrays(built, monkeypatch):
    model, copies = built("sevennet").model, []
    module = sys.modules["apserver.models.networks.layered"]
    for owner, name in (module.Layered, "tensor"), (module, "as_array"):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, real=real: copies.append(1) or real(*a))
    model_results(model, alloy(4))
    assert len(copies) == 6
