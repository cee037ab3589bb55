"""The equations of EAM and ACE in plain numpy. Each function returns every atom's energy."""

import numpy as np
from ase.neighborlist import neighbor_list
from scipy.interpolate import CubicHermiteSpline
from scipy.special import sph_harm_y

from apserver.models.ace.radial import radial_functions


def _bonds(file, atoms):
    species = np.array([file.elements.index(symbol) for symbol in atoms.symbols])
    return species, *neighbor_list("ijdD", atoms, file.cutoff)


def _spline(y, step):
    slopes = np.gradient(y)
    slopes[2:-2] = (y[:-4] - 8 * y[1:-3] + 8 * y[3:-1] - y[4:]) / 12
    return CubicHermiteSpline(step * np.arange(len(y)), y, slopes / step)


def eam_energies(file, atoms):
    """E_i = F(Σ_j ρ(r_ij)) + ½ Σ_j φ(r_ij), for densities within the table."""
    species, i, j, r, _ = _bonds(file, atoms)
    density, energies = np.zeros((2, len(atoms)))
    for a, b in np.ndindex(file.pair.shape[:2]):
        own = (species[i] == a) & (species[j] == b)
        rho, r_phi = (_spline(each[a, b], file.distance_step) for each in (file.density, file.pair))
        np.add.at(density, i[own], rho(r[own]))
        np.add.at(energies, i[own], 0.5 * r_phi(r[own]) / r[own])
    for a, embedding in enumerate(file.embedding):
        energies[species == a] += _spline(embedding, file.density_step)(density[species == a])
    return energies


def ace_energies(file, atoms):
    """E_i = Σ_p w_p F(ρ_p) + Σ_j V(r_ij) + E0, where no bond is near an inner cutoff."""
    species, i, j, r, bonds = _bonds(file, atoms)
    functions = [f for own in file.functions for f in own if len(f.n) > 1]
    sizes = tuple(1 + max(max(getattr(f, name)) for f in functions) for name in "nl")
    l, m = np.ogrid[: sizes[1], : 2 * sizes[1] - 1]
    m = np.where(m < sizes[1], m, m - m.size)  # so that a negative m is an index
    angles = np.arccos(bonds[:, 2] / r), np.arctan2(bonds[:, 1], bonds[:, 0])
    harmonics = np.sqrt(4 * np.pi) * sph_harm_y(l, m, *(each[:, None, None] for each in angles))
    energies = file.isolated_energies[species]
    for atom, a in enumerate(species):
        plain, moments = [], []  # by the neighbours' species: Σ_j g_k, and A_nlm = Σ_j R_nl Y_lm
        for b in range(len(file.elements)):
            own = (i == atom) & (species[j] == b)
            basis, radial, core = radial_functions(file, a, b, r[own] + 0j, sizes)
            plain.append(basis.real.sum(axis=0))
            moments.append(np.einsum("jnl,jlm->nlm", radial.real, harmonics[own]))
            energies[atom] += core.real.sum()
        rho = _densities(file.functions[a], np.array(plain), np.array(moments))
        energies[atom] += sum(
            weight * _shifted_scaled(value, exponent)
            for (weight, exponent), value in zip(file.embeddings[a].terms, rho, strict=True)
        )
    return energies


def _densities(functions, plain, moments):
    """ρ_p = Σ c̃_p Re Π_t A_t."""
    return sum(
        plain[f.species[0], f.n[0]] * f.coefficients[0]
        if len(f.n) == 1
        else moments[f.species, f.n, f.l, f.m].prod(axis=1).real @ f.coefficients
        for f in functions
    )


def _shifted_scaled(rho, m):
    if m == 1:
        return rho
    shift = m ** (1 / (1 - m)) * np.exp(-abs(rho))
    return np.sign(rho) * ((abs(rho) + shift) ** m - shift / m)
