"""CIF, which ASE parses."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np

from apserver.formats.by_ase import snapshots_of
from apserver.formats.snapshot import NumberedLines, Snapshot
from apserver.formats.text import read_text

SAME_SITE = 1e-3  # of the cell, as in ASE


def read_cif(source: NumberedLines) -> Iterator[Snapshot]:
    content = io.BytesIO(read_text(source.path).encode("latin-1", "replace"))
    yield from snapshots_of(source, _structures(content), "cif")


def _structures(content: io.BytesIO) -> Iterator[Any]:
    from ase.io.cif import parse_cif

    for block in parse_cif(content):
        if not block.has_structure():
            continue
        for share in block.get("_atom_site_occupancy") or ():
            if isinstance(share, int | float) and abs(share - 1) > 1e-3:
                raise ValueError(f"_atom_site_occupancy has {share}, but each site needs one atom")
        atoms = block.get_unsymmetrized_structure()
        if atoms.cell.rank < 3:
            raise ValueError("_cell_length_a, b, c or an angle is missing or zero")
        sites = atoms.get_scaled_positions(wrap=False) % 1.0
        # ASE's expansion takes time in the square of the sites, and a large cell needs none.
        if block.get_spacegroup(True).nsymop == 1 and _are_distinct(sites):
            atoms.pbc, atoms.positions = True, sites @ atoms.cell[:]
            yield atoms
        else:
            yield _expanded(block)


def _expanded(block: Any) -> Any:
    atoms = block.get_atoms()
    for site in atoms.info.get("occupancy", {}).values():
        if len(site) > 1:
            raise ValueError(f"a site has the occupancy {site}, but each needs one atom")
    return atoms


def _are_distinct(sites: np.ndarray) -> bool:
    from scipy.spatial import KDTree

    tree = KDTree(sites % 1.0, boxsize=1.0)  # the first % rounds -1e-17 up to 1
    return bool(tree.query(tree.data, [2], p=np.inf)[0].min() > SAME_SITE)
