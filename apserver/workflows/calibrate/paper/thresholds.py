"""Choose the [switching] table: fast for thermal bulk, precise for the structure's defects."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from apserver.accuracy.census import find_defects
from apserver.formats.structure import Structure
from apserver.geometry.crystals import Cubic
from apserver.geometry.placement import in_atom_order
from apserver.method.mixture import Mixture
from apserver.method.step import switch_at
from apserver.parallel.engine import Engine
from apserver.runtime.arrays import Flags, Floats
from apserver.switching.aggregates.halo_sum import within
from apserver.switching.settings import Part, Switching
from apserver.workflows.calibrate.request import CalibrationRequest

# Lengths are in lattice constants.
MEAN_RADII = 2.2, 1.9, 1.6, 1.4, 1.2, 1.0  # the widest that keeps the defects precise is taken
BUFFER = 1.05  # around defects; where a mean leaves less precise, a halo is taken
HALO_RADIUS, HALO_PLATEAU = 3.0, 0.4  # r_hi, and r_lo as a share of it
ABOVE_MEAN, ABOVE_MOST = 1.25, 1.1  # d_lo against the thermal d
BELOW_DEFECTS = 0.7  # d_hi against the least d of a defect atom, which heat will shake
WIDEST, NARROWEST = 3.0, 1.5  # d_hi / d_lo
HALO_RANGE = 0.5, 4.0  # d_lo and d_hi, in sources: a vacancy has 12 or 14, a thermal blip under 1
STEP_WIDTH = 3.0  # g_hi / g_lo at most: the core of a screw in bcc has a third of a vacancy's g
SOLUTE_RANGE = 0.1, 0.9  # a solute is one source


class Evidence(NamedTuple):
    """The thermal frames of a perfect crystal, which the thresholds must clear."""

    lattice: Cubic
    constant: float
    sites: Structure
    frames: list[Structure]


class Chooser:
    """The choice of a [switching] table for one structure."""

    def __init__(
        self,
        engine: Engine,
        request: CalibrationRequest,
        structure: Structure,
        bulk: Evidence,
        solutes: list[str],
    ) -> None:
        self._engine, self._request, self._structure = engine, request, structure
        self._bulk, self._solutes = bulk, solutes
        self._defects: Flags | None = None

    def choose(self) -> Switching:
        """Keep to the paper's method unless a defect is too small for it."""
        names, aggregate = self._request.descriptors, self._request.aggregate
        geometric = [name for name in names if name != "species"]
        if aggregate is None and not self._solutes:
            wide = self._mean(geometric or ["csp"], MEAN_RADII[:1])
            mixture = self._simulate(self._structure, wide)
            if (
                self._at_defects(mixture, BUFFER * self._bulk.constant).min(initial=np.inf)
                >= wide.d_hi
            ):
                return wide
        if aggregate == "mean":
            return self._mean(geometric if names else ["csp"], MEAN_RADII)
        return self._halo(geometric if names else ["moments"])

    def _settings(self, parts: list[Part], r_lo: float = 1.0, r_hi: float = 2.0) -> Switching:
        settings = Switching(0.0, 1.0, round(r_hi, 1), round(r_lo, 1), list(parts))
        settings.lattice = self._bulk.lattice.name
        if settings.needs_shell:
            settings.lattice_constant = round(self._bulk.constant, 3)
        return settings

    def _simulate(self, structure: Structure, settings: Switching) -> Mixture:
        return Mixture.free(self._engine, structure, settings)

    def _x(self, parts: list[Part], sites: Structure, frames: list[Structure]) -> Floats:
        """Return (components, atoms of all frames)."""
        mixture, found = self._simulate(sites, self._settings(parts)), []
        for each in frames:
            placed = mixture.place(each.positions, each.cell)
            values = mixture.descriptors.at(each.positions, each.cell, placed).values
            found.append(values[:, placed.atoms >= 0])
        return np.hstack(found)

    def _parts(self, names: list[str]) -> list[Part]:
        """Centre the strain on thermal bulk. Scale several so that each is up to 1 there."""
        parts, thermal = [], (self._bulk.sites, self._bulk.frames)
        for name in dict.fromkeys(names):
            part = Part(str(Path(name).expanduser().absolute()) if ":" in name else name)
            if name == "strain":
                part.reference = _rounded(self._x([part], *thermal)[:3].mean())
            elif part.is_custom and len(x := self._x([part], *thermal)) == 1:
                part.reference = _rounded(x.mean())
            if len(names) > 1:
                most = np.linalg.norm(self._x([part], *thermal), axis=0).max()
                part.scale = _rounded(1 / most) if most > 0 else 1.0
            parts.append(part)
        return parts

    def _at_defects(self, mixture: Mixture, reach: float = 0.0) -> Floats:
        """Return d of the structure's defect atoms, and of those within reach of them."""
        structure = self._structure
        switch = switch_at(mixture, structure.positions, structure.cell)
        placed = switch.placed
        if self._defects is None:
            found = find_defects(mixture, placed, structure, self._bulk.lattice.neighbours)
            self._defects = in_atom_order(placed, found * 1.0) > 0
        marked = self._defects[placed.atoms] & (placed.atoms >= 0)
        return switch.aggregate.descriptor[within(placed, marked, reach, mixture.team)]

    def _mean(self, names: list[str], radii: tuple[float, ...]) -> Switching:
        """Take the first radius at which the defects come out precise, or else the best."""
        parts, bulk, tried = self._parts(names), self._bulk, []
        given = self._request.radius
        for radius in [given] if given else [bulk.constant * each for each in radii]:
            settings = self._settings(parts, max(radius / 2, radius - 4), radius)
            d_lo, limit = 0.0, np.inf
            if parts:
                thermal = thermal_descriptor(self._simulate(bulk.sites, settings), bulk.frames)
                d_lo = above_bulk(thermal)
                at_defects = self._at_defects(self._simulate(self._structure, settings))
                limit = BELOW_DEFECTS * at_defects.min(initial=np.inf)
            settings.d_lo = _rounded(d_lo)
            settings.d_hi = _rounded(np.clip(limit, NARROWEST * d_lo, WIDEST * d_lo)) or 1.0
            if self._solutes:  # one atom in the average's sphere must reach d_hi, with room
                atoms = len(bulk.lattice.basis) * 4.2 * (radius / bulk.constant) ** 3
                self._add_solutes(settings, parts, 2 * atoms * settings.d_hi)
            if limit >= NARROWEST * d_lo:
                return settings
            tried.append((limit / d_lo, settings))
        return max(tried, key=lambda pair: pair[0])[1]

    def _halo(self, names: list[str]) -> Switching:
        parts, bulk = self._parts(names), self._bulk
        r_hi = self._request.radius or HALO_RADIUS * bulk.constant
        r_lo = HALO_PLATEAU * r_hi
        if self._solutes:  # the fast model must not reach one
            r_lo = max(r_lo, self._engine.fast.reach + 0.2)
            r_hi = max(r_hi, r_lo + 2)
        settings = self._settings(parts, r_lo, r_hi)
        settings.aggregate = "halo"
        settings.d_lo, settings.d_hi = SOLUTE_RANGE if self._solutes else HALO_RANGE
        if parts:
            settings.g_lo, settings.g_hi = self._step(parts)
            least = self._at_defects(self._simulate(self._structure, settings)).min(initial=np.inf)
            if BELOW_DEFECTS * least < settings.d_hi:
                settings.d_hi = _rounded(max(BELOW_DEFECTS * least, SOLUTE_RANGE[1]))
                settings.d_lo = min(settings.d_lo, _rounded(settings.d_hi / 4))
        if self._solutes:
            self._add_solutes(settings, parts, 1.1 * settings.g_hi if settings.g_hi else 1.0)
        return settings

    def _step(self, parts: list[Part]) -> tuple[float, float]:
        """Start above all thermal bulk, and end below a vacancy, as far as the heat allows."""
        sites = self._bulk.sites
        thermal = np.linalg.norm(self._x(parts, sites, self._bulk.frames), axis=0)
        vacancy = replace(sites, species=sites.species[1:], positions=sites.positions[1:])
        at_rest = np.sort(np.linalg.norm(self._x(parts, vacancy, [vacancy]), axis=0))
        return halo_step(thermal, 0.85 * at_rest[-8])

    def _add_solutes(self, settings: Switching, parts: list[Part], scale: float) -> None:
        settings.descriptor = [*parts, Part("species", _rounded(scale), species=self._solutes)]


def above_bulk(thermal: Floats) -> float:
    """Return the d_lo of a mean, given the d of thermal bulk."""
    return _rounded(max(ABOVE_MEAN * thermal.mean(), ABOVE_MOST * thermal.max()))


def halo_step(thermal: Floats, highest: float) -> tuple[float, float]:
    """Return g_lo and g_hi, given the g of thermal bulk and one a little below a vacancy's."""
    g_lo = max(min(1.05 * thermal.max(), 0.6 * highest), np.quantile(thermal, 0.999), highest / 20)
    g_hi = max(min(highest, STEP_WIDTH * g_lo), 1.6 * g_lo)
    return _rounded(g_lo), _rounded(g_hi) or 1.0


def thermal_descriptor(mixture: Mixture, frames: list[Structure]) -> Floats:
    switches = (switch_at(mixture, each.positions, each.cell) for each in frames)
    return np.concatenate([each.aggregate.descriptor[each.placed.atoms >= 0] for each in switches])


def _rounded(value: float | np.floating) -> float:
    return float(f"{value:.3g}")
