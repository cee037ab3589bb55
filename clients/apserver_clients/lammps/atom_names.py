"""The server names atoms by their index in a request, and LAMMPS's users know them by ID."""

import re
from collections.abc import Callable

_INDICES = re.compile(r"atoms? \d+(?:(?:, | and )\d+)*(?!\.?\d)")


def with_ids(message: str, id_of: Callable[[int], int]) -> str:
    """Replace the indices in "atom 3", "atoms 3 and 4" and "atom 3, 4, 5"."""

    def renamed(found: re.Match[str]) -> str:
        return re.sub(r"\d+", lambda index: str(id_of(int(index[0]))), found[0])

    own, slash, path = message.partition(" /")  # a path is the user's text
    return _INDICES.sub(renamed, own).replace(", counted from 0)", ")") + slash + path
