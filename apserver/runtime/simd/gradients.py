"""Reverse-mode differentiation for traced functions. It all happens while the kernel compiles."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count
from typing import Any

from apserver.runtime.simd.lanes import Number, splat, sqrt
from apserver.runtime.simd.values import Vec

_births = count()


class Tracked:
    """A vector that remembers what it was made from. Slopes that nothing reads cost nothing."""

    def __init__(self, value: Vec, *parents: tuple[Tracked, Number]) -> None:
        self.value = value
        self.parents = parents  # each with the slope of this value by it
        self.birth = next(_births)

    def __add__(self, other: Tracked | Number) -> Tracked:
        if isinstance(other, Tracked):
            return Tracked(self.value + other.value, (self, 1.0), (other, 1.0))
        return Tracked(self.value + other, (self, 1.0))

    def __sub__(self, other: Tracked | Number) -> Tracked:
        return self + other * -1.0

    def __mul__(self, other: Tracked | Number) -> Tracked:
        if isinstance(other, Tracked):
            return Tracked(self.value * other.value, (self, other.value), (other, self.value))
        return Tracked(self.value * other, (self, other))

    def inverse_root(self) -> Tracked:
        value = 1.0 / sqrt(self.value)
        return Tracked(value, (self, value * value * value * -0.5))


def gradient(
    outputs: Sequence[Tracked], weights: Sequence[Vec], by: Sequence[Tracked]
) -> list[Vec]:
    """Return the slopes of Σ weight × output."""
    slopes: dict[Tracked, Any] = dict(zip(outputs, weights, strict=True))
    waiting = set(outputs)
    while waiting:
        waiting.remove(latest := max(waiting, key=lambda node: node.birth))
        for parent, slope in latest.parents:
            term = slopes[latest] * slope
            slopes[parent] = slopes[parent] + term if parent in slopes else term
            waiting.add(parent)
    return [slopes.get(node, splat(0.0)) for node in by]
