"""Read the older `.ace` text layout, which holds one element."""

import math
import re
from pathlib import Path

import numpy as np

from apserver.errors import InputError
from apserver.formats.numerals import shown, to_number, to_whole
from apserver.models.ace.spec import (
    EMBEDDINGS,
    HIGHEST_L,
    HIGHEST_RANK,
    MOST_DENSITIES,
    MOST_RADIAL,
    AceFile,
    Bond,
    Embedding,
    Function,
    broken,
)
from apserver.runtime.arrays import Floats, Ints

START = re.compile(r"^[^\S\n]*nelements\s*=", re.MULTILINE)
_PUNCTUATION = str.maketrans("=:()<>", "      ")


class _Words:
    """The file's words in order. Line breaks and punctuation only separate them."""

    def __init__(self, text: str, start: int, path: Path) -> None:
        self._text = text.translate(_PUNCTUATION)
        self._next = len(self._text[:start].split())
        self._words = self._text.split()
        self._path = path
        self._field = ""

    def fail(self, problem: str) -> InputError:
        words_so_far = np.cumsum([len(line.split()) for line in self._text.split("\n")])
        line = 1 + int(np.searchsorted(words_so_far, self._next))
        return broken(self._path, f"line {line}: {problem}")

    def take(self, count: int) -> list[str]:
        words = self._words[self._next : self._next + count]
        self._next += len(words)
        if len(words) != count:
            raise self.fail(f"the file ends within {self._field!r}")
        return words

    def has(self, label: str) -> bool:
        return self._words[self._next : self._next + 1] == label.split()[:1]

    def after(self, label: str) -> "_Words":
        self._field = label
        if (found := self.take(len(label.split()))) != label.split():
            raise self.fail(f"found {' '.join(found)[:40]!r} in place of {label!r}")
        return self

    def word(self) -> str:
        return self.take(1)[0]

    def numbers(self, *shape: int) -> Floats:
        words = self.take(math.prod(shape))
        values = [to_number(word) for word in words]
        if None in values:
            place = values.index(None)
            self._next -= len(words) - place - 1
            raise self.fail(f"found {shown(words[place])} where {self._field!r} needs a number")
        return np.array(values, np.float64).reshape(shape)

    def integers(self, count: int) -> Ints:
        return np.array([self.count() for _ in range(count)], np.int64)

    def number(self) -> float:
        return float(self.numbers())

    def count(self, most: int = 10**9) -> int:
        value = to_whole(word := self.word())
        if value is None or not 0 <= value <= most:
            raise self.fail(f"{self._field!r} is {word[:40]!r}, not a count up to {most}")
        return value


def read_legacy(text: str, start: int, path: Path) -> AceFile:
    words = _Words(text, start, path)
    if (count := words.after("nelements").count()) != 1:
        raise words.fail(f"nelements is {count}, but only the .yace layout holds several elements")
    element = words.after("elements").word()
    lmax = words.after("lmax").count(HIGHEST_L)
    embedding = _embedding(words)
    isolated = words.after("E0").number() if words.has("E0") else 0.0
    step, bond = _bond(words, lmax, path)
    for label in ("rankmax", "ndensitymax", "num_c_tilde_max", "num_ms_combinations_max"):
        words.after(label).count()
    functions = []
    for label in ("total_basis_size_rank1", "total_basis_size"):
        functions += [_function(words) for _ in range(words.after(label).count())]
    if words.has("ctilde_basis_func"):
        raise words.fail("more functions follow than total_basis_size announces")
    return AceFile(
        (element,),
        np.array([isolated]),
        step,
        "density",
        [embedding],
        {(0, 0): bond},
        [functions],
        bond.coefficients.shape[2],
    )


def _embedding(words: _Words) -> Embedding:
    named = words.has("embedding-function")
    name = words.after("embedding-function").word() if named else "FinnisSinclair"
    if name not in EMBEDDINGS:
        raise words.fail(f"embedding-function is {name!r}, not one of {', '.join(EMBEDDINGS)}")
    count = words.count(2 * MOST_DENSITIES)
    terms = words.after("FS parameters").numbers(count // 2, 2)
    if not named and (terms[:, 1] != 1).any():
        raise words.fail("the embedding is not linear, so 'embedding-function:' must name it")
    return Embedding(name, terms, *words.after("core energy-cutoff parameters").numbers(2))


def _bond(words: _Words, lmax: int, path: Path) -> tuple[float, Bond]:
    basis = words.after("radbasename").word()
    if basis.startswith("ACE.jl"):
        raise InputError(
            f"{path} is an ACE.jl export in the .ace layout ({basis}), which apserver cannot "
            "evaluate. Export it as .yace, with its pair potential in the same file."
        )
    if basis not in ("ChebExpCos", "ChebPow"):
        raise words.fail(f"radbasename is {basis!r}, not ChebExpCos or ChebPow")
    basis_size = words.after("nradbase").count(MOST_RADIAL)
    radial_size = words.after("nradmax").count(MOST_RADIAL)
    words.after("cutoffmax").number()  # `cutoff` has more digits
    step = words.after("deltaSplineBins").number()
    core = words.after("core repulsion parameters").numbers(2)
    parameter = words.after("radparameter").number()
    cutoff, width = words.after("cutoff").number(), words.after("dcut").number()
    coefficients = words.after("crad").numbers(basis_size, radial_size, lmax + 1)
    return step, Bond(basis, parameter, cutoff, width, coefficients.transpose(1, 2, 0), *core)


def _function(words: _Words) -> Function:
    rank = words.after("ctilde_basis_func rank").count(HIGHEST_RANK)
    densities = words.after("ndens").count()
    words.after("mu0").count()
    species, n, l = (words.after(label).integers(rank) for label in ("mu", "n", "l"))
    rows = words.numbers(words.after("num_ms").count(), rank + densities)
    m = rows[:, :rank]
    if (m != np.rint(m)).any() or (np.abs(m) > HIGHEST_L).any():
        raise words.fail(f"an m of this function is not a whole number up to {HIGHEST_L}")
    return Function(species, n - 1, l, m.astype(np.int64), rows[:, rank:])
