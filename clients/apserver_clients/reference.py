"""A reference structure: what fixes a simulation's elements, periodicity and pairs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from apserver_clients import wire


@dataclass(frozen=True)
class Reference:
    """A reference structure, for those who have no ASE.

    Attributes:
        symbols: Each atom's element.
        positions: (atoms, 3), in Å.
        cell: (3, 3), with the lattice vectors as rows, in Å.
        pbc: Whether each of those vectors is periodic.
    """

    symbols: Sequence[str]
    positions: ArrayLike
    cell: ArrayLike
    pbc: Sequence[bool] = (True, True, True)


def encode_reference(reference: Any) -> tuple[wire.Header, list[wire.Array]]:
    """Copy a `Reference` or `ase.Atoms` into the header keys and frames of a structure."""
    elements, species = np.unique(list(reference.symbols), return_inverse=True)
    pbc = np.broadcast_to(np.asarray(reference.pbc, bool), 3)
    geometry = [
        np.array(values, wire.FLOAT, order="C") for values in (reference.positions, reference.cell)
    ]
    return {"elements": elements.tolist(), "pbc": pbc.tolist()}, [
        species.astype(wire.INDEX),
        *geometry,
    ]


def decode_reference(keys: wire.Header, frames: Sequence[Any]) -> Reference:
    species = wire.decode_array(frames[0], "species", wire.INDEX, -1)
    return Reference(
        np.array(keys["elements"])[species].tolist(),
        wire.decode_array(frames[1], "positions", wire.FLOAT, len(species), 3),
        wire.decode_array(frames[2], "cell", wire.FLOAT, 3, 3),
        tuple(keys["pbc"]),
    )
