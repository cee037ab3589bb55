"""Elements that the fast model lacks, and that only fully precise atoms ever meet."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from apserver.models.eam.reader import EamFile


def with_zeros_for(file: EamFile, elements: Sequence[str]) -> EamFile:
    """Add tables of zeros for the absent elements. The caller sees that they carry no weight."""
    absent = tuple(element for element in elements if element not in file.elements)
    if not absent:
        return file
    more, same = (0, len(absent)), (0, 0)
    return replace(
        file,
        elements=file.elements + absent,
        embedding=np.pad(file.embedding, [more, same]),
        density=np.pad(file.density, [more, more, same]),
        pair=np.pad(file.pair, [more, more, same]),
    )
