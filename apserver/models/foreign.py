"""Know the files of potentials that apserver does not read, so that none is called damaged."""

import re
from pathlib import Path

from apserver.errors import InputError

HEAD = 20_000  # characters, within which each shows what it is
READ = "EAM, ACE, NEP and triplets files, and networks of SevenNet, MACE and metatomic"
SIGNS = {
    "a GRACE/FS": r"^emb_spec:|^nnorm:",
    "a UF3": r"\A#\s*UF3 POT|\"knots_map\"",
    "a moment tensor (MTP)": r"\A\s*MTP\s",
    "a GAP": r"<GAP_params",
    "a SNAP": r"^\s*twojmax\s|SNAP coefficients",
    "a MEAM": r"^\s*(Ec|attrac|repuls|Cmin|lattce)\(\d|^#\s*elt\s+lat\s+z\s",
    "an n2p2": r"^\s*symfunction_short\s",
}


def check_kind(path: Path, text: str, is_known: bool) -> None:
    """Refuse a file that is empty or of another kind. `is_known` says that a reader takes it."""
    if not text.strip():
        raise InputError(f"{path} is empty. Copy or fetch the file again.")
    for name, sign in SIGNS.items():
        # GRACE/FS shares some keys with ACE, so it counts even where a reader would take it.
        if (not is_known or "GRACE" in name) and re.search(sign, text[:HEAD], re.MULTILINE):
            raise InputError(
                f"{path} is {name} potential, which apserver does not read. It reads {READ}."
            )
    if not is_known and text.lstrip()[:1] == "{":
        held = re.search(r'"format"\s*:\s*"(apserver \w+)"', text[:HEAD])
        what = f"an {held[1]} file" if held else "JSON that is cut off or of another program"
        raise InputError(f"{path} is {what}, and no potential. apserver reads {READ}.")
