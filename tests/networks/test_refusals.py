"""Models and keys that are refused, each with its reason, and `check_model`."""

import math
import runpy
import shutil
from pathlib import Path

import pytest
from networks.tiny import CUTOFF, alloy, export_metatomic, load, need
from support.kernels import model_results
from support.systems import copper

import apserver
from apserver import InputError
from apserver.models.networks.libraries import quietly
from apserver.models.registry import read_model

pytestmark = pytest.mark.networks

OWN = Path(__file__).parent / "own_models.py"
EXAMPLE = Path(__file__).parents[2] / "examples" / "network"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("Boastful", "declares a reach of 3.2 Å, but an atom's energy depends on more.*`layers`"),
        ("Pooled", "declares a reach of 6.4 Å, but an atom's energy depends on more"),
        ("Endless", "`cutoff` is inf. Mixing needs a finite reach"),
        ("TotalOnly", r"returned \(\) for \d+ atoms. Mixing needs per-atom energies"),
        ("Detached", "have no gradient by `vectors`"),
        ("Single", "returned torch.float32, and precise.dtype asks for torch.float64"),
        ("Misspelt", r"`elements` is \('Copper',\)"),
        ("Raising", r"Raising: ZeroDivisionError: division by zero on line \d+"),
        ("Absent", "own_models.py has no class Absent"),
        ("HalfDetached", "not fit to be mixed. Its forces are not the slope.*Its virial is not"),
        ("Abrupt", "not fit to be mixed. Its energy jumps at the cutoff"),
    ],
)
def test_a_faulty_class_is_refused(name, message):
    need("custom")
    with pytest.raises(InputError, match=message):
        apserver.check_model(f"{OWN}:{name}", alloy((1, 1, 6)))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", ["custom", "sevennet", "mace", "metatomic"])
def test_a_sound_model_passes_the_check(built, name, dtype):
    errors = apserver.check_model(built(name).name, alloy((1, 1, 6)), dtype=dtype)
    assert list(errors) == ["forces", "virial", "locality", "order", "cutoff"]
    assert 0 < errors["forces"] < (1e-6 if dtype == "float64" else 0.1)


def test_the_example_passes_its_check_and_holds_copper_together(capsys):
    need("custom")
    runpy.run_path(str(EXAMPLE / "check.py"))
    assert "locality" in capsys.readouterr().out
    energies = model_results(load(f"{EXAMPLE / 'gupta.py'}:Gupta"), copper(1, 0)).energies
    assert energies == pytest.approx(-3.5, abs=0.05)  # the cohesive energy that it was fitted to


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"reach": math.inf}, "interaction range of inf Å. Mixing needs a finite reach"),
        ({"variant": "pooled"}, "declares a reach of 6.4 Å.*true interaction_range"),
        ({"sample_kind": "system"}, "gives no per-atom energies"),
    ],
)
def test_a_metatomic_model_that_cannot_be_mixed_is_refused(tmp_path, keys, message):
    need("metatomic")
    with quietly():
        export_metatomic(tmp_path / "model.pt", **keys)
    with pytest.raises(InputError, match=message):
        load(tmp_path / "model.pt")


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_range_that_leaves_out_a_hop_is_widened(tmp_path, dtype):
    need("metatomic")
    with quietly():
        export_metatomic(tmp_path / "model.pt", reach=CUTOFF)
    assert load(tmp_path / "model.pt", dtype=dtype).reach == 2 * CUTOFF


@pytest.mark.parametrize("family", ["sevennet", "mace"])
def test_a_head_must_be_chosen_and_is_part_of_the_energy(built, family):
    tiny = built(f"{family}-heads")
    with pytest.raises(InputError, match=r"has the heads first, second, and precise.head is miss"):
        load(tiny.name)
    assert load(tiny.name, head="first").digest != tiny.model.digest


@pytest.mark.parametrize("name", ["sevennet", "mace"])
def test_layers_that_do_not_give_the_library_s_energy_are_refused(
    built, name, tmp_path, monkeypatch
):
    kind = type(built(name).model._handle.network)
    embed = kind.embed
    monkeypatch.setattr(kind, "embed", lambda *given: 1.1 * embed(*given))
    with pytest.raises(InputError, match="cannot evaluate layer by layer"):
        load(shutil.copy(built(name).name, tmp_path))


@pytest.mark.parametrize("name", ["sevennet", "mace", "metatomic"])
def test_a_file_is_known_by_its_content(built, name, tmp_path):
    path = Path(built(name).name)
    assert read_model([path], "precise").backend == name
    with pytest.raises(InputError, match="can only be the precise model"):
        read_model([path], "fast")
    with pytest.raises(InputError, match=r"but .* holds a \w+ model. Remove the key"):
        load(path, backend="mace" if name == "sevennet" else "sevennet")
    (tmp_path / "cut").write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match=r"cannot load .*cut as a \w+ model \(.*Check the file"):
        load(tmp_path / "cut", backend=name)


@pytest.mark.parametrize(("family", "name"), [("sevennet", "7net-00"), ("mace", "mace-none")])
def test_an_unknown_name_lists_the_known(family, name):
    need(family)
    with pytest.raises(InputError, match=f"precise.file is '{name}', which is no file.*names are"):
        load(name)


def test_a_class_gets_its_file_and_names_both_for_copying(tmp_path):
    need("custom")
    (file := tmp_path / "strength").write_text("5")
    model = load(file, backend=f"{OWN}:TwoLayers", memory=1.0)
    keys = {"file": "strength", "backend": "own_models.py:TwoLayers", "memory": 1.0}
    assert model.config_keys(lambda path: path.name) == keys
    file.write_text("6")
    other = load(file, backend=f"{OWN}:TwoLayers")
    assert other.digest != model.digest
    assert (model_results(other, alloy(1)).forces != model_results(model, alloy(1)).forces).all()


def test_a_missing_gpu_is_refused(built):
    model = built("custom").with_keys(device="cuda:99")
    for use in model.check_device, lambda: model.evaluator(["Cu"]).workers_for(2):
        with pytest.raises(InputError, match=r'precise.device is "cuda:99", but PyTorch finds'):
            use()
