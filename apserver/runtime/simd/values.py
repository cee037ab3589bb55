"""What a `traced` function computes with: handles whose operators emit LLVM instructions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

LANES = 8  # of a group of atoms, and of every vector that is not given another form
DOUBLE, SINGLE = ir.DoubleType(), ir.FloatType()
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


def spread(scalar: ir.Value, lanes: int) -> ir.Value:
    """Put one value in every lane."""
    kind = ir.VectorType(scalar.type, lanes)
    if isinstance(scalar, ir.Constant):
        return kind([scalar] * lanes)
    one = builder().insert_element(kind(ir.Undefined), scalar, INT32(0))
    return shuffle(one, one, [0] * lanes)


class VectorForm(NamedTuple):
    """The type of a vector."""

    lanes: int = LANES
    is_single: bool = False  # float32, or else float64

    @property
    def element(self) -> ir.Type:
        return SINGLE if self.is_single else DOUBLE

    @property
    def vector(self) -> ir.VectorType:
        return ir.VectorType(self.element, self.lanes)

    @property
    def suffix(self) -> str:
        """As in the names of LLVM's functions."""
        return f"v{self.lanes}f{32 if self.is_single else 64}"


def joint(forms: Sequence[VectorForm]) -> VectorForm:
    """As in numpy, float32 beside float64 gives float64."""
    if len({form.lanes for form in forms}) > 1:
        raise TypeError(f"vectors of different lengths meet: {forms}")
    return min(forms, default=VectorForm())


def _converted(value: ir.Value, kind: ir.Type) -> ir.Value:
    if value.type == kind:
        return value
    is_wider = DOUBLE in (kind, getattr(kind, "element", None))
    return (builder().fpext if is_wider else builder().fptrunc)(value, kind)


class Vec:
    """A vector of floats. A number beside a Vec counts in every lane."""

    def __init__(self, value: ir.Value) -> None:
        self.value = value

    @staticmethod
    def of(operand: Vec | float) -> Vec:
        return operand if isinstance(operand, Vec) else Uniform(DOUBLE(float(operand)))

    @property
    def form(self) -> VectorForm:
        return VectorForm(self.value.type.count, self.value.type.element == SINGLE)

    def in_form(self, form: VectorForm) -> ir.Value:
        return _converted(self.value, form.vector)

    def _apply(self, instruction: str, other: Vec | float) -> Vec:
        # "contract" fuses a multiply with an add; nothing is reordered.
        emit, other = getattr(builder(), instruction), Vec.of(other)
        if isinstance(self, Uniform) and isinstance(other, Uniform):
            both = (_converted(each.value, DOUBLE) for each in (self, other))
            return Uniform(emit(*both, flags=("contract",)))
        return Vec(emit(*alike(self, other), flags=("contract",)))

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
        return type(self)(builder().fneg(self.value, flags=("contract",)))

    __radd__ = __add__
    __rmul__ = __mul__


class Uniform(Vec):
    """One number in every lane. It takes the form of whatever vector it meets."""

    def in_form(self, form: VectorForm) -> ir.Value:
        if isinstance(self.value, ir.Constant):
            return spread(form.element(self.value.constant), form.lanes)
        return spread(_converted(self.value, form.element), form.lanes)


def form_of(operands: Sequence[Vec | float], otherwise: VectorForm | None = None) -> VectorForm:
    forms = [each.form for each in map(Vec.of, operands) if not isinstance(each, Uniform)]
    return joint(forms) if forms or otherwise is None else otherwise


def alike(*operands: Vec | float) -> list[ir.Value]:
    """Return the operands' values in one form."""
    form = form_of(operands)
    return [Vec.of(each).in_form(form) for each in operands]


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

    def __init__(self, data: ir.Value, element: ir.Type, form: VectorForm) -> None:
        self.data = data
        self.element = element
        self.form = form  # of the vectors that are loaded from it
        self.has_floats = element in (DOUBLE, SINGLE)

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
        if self.has_floats:
            return Uniform(value)
        return Index(builder().sext(value, INT64))
