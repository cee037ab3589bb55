"""The model of pairs and triplets as a linear function of its coefficients, in plain numpy.

The columns of one element are E⁰, φ for each element of neighbour, c, those c′ that are
fitted, and the couplings of any seam term with the elements from it on. By the addition theorem,
P_lcc′ = Σ_jk R_c(r_ij) R_c′(r_ik) P_l(cos θ_jk).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from apserver.formats.structure import Structure
from apserver.geometry.bonds import Bonds, Surroundings
from apserver.method.seam.file import CHANNELS, SeamFile
from apserver.models.splines import Knots
from apserver.models.triplets.basis import ANY, MomentBasis
from apserver.models.triplets.file import Term, TripletsFile
from apserver.runtime.arrays import Floats, Ints
from apserver.workflows.calibrate.triplets.columns import Columns, gatherer
from apserver.workflows.calibrate.triplets.seam_design import SeamBonds


class ModelForm(NamedTuple):
    """A model without its coefficients."""

    elements: tuple[str, ...]
    knots: Knots
    basis: MomentBasis
    density: float  # ρ⁰
    seam: SeamFile | None = None  # rectified, and with its couplings still to be fitted

    @property
    def terms(self) -> list[Term]:
        """Those that are blind to the elements come first."""
        found = [
            (l, c, other)
            for l in range(self.basis.degree + 1)
            for c in self.basis.having(l)
            for other in self.basis.having(l)
            if c <= other
        ]
        return sorted(found, key=lambda term: self.basis.channels[term[2]].element != ANY)

    @property
    def blind_terms(self) -> int:
        """Only they have a c′."""
        return sum(self.basis.channels[other].element == ANY for _, _, other in self.terms)

    @property
    def cuts(self) -> Ints:
        """Where each part of one element's columns ends."""
        pair = len(self.elements) * self.knots.intervals
        couplings = self.seam.couplings[:, 0].size if self.seam else 0
        return np.cumsum([1, pair, len(self.terms), self.blind_terms, couplings])

    def seam_of(self, solution: Floats) -> SeamFile | None:
        if self.seam is None:
            return None
        count = len(self.elements)
        own = solution.reshape(count, -1)[:, self.cuts[3] :].reshape(count, count, CHANNELS, -1)
        low, high = (each.outer(*[range(count)] * 2) for each in (np.minimum, np.maximum))
        return replace(self.seam, couplings=np.moveaxis(own[low, high], 2, 0))

    def model(self, solution: Floats, source: str = "") -> TripletsFile:
        count = len(self.elements)
        parts = np.split(solution.reshape(count, -1), self.cuts[:-1], 1)
        isolated, pair, plain, by_density, _ = parts
        by_density = np.pad(by_density, [(0, 0), (0, plain.shape[1] - by_density.shape[1])])
        return TripletsFile(
            self.elements,
            isolated[:, 0],
            self.knots,
            pair.reshape(count, count, -1),
            self.basis,
            self.density,
            tuple(self.terms),
            np.stack([plain, by_density], axis=-1),
            source,
        )


class Design(NamedTuple):
    """The design matrices of a frame's weighted atoms. Each last axis is all elements' columns."""

    centres: Ints
    energies: Floats  # (centres, columns) E_i
    touched: Ints  # the atoms that can feel a force
    forces: Floats  # (touched × 3, columns) of Σ w E
    virial: Floats  # (9, columns)


class NearBonds:
    """The bonds of some centres within a basis's cutoff, padded to (centres, most bonds)."""

    def __init__(
        self, basis: MomentBasis, structure: Structure, centres: Ints, bonds: Bonds
    ) -> None:
        near = np.flatnonzero(bonds.lengths < basis.cutoff)
        near = near[np.argsort(bonds.centres[near], kind="stable")]
        rows = np.searchsorted(centres, bonds.centres[near])
        places = np.arange(len(near)) - np.searchsorted(rows, rows)
        shape = len(centres), places.max(initial=0) + 1
        self.vectors, self.partners = (
            np.full((*shape, 3), basis.cutoff),
            np.tile(centres, (shape[1], 1)).T,
        )
        self.vectors[rows, places], self.partners[rows, places] = (
            bonds.vectors[near],
            bonds.partners[near],
        )
        self.lengths = np.linalg.norm(self.vectors, axis=2)
        self.units = self.vectors / self.lengths[..., None]
        self.radial, self.slopes = basis.radial(self.lengths, structure.species[self.partners])
        self.cosines = self.units @ self.units.swapaxes(1, 2)

    def legendre(self, degree: int) -> list[tuple[Floats, Floats]]:
        """Return P_l and its slope for each pair of bonds."""
        cosines = self.cosines
        found = [(np.ones_like(cosines), np.zeros_like(cosines)), (cosines, np.ones_like(cosines))]
        for l in range(1, degree):
            value = ((2 * l + 1) * cosines * found[l][0] - l * found[l - 1][0]) / (l + 1)
            found.append((value, found[l - 1][1] + (2 * l + 1) * found[l][0]))
        return found[: degree + 1]

    def products(self, degree: int) -> Floats:
        """Return (l, centres, c, c′) P."""
        return np.array(
            [self.radial.swapaxes(1, 2) @ value @ self.radial for value, _ in self.legendre(degree)]
        )

    def terms(self, terms: list[Term]) -> tuple[Floats, Floats]:
        """Return P (centres, terms), and its gradient by each bond (centres, bonds, 3, terms)."""
        degrees, ones, others = np.array(terms).T
        values = np.empty((len(self.lengths), len(terms)))
        gradients = np.empty((*self.vectors.shape, len(terms)))
        units, radial = self.units[..., None], self.radial
        turned = (units * radial[:, :, None]).reshape(*self.lengths.shape, -1)
        for l, (value, slope) in enumerate(self.legendre(degrees.max())):
            own = np.flatnonzero(degrees == l)
            one, other, along = ones[own], others[own], value @ radial
            across = (slope @ turned).reshape(*self.vectors.shape, -1)
            across -= units * ((slope * self.cosines) @ radial)[:, :, None]
            across /= self.lengths[..., None, None]
            values[:, own] = (radial.swapaxes(1, 2) @ along)[:, one, other]
            # As (3, c, 2) @ (2, c′) for each bond: the slope of the factor c, with c′ held.
            left = np.stack([units * self.slopes[:, :, None], across], axis=-1)
            half = left.reshape(*self.lengths.shape, -1, 2) @ np.stack([along, radial], axis=2)
            half = half.reshape(*self.vectors.shape, radial.shape[2], -1)
            gradients[..., own] = half[..., one, other] + half[..., other, one]
        return values, gradients


def design_of(form: ModelForm, structure: Structure, weights: Floats) -> Design:
    centres, reach = np.flatnonzero(weights), max(form.knots.cutoff, form.basis.cutoff)
    bonds = Surroundings(structure, reach).bonds(centres)
    touched, count = np.union1d(centres, bonds.partners), len(form.elements)
    if seam := form.seam and SeamBonds(form.seam, structure, centres):
        touched = np.union1d(touched, seam.touched)
    energies = np.zeros((len(centres), count, form.cuts[-1]))
    slopes = np.zeros((len(touched) + 3, 3, count, form.cuts[-1]))  # the forces, then the virial
    for a in np.unique(structure.species[centres]):
        own = structure.species[centres] == a
        its = Bonds(*(part[structure.species[bonds.centres] == a] for part in bonds))
        pairs = _pair_columns(form, structure, weights, centres[own], its, touched)
        triplets = _triplet_columns(form, structure, weights, centres[own], its, touched)
        constant = np.ones((own.sum(), 1)), np.zeros((len(slopes), 3, 1))
        parts = constant, pairs, *triplets
        energies[own, a, : form.cuts[3]] = np.hstack([energy for energy, _ in parts])
        slopes[:, :, a, : form.cuts[3]] = np.concatenate([slope for _, slope in parts], axis=2)
    if seam and len(seam.touched):
        for out, part in zip((energies, slopes), seam.columns(weights, touched), strict=True):
            out[..., form.cuts[3] :] = part.reshape(*out.shape[:-1], -1)
    slopes = slopes.reshape(3 * len(slopes), -1)
    return Design(centres, energies.reshape(len(centres), -1), touched, slopes[:-9], slopes[-9:])


def energies_of(form: ModelForm, structure: Structure) -> Floats:
    """Return `Design.energies` of all atoms of a crystal, which costs far less than the forces."""
    atoms, count = np.arange(len(structure.species)), len(form.elements)
    bonds = Surroundings(structure, max(form.knots.cutoff, form.basis.cutoff)).bonds(atoms)
    splines, values = form.knots.basis(bonds.lengths)
    pairs = np.zeros((len(atoms), count, form.knots.intervals))
    ends = bonds.centres[:, None], structure.species[bonds.partners, None]
    np.add.at(pairs, (*ends, splines), values)
    shell = NearBonds(form.basis, structure, atoms, bonds)
    degrees, ones, others = np.transpose(form.terms)
    products = shell.products(form.basis.degree)[degrees, :, ones, others].T
    density = shell.radial[..., :1].sum(axis=1) - form.density
    parts = 1 + 0 * density, pairs.reshape(len(atoms), -1), products
    energies = np.zeros((len(atoms), count, form.cuts[-1]))
    own = np.hstack([*parts, density * products[:, : form.blind_terms]])
    energies[atoms, structure.species, : form.cuts[3]] = own
    return energies.reshape(len(atoms), -1)


def _pair_columns(
    form: ModelForm,
    structure: Structure,
    weights: Floats,
    centres: Ints,
    bonds: Bonds,
    touched: Ints,
) -> Columns:
    knots, width = form.knots, len(form.elements) * form.knots.intervals
    shift = knots.intervals * structure.species[bonds.partners, None]

    def splines(derivative: int) -> sparse.csr_array:
        columns, values = knots.basis(bonds.lengths, derivative)
        starts = 4 * np.arange(len(values) + 1)
        return sparse.csr_array(
            (values.ravel(), (columns + shift).ravel(), starts), (len(values), width)
        )

    ones, rows = np.ones(len(shift)), np.searchsorted(centres, bonds.centres)
    to_centres = sparse.csr_array((ones, (rows, np.arange(len(rows)))), (len(centres), len(rows)))
    by_r, ends = splines(1), (bonds.centres, bonds.partners, bonds.vectors)
    slopes = [
        (gatherer(*ends, weights[bonds.centres] * part / bonds.lengths, touched) @ by_r).toarray()
        for part in bonds.vectors.T
    ]
    return (to_centres @ splines(0)).toarray(), np.stack(slopes, axis=1)


def _triplet_columns(
    form: ModelForm,
    structure: Structure,
    weights: Floats,
    centres: Ints,
    bonds: Bonds,
    touched: Ints,
) -> tuple[Columns, Columns]:
    """Return those of c and of c′."""
    shell, blind = NearBonds(form.basis, structure, centres, bonds), form.blind_terms
    values, gradients = shell.terms(form.terms)
    most, density = shell.lengths.shape[1], shell.radial[..., 0].sum(axis=1) - form.density
    ends = np.repeat(centres, most), shell.partners.ravel(), shell.vectors.reshape(-1, 3)

    gather = gatherer(*ends, np.repeat(weights[centres], most), touched)

    def gathered(by_bond: Floats) -> Floats:
        return np.asarray(gather @ by_bond.reshape(len(ends[0]), -1)).reshape(
            -1, 3, by_bond.shape[-1]
        )

    by_density = (shell.units * shell.slopes[..., :1])[..., None] * values[:, None, None, :blind]
    by_density += density[:, None, None, None] * gradients[..., :blind]
    return (
        (values, gathered(gradients)),
        (values[:, :blind] * density[:, None], gathered(by_density)),
    )
