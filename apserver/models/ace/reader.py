"""Read an ACE file of any layout, recognised by content."""

import logging
from dataclasses import replace
from pathlib import Path

from apserver.formats.text import read_text
from apserver.models.ace.b_basis import convert_b_basis
from apserver.models.ace.checks import check, sign_of_a_cut
from apserver.models.ace.legacy import START, read_legacy
from apserver.models.ace.spec import AceFile, broken
from apserver.models.ace.yace import read_yace
from apserver.models.ace.yaml_nodes import parse
from apserver.runtime.process import collector_paused

log = logging.getLogger(__name__)


def looks_like_ace(text: str) -> bool:
    return any(word in text for word in ("ctilde", "speciesblock", "radbasename"))


def read_ace(path: Path) -> AceFile:
    return parse_ace(path, read_text(path))


@collector_paused()
def parse_ace(path: Path, text: str) -> AceFile:
    if not text.strip():
        raise broken(path, "it is empty")
    if "speciesblock" in text and "ctildes" not in text:
        text = convert_b_basis(text, path)
    start = START.search(text) if "nelements" in text else None
    file = read_legacy(text, start.start(), path) if start else read_yace(parse(text, path))
    file = replace(file, path=path, text=text)
    check(file)
    if not start and (sign := sign_of_a_cut(file)):
        log.warning("%s may be cut off: %s. Compare its size with the original's.", path, sign)
    return file
