"""Read an ACE file of any layout, recognised by content."""

import logging
import tempfile
from dataclasses import replace
from pathlib import Path

from apserver.files import read_text
from apserver.models.ace.checks import check, sign_of_a_cut
from apserver.models.ace.garbage import collector_paused
from apserver.models.ace.legacy import START, read_legacy
from apserver.models.ace.spec import AceFile, broken
from apserver.models.ace.yace import read_yace
from apserver.models.ace.yaml_nodes import parse
from apserver.models.ace.yaml_text import for_pace
from apserver.models.kinds import SWAPPED, looks_like_eam
from apserver.models.pyace_import import import_pyace

log = logging.getLogger(__name__)


@collector_paused()
def read_ace(path: Path) -> AceFile:
    text = read_text(path)
    if not text.strip():
        raise broken(path, "it is empty")
    if looks_like_eam(text):
        raise broken(path, f"this is an EAM potential ({SWAPPED})")
    if "speciesblock" in text and "ctildes" not in text:
        text = _convert_b_basis(text, path)
    start = START.search(text) if "nelements" in text else None
    file = read_legacy(text, start.start(), path) if start else read_yace(parse(text, path))
    file = replace(file, path=path, text=text)
    check(file)
    if not start and (sign := sign_of_a_cut(file)):
        log.warning("%s may be cut off: %s. Compare its size with the original's.", path, sign)
    return file


def _convert_b_basis(text: str, path: Path) -> str:
    parse(text, path)["species"].items()  # python-ace bounds neither aliases nor nesting
    pyace = import_pyace(f"{path} is in python-ace's B-basis layout, and reading it")
    with tempfile.TemporaryDirectory() as folder:
        plain, converted = Path(folder) / "basis.yaml", Path(folder) / "converted.yace"
        plain.write_text(for_pace(text), encoding="utf-8")
        try:
            basis = pyace.ACEBBasisSet(pyace.BBasisConfiguration(str(plain)))
            basis.to_ACECTildeBasisSet().save_yaml(str(converted))
        except Exception as error:  # pyace raises many kinds for a bad file
            raise broken(path, f"python-ace cannot convert it ({error})") from None
        return converted.read_text(encoding="utf-8", errors="replace")
