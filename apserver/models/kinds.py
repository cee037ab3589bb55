"""Recognise a potential that was given for the other model."""

import re

SWAPPED = "are the files of [fast] and [precise] swapped?"


def looks_like_ace(text: str) -> bool:
    return any(word in text for word in ("ctilde", "speciesblock", "radbasename"))


def looks_like_eam(text: str) -> bool:
    """Look for the grid line (Nrho, drho, Nr, dr, cutoff) among the first lines."""
    number = r"[ \t]+[-+.\deEdD]+"
    grid = rf"^[ \t]*\d+{number}[ \t]+\d+{number}{number}[ \t]*(#.*)?$"
    return not looks_like_ace(text) and bool(re.search(grid, text[:4000], re.MULTILINE))
