"""Convert python-ace's fitting layout to `.yace`, in a process of its own.

Some damaged files crash python-ace, and it prints its complaints.
"""

import importlib.util
import subprocess
import sys
import tempfile
from pathlib import Path

from apserver.models.ace.pyace_import import import_pyace
from apserver.models.ace.spec import broken
from apserver.models.ace.yaml_nodes import parse
from apserver.models.ace.yaml_text import for_pace

_REFUSED = 3  # exit status
_CONVERT = f"""
import sys
from pyace import ACEBBasisSet, BBasisConfiguration
try:
    ACEBBasisSet(BBasisConfiguration("basis.yaml")).to_ACECTildeBasisSet().save_yaml("basis.yace")
except Exception as error:
    open("error", "w", encoding="utf-8", errors="replace").write(str(error))
    sys.exit({_REFUSED})
"""


def convert_b_basis(text: str, path: Path) -> str:
    parse(text, path)["species"].items()  # python-ace bounds neither aliases nor nesting
    needed_for = f"{path} is in python-ace's B-basis layout, and reading it"
    if importlib.util.find_spec("pyace") is None:
        import_pyace(needed_for)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "basis.yaml").write_text(for_pace(text), encoding="utf-8")
        command = [sys.executable, "-c", _CONVERT]
        done = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True)
        if done.returncode == 0:
            return (folder / "basis.yace").read_text(encoding="utf-8", errors="replace")
        if done.returncode == _REFUSED:
            reason = " ".join((folder / "error").read_text(encoding="utf-8").split())[:300]
        else:
            import_pyace(needed_for)  # it says so if the package is another, or is broken
            reason = f"it crashes with status {done.returncode}"
    raise broken(path, f"python-ace cannot convert it ({reason})")
