"""Let numba kernels call `traced` functions, and do arithmetic on `Vec`.

A traced function is run once, as plain Python, while its caller compiles. Its loops unroll and
its lists and dicts become registers, so it reads like the equation and runs as straight vector
code. It cannot branch on its arguments, except those wrapped in `Static`.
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
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import (
    NativeValue,
    lower_builtin,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from apserver.runtime.simd.values import VECTOR, Index, Memory, Vec, emitting_to, spread

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class Static:
    """Base of arguments that are fixed at compile time: each value gets its own machine code."""


class _VecType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Vec")


class _StaticType(types.Type):
    def __init__(self, value: Static) -> None:
        self.value = value
        super().__init__(name=repr(value))


_VEC = _VecType()


@register_model(_VecType)
class _VecModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, VECTOR)


register_model(_StaticType)(models.OpaqueModel)
_static_type = cache(_StaticType)  # numba asks on every call
typeof_impl.register(Static)(lambda value, _: _static_type(value))
unbox(_StaticType)(lambda _kind, _object, c: NativeValue(c.context.get_dummy_value()))


def traced(function: F) -> F:
    """Make a function callable from numba, as well as from other traced functions."""
    returns = _numba_type(typing.get_type_hints(function)["return"])
    _declare(function, lambda _: returns)
    _define(function, function, types.VarArg(types.Any))
    return function


def _numba_type(annotation: Any) -> types.Type:
    if typing.get_origin(annotation) is tuple:
        return types.Tuple([_numba_type(part) for part in typing.get_args(annotation)])
    return {Vec: _VEC, int: types.int64, float: types.float64, type(None): types.none}[annotation]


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
    if kind == _VEC:
        return Vec(value)
    if isinstance(kind, _StaticType):
        return kind.value
    if isinstance(kind, types.Float):
        return Vec(spread(context.cast(builder, value, kind, types.float64)))
    if isinstance(kind, types.Integer):
        return Index(context.cast(builder, value, kind, types.int64))
    if isinstance(kind, types.Array) and kind.layout == "C":
        array = context.make_array(kind)(context, builder, value)
        return Memory(array.data, context.get_data_type(kind.dtype))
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
    return result.value if isinstance(result, Vec | Index) else result


def _define_operators() -> None:
    def vec_if_any(args: Any) -> types.Type | None:
        fits = all(kind == _VEC or isinstance(kind, types.Float) for kind in args)
        return _VEC if fits and _VEC in args else None

    for name in ("add", "sub", "mul", "truediv"):
        plain = getattr(operator, name)
        for form in (plain, getattr(operator, f"i{name}")):
            _declare(form, vec_if_any)
            for pattern in ((_VEC, _VEC), (_VEC, types.Float), (types.Float, _VEC)):
                _define(form, plain, *pattern)
    _declare(operator.neg, vec_if_any)
    _define(operator.neg, operator.neg, _VEC)


_define_operators()
