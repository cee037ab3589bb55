"""The [switching] table of a configuration, and what is wrong with a bad one."""

import difflib
import math
from collections.abc import Iterator
from pathlib import Path

import msgspec
from ase.data import atomic_numbers

from apserver.formats.text import read_text

LATTICES = {"fcc": 12, "bcc": 14}
BUILT_IN = "csp", "moments", "strain", "species", "novelty"
AGGREGATES = "mean", "halo", "peak"
NONCONSERVATIVE = "no-gradient", "force-mixing", "fresh-pairs"
# Of a default set-up: g_lo and g_hi, and d_lo and d_hi. Its g is 1 at the rim of thermal bulk, and
# a lone source is precise from about 1.8, which the core of a screw reaches.
NOVELTY_STEP, PEAK_RANGE = (0.92, 2.9), (0.04, 0.45)
MOST_NEIGHBOURS = 64
LARGEST_RADIUS = 50.0  # Å
LATTICE_CONSTANTS = 1.5, 10.0  # Å


def _listed(names: str | list[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else names or []


class Region(msgspec.Struct):
    """A box or a sphere in [[switching.fixed]]."""

    x: tuple[float, float] | None = None
    y: tuple[float, float] | None = None
    z: tuple[float, float] | None = None
    centre: tuple[float, float, float] | None = None
    radius: float | None = None


class Fixed(msgspec.Struct):
    """One entry of [[switching.fixed]]."""

    value: float
    indices: list[int] | None = None
    species: str | list[str] | None = None
    region: Region | None = None

    @property
    def symbols(self) -> list[str]:
        return _listed(self.species)

    @property
    def is_by_place(self) -> bool:
        return self.indices is not None or self.region is not None


class Part(msgspec.Struct):
    """One descriptor of several."""

    name: str
    scale: float = 1.0
    reference: float = 0.0
    species: str | list[str] | None = None

    @property
    def symbols(self) -> list[str]:
        return _listed(self.species)

    @property
    def is_custom(self) -> bool:
        return ":" in self.name


class PartWithSource(Part):
    """A part with its file's text, so that a later edit cannot change the energy."""

    path: str = ""
    source: str = ""

    @staticmethod
    def of(part: Part, path: Path) -> "PartWithSource":
        return PartWithSource(
            part.name, part.scale, part.reference, part.species, str(path), read_text(path)
        )


class Disorder(msgspec.Struct):
    """The [switching.disorder] table: a halo that finds a melt, whose single atoms look hot."""

    g_lo: float
    g_hi: float
    d_lo: float  # atoms
    d_hi: float
    r_lo: float
    r_hi: float


class Switching(msgspec.Struct):
    """The [switching] table."""

    d_lo: float
    d_hi: float
    r_hi: float
    r_lo: float | None = None
    descriptor: str | list[str | Part] = "csp"
    lattice: str | int | None = None
    lattice_constant: float | None = None
    species: str | list[str] | None = None
    reference: float = 0.0
    aggregate: str = "mean"
    g_lo: float | None = None
    g_hi: float | None = None
    nonconservative: str | None = None
    fixed: list[Fixed] = []
    novelty: str | None = None  # the file of that descriptor
    disorder: Disorder | None = None

    @property
    def reach(self) -> float:
        """The widest sum of an aggregate, Å."""
        return max(self.r_hi, self.disorder.r_hi if self.disorder else 0.0)

    @property
    def parts(self) -> list[Part]:
        given = [self.descriptor] if isinstance(self.descriptor, str) else self.descriptor
        parts = [
            Part(each, 1.0, self.reference) if isinstance(each, str) else each for each in given
        ]
        return [
            msgspec.structs.replace(part, species=part.species or self.species)
            if part.name == "species"
            else part
            for part in parts
        ]

    @property
    def symbols(self) -> list[str]:
        """The elements that are meant to be precise."""
        return [symbol for part in self.parts for symbol in part.symbols]

    @property
    def needs_shell(self) -> bool:
        return any(part.name in ("moments", "strain") for part in self.parts)

    def needs_reference(self, fixed: list[Fixed] | None = None) -> bool:
        """Say if the energy depends on a reference structure, with these fixed atoms or its own."""
        return (
            any(part.name == "csp" or part.is_custom for part in self.parts)
            or (self.needs_shell and self.lattice_constant is None)
            or any(entry.is_by_place for entry in (self.fixed if fixed is None else fixed))
        )

    @property
    def lattice_name(self) -> str:
        """Return "fcc" or "bcc", or "" for any other number of neighbours."""
        return next((name for name, count in LATTICES.items() if count == self.neighbours), "")

    @property
    def neighbours(self) -> int:
        if isinstance(self.lattice, str):
            return LATTICES.get(self.lattice.lower(), 0)
        return self.lattice or 0

    @property
    def inner_radius(self) -> float:
        if self.r_lo is not None:
            return self.r_lo
        return 0.0 if self.aggregate == "peak" else max(self.r_hi - 1, 0.0)

    @property
    def step(self) -> tuple[float, float]:
        """g_lo and g_hi. The defaults suit species, whose g is 0 or 1."""
        return self.g_lo or 0.0, 1.0 if self.g_hi is None else self.g_hi


def switching_problems(s: Switching) -> Iterator[str]:
    yield from _descriptor_problems(s)
    yield from _lattice_problems(s)
    if not -math.inf < s.d_lo < s.d_hi < math.inf:
        yield (
            f"switching.d_lo is {s.d_lo} and d_hi is {s.d_hi}. "
            "Both must be finite, with d_lo below d_hi."
        )
    if s.d_lo < 0 and (s.parts != [Part("csp")] or s.aggregate != "mean"):
        yield f"switching.d_lo is {s.d_lo}, but d is a norm. Give 0 or more."
    if not 0 < s.r_hi <= LARGEST_RADIUS:
        yield f"switching.r_hi is {s.r_hi}. Give a radius above 0 and up to {LARGEST_RADIUS:g} Å."
    if not 0 <= s.inner_radius < s.r_hi:
        yield f"switching.r_lo is {s.r_lo} and r_hi is {s.r_hi}. r_lo must be from 0 to below r_hi."
    yield from _aggregate_problems(s)
    yield from _disorder_problems(s)
    if s.nonconservative not in (None, *NONCONSERVATIVE):
        yield (
            f"switching.nonconservative is {s.nonconservative!r}. Remove it, or choose "
            f"{_choices(NONCONSERVATIVE)}."
        )
    if s.nonconservative == "fresh-pairs" and "csp" not in [part.name for part in s.parts]:
        yield 'switching.nonconservative is "fresh-pairs", but only "csp" has pairs. Remove it.'
    yield from fixed_problems(s.fixed)


def _choices(names: tuple[str, ...]) -> str:
    return ", ".join(f'"{name}"' for name in names[:-1]) + f' or "{names[-1]}"'


def _descriptor_problems(s: Switching) -> Iterator[str]:
    if not s.parts:
        yield f"switching.descriptor is []. Choose {_choices(BUILT_IN)}."
    if s.reference != 0 and not isinstance(s.descriptor, str):
        yield "switching.reference is for a single descriptor. Move it into the one that it is for."
    if s.species is not None and all(part.name != "species" for part in s.parts):
        yield (
            f'switching.species is {s.species!r}, but no descriptor is "species". Add that '
            "descriptor, or move the key under [[switching.fixed]]."
        )
    if any(part.name == "novelty" for part in s.parts) != (s.novelty is not None):
        yield (
            f'switching.novelty is {s.novelty or "missing"!s}. The descriptor "novelty", and no '
            "other, needs the novelty.json that apserver calibrate writes."
        )
    for number, part in enumerate(s.parts):
        is_single = isinstance(s.descriptor, str)
        name = "switching.descriptor" if is_single else f"switching.descriptor[{number}]"
        table = "switching" if is_single else name
        if part.name not in BUILT_IN and not part.is_custom:
            close = difflib.get_close_matches(part.name.lower(), BUILT_IN, 1)
            yield (
                f"{name} is {part.name!r}. "
                + (f"Did you mean {close[0]!r}? " if close else "")
                + f'Choose {_choices(BUILT_IN)}, or your own as "FILE.py:CLASS".'
            )
        if not 0 < part.scale < math.inf:
            yield f"{table}.scale is {part.scale}. Give a finite number above 0."
        if not math.isfinite(part.reference):
            yield f"{table}.reference is {part.reference}. Give a finite number."
        if (part.name == "species") != bool(part.symbols):
            yield (
                f'{table}.species is {part.species or "missing"!s}. The descriptor "species", and '
                'no other, needs the elements that are to be precise, such as species = ["He"].'
            )
        for symbol in part.symbols:
            if symbol not in atomic_numbers:
                yield f'{table}.species has {symbol!r}. Give chemical symbols, such as "He".'


def _lattice_problems(s: Switching) -> Iterator[str]:
    if s.lattice is None:
        if s.needs_shell or "csp" in [part.name for part in s.parts]:
            yield "switching.lattice is missing. Add it."
    elif s.neighbours % 2 or not 2 <= s.neighbours <= MOST_NEIGHBOURS:
        yield (
            f'switching.lattice is {s.lattice!r}. Give "fcc", "bcc" or an even number of '
            f"neighbours from 2 to {MOST_NEIGHBOURS}, since they are taken in pairs."
        )
    elif s.needs_shell and not s.lattice_name:
        yield f'switching.lattice is {s.lattice!r}, but moments and strain need "fcc" or "bcc".'
    least, most = LATTICE_CONSTANTS
    if s.lattice_constant is not None and not least <= s.lattice_constant <= most:
        yield (
            f"switching.lattice_constant is {s.lattice_constant}. Give the cubic cell's edge, from "
            f"{least:g} to {most:g} Å."
        )


def _aggregate_problems(s: Switching) -> Iterator[str]:
    if s.aggregate not in AGGREGATES:
        yield f"switching.aggregate is {s.aggregate!r}. Choose {_choices(AGGREGATES)}."
    elif s.aggregate == "mean":
        if (s.g_lo, s.g_hi) != (None, None):
            yield 'switching.g_lo and g_hi need aggregate = "halo". Add that, or remove them.'
    elif None in (s.g_lo, s.g_hi) and any(part.name != "species" for part in s.parts):
        yield (
            f"switching.{'g_lo' if s.g_lo is None else 'g_hi'} is missing. aggregate = "
            f'"{s.aggregate}" '
            "needs g_lo, above the g of thermal bulk, and g_hi, about the g of a defect."
        )
    elif not 0 <= s.step[0] < s.step[1] < math.inf:
        yield f"switching.g_lo is {s.g_lo} and g_hi is {s.g_hi}. Keep 0 ≤ g_lo < g_hi, both finite."


def _disorder_problems(s: Switching) -> Iterator[str]:
    if s.disorder and s.aggregate == "mean":
        yield 'switching.disorder needs aggregate = "peak" or "halo". Set that, or remove it.'
    for name, most in (("g", 1e6), ("d", 1e6), ("r", LARGEST_RADIUS)) if s.disorder else ():
        low, high = (getattr(s.disorder, f"{name}_{end}") for end in ("lo", "hi"))
        if not 0 <= low < high <= most:
            yield (
                f"switching.disorder.{name}_lo is {low} and {name}_hi is {high}. Keep "
                f"0 ≤ {name}_lo < {name}_hi ≤ {most:g}."
            )


def fixed_problems(entries: list[Fixed]) -> Iterator[str]:
    for number, entry in enumerate(entries):
        name = f"switching.fixed[{number}]"
        if not 0 <= entry.value <= 1:
            yield f"{name}.value is {entry.value}. Give a λ from 0 (precise) to 1 (fast)."
        if entry.indices is None and entry.species is None and entry.region in (None, Region()):
            yield f"{name} names no atoms. Add indices, species or region."
        if entry.region and (entry.region.centre is None) != (entry.region.radius is None):
            yield f"{name}.region has only one of centre and radius. A sphere needs both."
