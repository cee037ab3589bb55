"""What LAMMPS's data and dump files share."""

import numpy as np

from apserver.formats.snapshot import NumberedLines
from apserver.formats.table import Table

ASE_TIME = 10.180505710759414  # fs
FEMTOSECONDS = {"metal": 1000.0, "real": 1.0}  # in the unit of time; both measure lengths in Å


def velocity_unit(source: NumberedLines, units: str) -> float:
    """Return the unit of velocity in ASE's. Refuse units whose lengths are not Å."""
    if units not in FEMTOSECONDS:
        raise source.fail(f"it is in {units[:20]} units", "Write it with `units metal`.")
    return ASE_TIME / FEMTOSECONDS[units]


def sorted_by_id(source: NumberedLines, table: Table) -> Table:
    """LAMMPS writes atoms in any order. Ids that are all 0 stand for none."""
    if not table["id"].any() or (np.diff(table["id"]) > 0).all():
        return table
    order = np.argsort(table["id"], kind="stable")
    table = {name: table.pop(name)[order] for name in list(table)}
    if len(repeats := np.flatnonzero(np.diff(table["id"]) == 0)):
        first, second = table["line"][repeats[0] : repeats[0] + 2].tolist()
        problem = f"atom id {table['id'][repeats[0]]} is also on line {first}"
        raise source.fail(problem, "Give each atom its own id.", second)
    return table
