"""What a NEP4 file means, by GPUMD's manual."""

from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase.data import chemical_symbols

from apserver.models.nep.invariants import MANY_BODY
from apserver.models.nep.records import Records, damaged, read_records
from apserver.runtime.arrays import Floats

LARGEST_CUTOFF, HIGHEST_L, MOST_FUNCTIONS, MOST_NEURONS = 20.0, 8, 32, 1000
UNIVERSAL_ZBL = 0.18175, 3.1998, 0.50986, 0.94229, 0.28022, 0.4029, 0.02817, 0.20162
# In pm, from H to Pu: the covalent radii of Pyykkö and Atsumi, Chem. Eur. J. 15, 186 (2009), as
# DFT-D3 has them. Cutoffs by type go by 4/3 of these.
RADII = """
32 46 120 94 77 75 71 63 64 67 140 125 113 104 110 102 99 96 176 154 133 122 121 110 107 104 100 99
101 109 112 109 115 110 114 117 189 167 147 139 132 124 115 113 113 108 115 123 128 126 126 123 132
131 209 176 162 147 158 157 156 155 151 152 151 150 149 149 148 153 146 137 131 123 118 116 111 112
113 132 130 130 136 131 138 142 201 181 167 158 152 153 154 155
"""


class NepFile(NamedTuple):
    """The parameters of all elements. In a pair (a, b), a is the centre."""

    elements: tuple[str, ...]
    cutoffs: Floats  # (a, b, 2) radial and angular, Å
    zbl: Floats  # (a, b, 10) inner and outer cutoff in Å, and each a_k and b_k; 0 if there is none
    radial: Floats  # (a, b, n, k) c_nk
    angular: Floats
    lmax: int  # of the power spectrum
    many_body: list[tuple[int, ...]]  # the l of each factor of each higher term
    scales: Floats  # (descriptors,)
    weights: list[Floats]  # of each hidden layer: (a, neurons, inputs)
    biases: list[Floats]  # (a, neurons)
    outputs: Floats  # (a, neurons) eV
    isolated: Floats  # (a,) eV


def parse_nep(path: Path, text: str) -> NepFile:
    records = read_records(path, text)
    count, (lmax, *flags) = len(records.elements), records.sizes("l_max", HIGHEST_L, *range(1, 8))
    many_body = [degrees for degrees, is_on in zip(MANY_BODY, flags, strict=False) if is_on]
    n = np.add(records.sizes("n_max", MOST_FUNCTIONS, 2), 1)
    k = np.add(records.sizes("basis_size", MOST_FUNCTIONS, 2), 1)
    sizes = [n[0] + n[1] * (lmax + len(many_body)), *records.sizes("ann", MOST_NEURONS, 2)]
    if not sizes[1]:
        raise records.wrong("ann", "at least one neuron")
    layers = list(pairwise(sizes if sizes[2] else sizes[:2]))
    own = [size for inputs, outputs in layers for size in (outputs * inputs, outputs)]
    own.append(layers[-1][1])  # of one element's network: each layer's W and b, and the last w
    is_flexible = "zbl" in records.fields and not records.numbers("zbl", 2, 3)[:2].any()
    lengths = [count * sum(own), 1, *(count**2 * n * k), sizes[0]]
    networks, bias, radial, angular, scales, zbl = _parts(
        records, [*lengths, 5 * count * (count + 1) * is_flexible]
    )
    *arrays, outputs = np.split(networks.reshape(count, -1), np.cumsum(own)[:-1], axis=1)
    references: Floats = np.zeros(count)
    if "energy_reference" in records.fields or not records.is_older:
        references = records.numbers("energy_reference", count)
    return NepFile(
        records.elements,
        _cutoffs(records),
        _flexible_zbl(records, zbl) if is_flexible else _universal_zbl(records),
        _by_pair(records, radial, n[0]),
        _by_pair(records, angular, n[1]),
        lmax,
        many_body,
        scales,
        [w.reshape(count, size, -1) for w, (_, size) in zip(arrays[::2], layers, strict=True)],
        arrays[1::2],
        outputs,
        references - bias,
    )


def _parts(records: Records, lengths: list[int]) -> list[Floats]:
    """The last two lengths are those of the scales and of the ZBL's parameters."""
    wanted = {
        "parameters": sum(lengths[:-2]),
        "q_scaler": lengths[-2],
        "zbl_parameters": lengths[-1],
    }
    wanted = {"": sum(lengths)} if records.is_older else wanted
    blocks = [records.blocks.get(name, np.empty(0)) for name in wanted]
    for (name, length), block in zip(wanted.items(), blocks, strict=True):
        if len(block) != length:
            where = f" in the block {name}" if name else ""
            raise damaged(
                records.path, f"it has {len(block)} numbers{where}, and its sizes need {length}"
            )
    return np.split(np.concatenate(blocks), np.cumsum(lengths)[:-1])


def _by_pair(records: Records, coefficients: Floats, functions: int) -> Floats:
    count = len(records.elements)
    if records.is_older:
        return coefficients.reshape(functions, -1, count, count).transpose(2, 3, 0, 1)
    return coefficients.reshape(count, count, functions, -1)


def _cutoff_line(records: Records) -> tuple[Floats, Floats]:
    """Return the cutoffs (1 or elements, 2), and the three factors of cutoffs by type, or zeros."""
    counts = 4, 2 * len(records.elements) + 2, *(2, 7) * records.is_older
    values = records.numbers("cutoff", *counts)
    if len(values) in (2, 7):
        return values[None, :2], values[4:] if len(values) == 7 else np.zeros(3)
    return values[:-2].reshape(-1, 2), np.zeros(3)


def _cutoffs(records: Records) -> Floats:
    own, factors = _cutoff_line(records)
    if own.min() < 1 or own.max() > LARGEST_CUTOFF:
        raise records.wrong("cutoff", f"cutoffs from 1 to {LARGEST_CUTOFF:g} Å")
    own = np.broadcast_to(own, (len(records.elements), 2))
    cutoffs = (own[:, None] + own) / 2
    if factors[0] > 0:
        return np.minimum(cutoffs, _bond_lengths(records)[..., None] * factors[:2])
    return np.asarray(cutoffs)


def _universal_zbl(records: Records) -> Floats:
    zbl = np.zeros((len(records.elements),) * 2 + (10,))
    if "zbl" not in records.fields:
        return zbl
    inner, outer, *factor = records.numbers("zbl", 2, 3)
    if not inner < outer <= LARGEST_CUTOFF:
        raise records.wrong("zbl", "an inner cutoff, and a larger outer one")
    zbl[:] = inner, outer, *UNIVERSAL_ZBL
    # The factor once stood in the line cutoff, and the inner cutoff was then half of the outer.
    for scale, share in (_cutoff_line(records)[1][2], 0.5), (sum(factor), 0.0):
        if scale > 0:
            zbl[..., 1] = np.minimum(outer, scale * _bond_lengths(records))
            zbl[..., 0] = share * zbl[..., 1]
    return zbl


def _flexible_zbl(records: Records, parameters: Floats) -> Floats:
    count, rows = len(records.elements), parameters.reshape(-1, 10)
    if not ((rows[:, 0] >= 0) & (rows[:, 0] <= rows[:, 1]) & (rows[:, 1] <= LARGEST_CUTOFF)).all():
        raise damaged(records.path, "an inner cutoff of its ZBL term is not below the outer one")
    zbl, (a, b) = np.empty((count, count, 10)), np.triu_indices(count)
    zbl[a, b] = zbl[b, a] = rows
    return zbl


def _bond_lengths(records: Records) -> Floats:
    """Return the sum of the radii of each pair, in Å. GPUMD has six digits of each."""
    known = dict(zip(chemical_symbols[1:], RADII.split(), strict=False))
    if missing := set(records.elements) - set(known):
        raise damaged(records.path, f"{min(missing)} has no radius for a cutoff by type")
    radii = [float(f"{int(known[element]) / 75:.6g}") for element in records.elements]
    return np.add.outer(radii, radii)
