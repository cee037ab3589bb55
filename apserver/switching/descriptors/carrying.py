"""Carry the reference's pairs over to a structure whose atoms have come, gone or moved in order."""

import numpy as np

from apserver.runtime.arrays import Flags, Ints
from apserver.switching.descriptors.pairs import Pairs


def carry_pairs(pairs: Pairs, origins: Ints) -> tuple[Pairs, Flags]:
    """Return the pairs, and (atoms,) the orphans: those that are new or have lost a partner.

    An orphan keeps no pair, since the remaining ones would make a vacancy's edge look like bulk.
    `origins` (atoms,) is each atom's index in the reference, or -1.
    """
    own = np.arange(len(origins), dtype=np.int32)
    now = np.full(len(pairs.unpaired) + 1, -1, np.int32)  # the spare place takes the new atoms
    now[origins] = own
    partners, bonds = now.take(pairs.partners.take(origins, 0)), pairs.bonds.take(origins, 0)
    orphans = origins < 0
    orphans[np.flatnonzero(partners < 0) // partners[0].size] = True
    partners[orphans], bonds[orphans] = own[orphans, None, None, None], 0
    return Pairs(partners, bonds, pairs.unpaired[origins] | orphans), orphans
