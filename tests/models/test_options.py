"""The keys of [precise] for networks, as far as they need no PyTorch."""

import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from support.systems import CU_ACE

from apserver import InputError
from apserver.models.budget import AMPLE, budget_for
from apserver.models.options import ModelOptions
from apserver.models.registry import find_model


def find(name, **keys):
    return find_model(str(name), Path("test.toml"), "precise.file", "precise", ModelOptions(**keys))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"backend": "torch"}, "precise.backend is 'torch'. Choose .*FILE.py:CLASS"),
        ({"backend": "absent.py:Model"}, "precise.backend is 'absent.py', but there is no such"),
        ({"device": "gpu"}, "precise.device is 'gpu'. Choose"),
        ({"dtype": "half"}, "precise.dtype is 'half'. Choose"),
        ({"memory": float("nan")}, "precise.memory is nan. Give it in GB"),
        ({"device": "cuda"}, "precise.device is 'cuda', but that is a key for networks"),
    ],
)
def test_a_bad_key_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        find(CU_ACE, **keys)


def test_a_missing_library_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sevenn", None)
    with pytest.raises(InputError, match=r"'7net-0', and that needs sevenn.*\.\[sevennet\]"):
        find("7net-0")


def test_a_file_of_pytorch_that_no_backend_knows_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "deployed.pt", "w") as archive:
        archive.writestr("deployed/data.pkl", "mace.modules")
        archive.writestr("deployed/constants.pkl", "")
    with pytest.raises(InputError, match=r"deployed.pt is a file of PyTorch, but no SevenNet"):
        find(tmp_path / "deployed.pt")


def test_an_ace_has_an_ample_budget_and_names_its_file():
    model = find(CU_ACE.name)
    assert (budget_for(model), model.bond_cutoff) == (AMPLE, model.reach)
    assert model.config_keys(lambda path: path.name) == {"file": CU_ACE.name}


def test_the_core_never_imports_pytorch(config):
    code = (
        "import sys, apserver, apserver.cli, apserver.models.networks.model; apserver.check_model;"
        f"apserver.load({str(config)!r}, cores=1).close(); sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=300).returncode == 0
