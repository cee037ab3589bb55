"""Turn slopes by bond into the rows of a fit: forces, and then the virial."""

import numpy as np
from scipy import sparse

from apserver.runtime.arrays import Floats, Ints

Columns = tuple[Floats, Floats]  # (centres, k) energies; (touched + 3, 3, k) forces and virial


def gatherer(
    centres: Ints, partners: Ints, vectors: Floats, factors: Floats, touched: Ints
) -> sparse.csr_array:
    """Return the matrix from ∂E/∂bond, times these factors, to forces and the virial's rows."""
    ends = np.searchsorted(touched, centres), np.searchsorted(touched, partners)
    rows = np.column_stack([*ends, np.broadcast_to(len(touched) + np.arange(3), vectors.shape)])
    values = np.column_stack([factors, -factors, -factors[:, None] * vectors])
    starts, shape = 5 * np.arange(len(rows) + 1), (len(touched) + 3, len(rows))
    return sparse.csc_array((values.ravel(), rows.ravel(), starts), shape).tocsr()
