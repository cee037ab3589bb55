"""Write small ACE files with random coefficients and rotation-invariant functions."""

from itertools import product

import numpy as np

BASIS, RADIAL, LMAX = 6, 2, 2


def _flow(mapping):
    return "{" + ", ".join(f"{key}: {value}" for key, value in mapping.items()) + "}"


def _functions(species, count, densities, random):
    def function(mus, ns, ls, rows):
        size = random.normal(0, 0.3 * 0.1 ** (len(ns) - 1), densities)
        return {
            "mu0": species,
            "rank": len(ns),
            "ndensity": densities,
            "num_ms_combs": len(rows),
            "mus": mus,
            "ns": ns,
            "ls": ls,
            "ms_combs": [m for ms, _ in rows for m in ms],
            "ctildes": [float(c) for _, weight in rows for c in weight * size],
        }

    found = [
        function([b], [n + 1], [0], [([0], 1)]) for b, n in product(range(count), range(BASIS))
    ]
    for a, b, l, n in product(range(count), range(count), range(LMAX + 1), range(1, RADIAL + 1)):
        rows = [([m, -m], (-1) ** m * (2 if m else 1)) for m in range(l + 1)]
        found.append(function([a, b], [n, 1], [l, l], rows))
        for extra in (1, 2):
            longer = [(ms + [0] * extra, weight) for ms, weight in rows]
            found.append(
                function([a, b] + [a] * extra, [n, 1] + [2] * extra, [l, l] + [0] * extra, longer)
            )
    return found


def _julia_basis(cutoff, random):
    return {
        "p": 2,
        "r0": 2.5,
        "xl": (3.5 / (1 + cutoff)) ** 2,
        "xr": (3.5 / 2.2) ** 2,
        "pl": 2,
        "pr": 2,
        "rcut": cutoff,
        "maxn": BASIS,
        "recursion_coefficients": _flow(
            {name: random.normal(0, 0.5, BASIS).tolist() for name in "ABC"}
        ),
    }


def write_yace(path, elements=("Al", "Ni"), densities=(2, 2), embedding=None, julia=False, **bond):
    """`bond` and `embedding` override the keys of every bond and species."""
    random = np.random.default_rng(1)
    pairs = list(product(range(len(elements)), repeat=2))
    lines = [
        f"elements: [{', '.join(elements)}]",
        f"E0: {[-3.0 - k for k in range(len(elements))]}",
        f"deltaSplineBins: 0.001\nlmax: {LMAX}\nembeddings:",
    ]
    for species, count in enumerate(densities):
        keys = {
            "ndensity": count,
            "FS_parameters": [1, 1, 1, 0.5, 0.5, 2][: 2 * count],
            "npoti": "FinnisSinclairShiftedScaled",
            "rho_core_cutoff": 100000,
            "drho_core_cutoff": 250,
        }
        lines.append(f"  {species}: {_flow(keys | (embedding or {}))}")
    lines.append("bonds:")
    julia_basis = {"radbasename": "ACE.jl.base"} | _julia_basis(5.0, random)
    for a, b in pairs:
        keys = {
            "nradmax": RADIAL,
            "lmax": LMAX,
            "nradbasemax": BASIS,
            "radbasename": "ChebExpCos",
            "radparameters": [2.5],
            "radcoefficients": random.normal(0, 0.5, (RADIAL, LMAX + 1, BASIS)).tolist(),
            "prehc": 0,
            "lambdahc": 0,
            "rcut": 5.0 - 0.3 * a - 0.1 * b,
            "dcut": 0.01,
        }
        lines.append(f"  [{a}, {b}]: {_flow((julia_basis if julia else keys) | bond)}")
    if julia:
        weights = _flow({f"[{a}, {b}]": random.normal(0, 1, BASIS).tolist() for a, b in pairs})
        walls = _flow(
            {f"[{a}, {b}]": _flow({"A": 3, "B": 2 + a, "e0": -1, "ri": 2.1}) for a, b in pairs}
        )
        lines.append(f"polypairpot: {_flow(_julia_basis(5.5, random) | {'coefficients': weights})}")
        lines.append(f"reppot: {{coefficients: {walls}}}")
    lines.append("functions:")
    for species, count in enumerate(densities):
        lines.append(f"  {species}:")
        own = _functions(species, len(elements), count, np.random.default_rng(species))
        lines += [f"    - {_flow(function)}" for function in sorted(own, key=lambda f: f["rank"])]
    path.write_text("\n".join(lines) + "\n")
    return path
