"""Made-up files of triplets and of novelty, and their equations as plain loops over atoms."""

import json

import numpy as np
from ase.neighborlist import neighbor_list
from scipy.interpolate import BSpline
from scipy.special import eval_chebyt, eval_legendre

from apserver.formats.structure import Structure
from apserver.switching.descriptors.novelty_file import novelty_text
from apserver.workflows.calibrate.triplets.novelty import SoundFrames, learn_novelty
from support.oracles import transition
from support.systems import rattled


def _basis(count, degree):
    channels = [[0, -1, degree], [1, -1, 3], [3, -1, 0], *([e % 2, e, 2] for e in range(1, count))]
    return {"inner": 2.4, "cutoff": 4.2, "channels": channels}


def write_triplets(path, elements=("Al", "Ni"), degree=4, scale=1.0):
    random, count = np.random.default_rng(0), len(elements)
    basis = _basis(count, degree)
    highest = [channel[2] for channel in basis["channels"]]
    terms = [
        [l, c, other]
        for c in range(len(highest))
        for other in range(c + 1)
        for l in range(min(highest[c], highest[other]) + 1)
    ]
    stored = {
        "format": "apserver triplets",
        "version": 1,
        "source": "made up",
        "elements": list(elements),
        "e0": random.normal(-3, 1, count).tolist(),
        "pair_cutoff": 5.3,
        "pair": random.normal(0, 0.02 * scale, (count, count, 11)).tolist(),
        **basis,
        "density": 9.0,
        "terms": terms,
        "coefficients": random.normal(
            0, [0.01 * scale, 0.002 * scale], (count, len(terms), 2)
        ).tolist(),
    }
    path.write_text(json.dumps(stored))
    return path


def write_novelty(path, elements, kinds=None):
    """Without `kinds` it has version 1."""
    random, count = np.random.default_rng(0), len(elements)
    basis, degrees = _basis(count, 5), [0, 0, 1, 2, 2, 3, 5]
    has = np.array(basis["channels"])[:, 2] >= np.array(degrees)[:, None]
    stored = {
        "format": "apserver novelty",
        "version": 1,
        "elements": list(elements),
        **basis,
        "degrees": degrees,
        "mixing": (has * random.normal(size=(count, *has.shape))).tolist(),
        "softness": 0.1,
        "means": random.normal(size=(count, len(degrees))).tolist(),
        "whitening": random.normal(0, 0.02, (count, len(degrees), len(degrees))).tolist(),
    }
    if kinds:  # so close to each other that several count for every atom
        stored |= {"version": 2, "kinds": kinds}
        for key in "means", "whitening":
            rows = np.array(stored[key])[[elements.index(each) for each in kinds]]
            stored[key] = (rows * random.normal(1, 0.15, rows.shape)).tolist()
    path.write_text(json.dumps(stored))
    return path


def add_layers(path, atoms):
    """Give a file layers, of its first element. These atoms then have a g of about 1 in both."""
    stored = json.loads(path.read_text())
    longer = json.loads(
        write_novelty(path, stored["elements"], stored["elements"][:1] * 2).read_text()
    )
    longer["cutoff"], is_first = 5.5, atoms.symbols == stored["elements"][0]
    for each in stored, longer:
        scale = np.median(_novelty(each, atoms)[is_first])
        each["whitening"] = (np.array(each["whitening"]) / scale).tolist()
    del longer["format"], longer["version"]
    path.write_text(json.dumps(stored | {"version": 2, "layers": longer}))
    return path


def write_learnt_novelty(path, crystal, sigma=0.06):
    """Learn it from a rattled crystal, which needs no potential."""

    def frames(*sizes):
        found = (rattled(crystal, size, seed) for seed, size in enumerate(sizes, 10))
        return [Structure.of(a.numbers, a.positions, a.cell[:], a.pbc) for a in found]

    spacing = np.cbrt(crystal.get_volume() / len(crystal))
    sound = SoundFrames(frames(*[sigma] * 12), frames(0, 0.3 * sigma, 0.6 * sigma), sigma)
    path.write_text(novelty_text(learn_novelty([sound], 0.78 * spacing, 1.75 * spacing)))
    return path


def _shells(stored, atoms):
    """Yield each atom's element, R (bonds, channels) and the cosines between its bonds."""
    i, j, vectors = neighbor_list("ijD", atoms, stored["cutoff"])
    known = stored["elements"]
    kinds = np.array([known.index(symbol) if symbol in known else -2 for symbol in atoms.symbols])
    for atom in range(len(atoms)):
        bonds, partners = vectors[i == atom], kinds[j[i == atom]]
        r = np.linalg.norm(bonds, axis=1)
        x = 2 * (r - stored["inner"]) / (stored["cutoff"] - stored["inner"]) - 1
        x = np.where(x > -1, x, -1.1 + 0.1 * np.maximum(1 + (x + 1) / 0.3, 0) ** 3)
        radial = [
            eval_chebyt(n, x) * (1 - x) ** 2 / 4 * ((partners == element) | (element == -1))
            for n, element, _ in stored["channels"]
        ]
        yield kinds[atom], np.transpose(radial), bonds @ bonds.T / np.outer(r, r)


def triplets_energies(path, atoms):
    stored, energies = json.loads(path.read_text()), []
    for a, radial, cosines in _shells(stored, atoms):
        energy, density = stored["e0"][a], radial[:, 0].sum() - stored["density"]
        for (l, c, other), own in zip(stored["terms"], stored["coefficients"][a], strict=True):
            product = radial[:, c] @ eval_legendre(l, cosines) @ radial[:, other]
            energy += (own[0] + own[1] * density) * product
        energies.append(energy)
    kinds, pair = [stored["elements"].index(s) for s in atoms.symbols], np.array(stored["pair"])
    knots = stored["pair_cutoff"] / pair.shape[2] * np.arange(-3, pair.shape[2] + 4)
    splines = BSpline(knots, np.pad(pair, [(0, 0), (0, 0), (0, 3)]), 3, axis=2)
    i, j, r = neighbor_list("ijd", atoms, stored["pair_cutoff"])
    terms = splines(r)[np.take(kinds, i), np.take(kinds, j), np.arange(len(r))]
    return np.array(energies) + np.bincount(i, terms, len(atoms))


def novelty(path, atoms):
    g = _novelty(stored := json.loads(path.read_text()), atoms)
    if "layers" not in stored:
        return g
    least = (g**-16 + _novelty(stored["layers"], atoms) ** -16) ** (-1 / 16)
    return least + (g - least) * transition(g, 0.9, 1.1)


def _novelty(stored, atoms):
    found, kinds = [], stored.get("kinds", stored["elements"])
    for a, radial, cosines in _shells(stored, atoms):
        if a < 0 or stored["elements"][a] not in kinds:
            found.append(1000.0)
            continue
        q = [
            np.sqrt(v @ eval_legendre(l, cosines) @ v + stored["softness"] ** 2) if l else v.sum()
            for l, v in zip(stored["degrees"], stored["mixing"][a] @ radial.T, strict=True)
        ]
        distances = [
            np.linalg.norm(whitening @ (np.array(q) - mean))
            for kind, mean, whitening in zip(
                kinds, stored["means"], stored["whitening"], strict=True
            )
            if kind == stored["elements"][a]
        ]
        found.append(np.sum(np.power(distances, -16)) ** (-1 / 16))
    return np.array(found)


def peak(atoms, g, g_lo, g_hi, r_lo, r_hi):
    i, j, r = neighbor_list("ijd", atoms, r_hi, self_interaction=True)
    y = np.maximum(g - g_lo, 0) / (g_hi - g_lo)
    u = 1 - np.clip((r - r_lo) / (r_hi - r_lo), 0, 1) ** 2
    return np.bincount(i, (u * (y / (1 + y**4) ** 0.25)[j]) ** 4) ** 0.25
