"""Let numba kernels call `traced` functions, and do arithmetic on `Vec`.

A traced function is run once, as plain Python, while its caller compiles. Its loops unroll and
its lists and dicts become registers, so it reads like the equation and runs as straight vector
code. It cannot branch on its arguments, except those wrapped in `Static`.

It serves vectors of any form. Those that it returns have the form of its vector arguments, or else
that of its first array of floats. An array gives vectors of its own precision, with eight lanes
unless it comes from `in_lanes`.
"""

import operator
import typing
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import (
    NativeValue,
    intrinsic,
    lower_builtin,
    models,
    register_model,
    unbox,
)

from apserver.runtime.simd.values import (
    LANES,
    Index,
    Memory,
    Uniform,
    Vec,
    VectorForm,
    emitting_to,
    joint,
)

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class Static:
    """An argument that is fixed at compile time: each value gets its own machine code.

    Pass one to a kernel by itself. Inside a tuple, numba takes 0.1 ms a call to find its type.
    """

    @property
    def _numba_type_(self) -> types.Type:
        return _static_type(self)


@dataclass(frozen=True)
class Lanes(Static):
    """A static argument of a kernel whose vectors have as many lanes as suit the CPU."""

    lanes: int


class _VecType(types.Type):
    """The numba type of a `Vec`."""

    def __init__(self, form: VectorForm) -> None:
        self.form = form
        super().__init__(name=f"Vec_{form.suffix}")


class _LaneArray(types.Array):
    """The numba type of an array whose vectors have a number of lanes of their own."""

    def __init__(self, array: types.Array, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(array.dtype, array.ndim, "C", name=f"{array.name} in {lanes} lanes")

    @property
    def key(self) -> Any:
        return *super().key, self.lanes

    @property
    def mangling_args(self) -> Any:
        return f"LaneArray{self.lanes}", super().mangling_args[1]

    def can_convert_to(self, context: Any, other: Any) -> None:
        """Code that was compiled for eight lanes must not be taken for others."""


class _StaticType(types.Type):
    """The numba type of one value of a `Static`."""

    def __init__(self, value: Static) -> None:
        self.value, self.lanes = value, value.lanes if isinstance(value, Lanes) else LANES
        super().__init__(name=repr(value))


@register_model(_VecType)
class _VecModel(models.PrimitiveModel):
    """The layout of a `Vec`."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.form.vector)


register_model(_LaneArray)(models.ArrayModel)
register_model(_StaticType)(models.OpaqueModel)
_static_type = cache(_StaticType)  # numba asks on every call
unbox(_StaticType)(lambda _kind, _object, c: NativeValue(c.context.get_dummy_value()))


def traced(function: F) -> F:
    """Make a function callable from numba, as well as from other traced functions."""
    return _traced(function, _usual_form)


def traced_like_array(function: F) -> F:
    """Like `traced`, for a function whose vectors have the form of its first argument, an array."""
    return _traced(function, lambda args: _array_form(args[0]))


def traced_in_double(function: F) -> F:
    """Like `traced`, for a function whose vectors are float64 whatever it is given."""
    return _traced(function, lambda args: VectorForm(_usual_form(args).lanes))


def _traced(function: F, form: Callable[[Any], VectorForm]) -> F:
    returns = typing.get_type_hints(function)["return"]
    _declare(function, lambda args: _numba_type(returns, form(args)))
    _define(function, function, types.VarArg(types.Any))
    return function


@intrinsic
def in_lanes(_: Any, like: Any, array: Any) -> Any:
    """Return the array, to be read in vectors as long as those of another array or of `Lanes`."""
    lanes = like.lanes if isinstance(like, _StaticType) else _array_form(like).lanes
    kind = types.Array(array.dtype, array.ndim, "C") if lanes == LANES else _LaneArray(array, lanes)

    def emit(context: Any, builder: ir.IRBuilder, sig: Any, args: Any) -> ir.Value:
        return impl_ret_borrowed(context, builder, kind, args[1])

    return kind(like, array), emit


def _array_form(kind: types.Array) -> VectorForm:
    return VectorForm(getattr(kind, "lanes", LANES), kind.dtype == types.float32)


def _usual_form(args: Any) -> VectorForm:
    flat = [part for kind in args for part in _parts(kind)]
    arrays = [k for k in flat if isinstance(k, types.Array) and isinstance(k.dtype, types.Float)]
    vectors = [kind.form for kind in flat if isinstance(kind, _VecType)]
    return joint(vectors or [_array_form(kind) for kind in arrays[:1]])


def _parts(kind: Any) -> list[Any]:
    is_tuple = isinstance(kind, types.BaseTuple)
    return [part for each in kind for part in _parts(each)] if is_tuple else [kind]


def _numba_type(annotation: Any, form: VectorForm) -> types.Type:
    if typing.get_origin(annotation) is tuple:
        return types.Tuple([_numba_type(part, form) for part in typing.get_args(annotation)])
    plain = {int: types.int64, float: types.float64, type(None): types.none}
    return _VecType(form) if annotation is Vec else plain[annotation]


def _declare(name: Callable[..., Any], return_type: Callable[[Any], types.Type | None]) -> None:
    class Template(AbstractTemplate):
        key = staticmethod(name)

        def generic(self, args: Any, kws: Any) -> Any:
            returns = return_type(args)
            return None if returns is None else signature(returns, *args)

    infer_global(name, types.Function(Template))


def _define(name: Callable[..., Any], body: Callable[..., Any], *pattern: Any) -> None:
    @lower_builtin(name, *pattern)
    def emit(context: Any, builder: ir.IRBuilder, sig: Any, args: Any) -> ir.Value:
        with emitting_to(builder):
            handles = [_wrap(context, builder, *pair) for pair in zip(sig.args, args, strict=True)]
            return _unwrap(context, builder, sig.return_type, body(*handles))


def _wrap(context: Any, builder: ir.IRBuilder, kind: Any, value: ir.Value) -> Any:
    if isinstance(kind, _VecType):
        return Vec(value)
    if isinstance(kind, _StaticType):
        return kind.value
    if isinstance(kind, types.Float):
        return Uniform(value)
    if isinstance(kind, types.Integer):
        return Index(context.cast(builder, value, kind, types.int64))
    if isinstance(kind, types.Array) and kind.layout == "C":
        array = context.make_array(kind)(context, builder, value)
        return Memory(array.data, context.get_data_type(kind.dtype), _array_form(kind))
    if isinstance(kind, types.BaseTuple):
        parts = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        return tuple(_wrap(context, builder, *part) for part in parts)
    raise TypeError(f"a traced function cannot take {kind}")


def _unwrap(context: Any, builder: ir.IRBuilder, kind: Any, result: Any) -> ir.Value:
    if kind == types.none:
        return context.get_dummy_value()
    if isinstance(kind, types.BaseTuple):
        parts = [_unwrap(context, builder, *part) for part in zip(kind, result, strict=True)]
        return context.make_tuple(builder, kind, parts)
    if isinstance(kind, _VecType):
        return Vec.of(result).in_form(kind.form)
    return Index.of(result).value if isinstance(result, Index | int) else result


def _define_operators() -> None:
    def vec_if_any(args: Any) -> types.Type | None:
        forms = [kind.form for kind in args if isinstance(kind, _VecType)]
        fits = all(isinstance(kind, _VecType | types.Float) for kind in args)
        return _VecType(joint(forms)) if fits and forms else None

    patterns = (_VecType, _VecType), (_VecType, types.Float), (types.Float, _VecType)
    for name in ("add", "sub", "mul", "truediv"):
        plain = getattr(operator, name)
        for form in (plain, getattr(operator, f"i{name}")):
            _declare(form, vec_if_any)
            for pattern in patterns:
                _define(form, plain, *pattern)
    _declare(operator.neg, vec_if_any)
    _define(operator.neg, operator.neg, _VecType)


_define_operators()
