"""What a `traced` function computes with: handles whose operators emit LLVM instructions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba.core import cgutils

LANES = 8
DOUBLE = ir.DoubleType()
VECTOR = ir.VectorType(DOUBLE, LANES)
INT32 = ir.IntType(32)
INT64 = ir.IntType(64)

_builders: list[ir.IRBuilder] = []  # numba compiles under one lock, so a plain stack is safe


def builder() -> ir.IRBuilder:
    return _builders[-1]


@contextmanager
def emitting_to(target: ir.IRBuilder) -> Iterator[None]:
    _builders.append(target)
    try:
        yield
    finally:
        _builders.pop()


def call_llvm(name: str, returns: ir.Type, *arguments: ir.Value) -> ir.Value:
    kind = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder().call(cgutils.get_or_insert_function(builder().module, kind, name), arguments)


def shuffle(first: ir.Value, second: ir.Value, picks: Sequence[int]) -> ir.Value:
    """Pick lanes of two vectors, numbered through the first and then the second."""
    mask = ir.Constant(ir.VectorType(INT32, len(picks)), list(picks))
    return builder().shuffle_vector(first, second, mask)


def spread(scalar: ir.Value) -> ir.Value:
    """Put one value in every lane."""
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    one = builder().insert_element(empty, scalar, INT32(0))
    return shuffle(one, one, [0] * LANES)


class Vec:
    """Eight float64 values. A number beside a Vec counts in every lane."""

    def __init__(self, value: ir.Value) -> None:
        self.value = value

    @staticmethod
    def of(operand: Vec | float) -> Vec:
        return operand if isinstance(operand, Vec) else Vec(VECTOR([float(operand)] * LANES))

    def _apply(self, instruction: str, other: Vec | float) -> Vec:
        # "contract" fuses a multiply with an add; nothing is reordered.
        emit = getattr(builder(), instruction)
        return Vec(emit(self.value, Vec.of(other).value, flags=("contract",)))

    def __add__(self, other: Vec | float) -> Vec:
        return self._apply("fadd", other)

    def __sub__(self, other: Vec | float) -> Vec:
        return self._apply("fsub", other)

    def __mul__(self, other: Vec | float) -> Vec:
        return self._apply("fmul", other)

    def __truediv__(self, other: Vec | float) -> Vec:
        return self._apply("fdiv", other)

    def __rsub__(self, other: float) -> Vec:
        return Vec.of(other) - self

    def __rtruediv__(self, other: float) -> Vec:
        return Vec.of(other) / self

    def __neg__(self) -> Vec:
        return Vec(builder().fneg(self.value, flags=("contract",)))

    __radd__ = __add__
    __rmul__ = __mul__


class Index:
    """An int64 that is known only when the kernel runs. Traced functions annotate it as int."""

    def __init__(self, value: ir.Value) -> None:
        self.value = value

    @staticmethod
    def of(operand: Index | int) -> Index:
        return operand if isinstance(operand, Index) else Index(INT64(int(operand)))

    def __add__(self, other: Index | int) -> Index:
        return Index(builder().add(self.value, Index.of(other).value))

    def __mul__(self, other: Index | int) -> Index:
        return Index(builder().mul(self.value, Index.of(other).value))

    __radd__ = __add__
    __rmul__ = __mul__


class Memory:
    """A C-contiguous array, addressed as if flat. Traced functions annotate it as the array."""

    def __init__(self, data: ir.Value, element: ir.Type) -> None:
        self.data = data
        self.element = element

    def address(self, offset: Index | int, kind: ir.Type) -> ir.Value:
        first = builder().gep(self.data, [Index.of(offset).value], inbounds=True)
        return builder().bitcast(first, kind.as_pointer())

    def read(self, offset: Index | int, count: int | None = None) -> ir.Value:
        """Load one element, or a vector of `count`."""
        kind = self.element if count is None else ir.VectorType(self.element, count)
        return builder().load(self.address(offset, kind), align=1, typ=kind)

    def write(self, offset: Index | int, value: ir.Value) -> None:
        builder().store(value, self.address(offset, value.type), align=1)

    def __getitem__(self, offset: Index | int) -> Any:
        """Return one element: a float in every lane, or an Index."""
        value = self.read(offset)
        if self.element == DOUBLE:
            return Vec(spread(value))
        return Index(builder().sext(value, INT64))
