"""Kernels that a team's threads share, although Python calls them only once."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from llvmlite import ir
from numba import types
from numba.core import callconv, cgutils
from numba.extending import intrinsic

from apserver.runtime.board import lead
from apserver.runtime.jit import cached_as, helper
from apserver.runtime.simd.values import INT64

F = TypeVar("F", bound=Callable[..., None])

# numba needs named parameters to find their types quickly, so the entry is written out for each.
_ENTRY = """
def entry({names}):
    function, arguments = _as_call(body, ({names},))
    _raise_any(lead(tickets, function, arguments))
"""


def team_kernel(function: F) -> F:
    """Like `kernel`, for `Team.run`. The first parameter is `tickets`, and it returns nothing.

    Its arguments come without reference counts, for which the threads would contend.
    """
    names = ", ".join(inspect.signature(function).parameters)
    scope = {"_as_call": _as_call, "_raise_any": _raise_any, "lead": lead, "body": helper(function)}
    exec(_ENTRY.format(names=names), scope)
    entry = scope["entry"]
    entry.__module__, entry.__name__ = function.__module__, function.__name__
    entry.__qualname__ = f"{function.__qualname__}.entry"
    dispatcher = cached_as(function, entry, _nrt=False)
    dispatcher.leads_team = True
    return cast(F, dispatcher)


@intrinsic
def _as_call(typing: Any, body: Any, arguments: Any) -> Any:
    """Return the addresses of a function that calls `body`, and of a copy of the arguments.

    That function takes the latter, and returns 0 or the address of numba's record of an exception.
    """
    signature = body.get_call_type(typing, tuple(arguments), {})
    compiled = body.dispatcher.overloads[signature.args]

    def emit(context: Any, builder: ir.IRBuilder, own: Any, values: Any) -> ir.Value:
        copy = cgutils.alloca_once_value(builder, values[1])
        name = f"{builder.function.name}.call"
        function = ir.Function(builder.module, ir.FunctionType(INT64, [INT64]), name)
        function.linkage = "internal"
        inside = ir.IRBuilder(function.append_basic_block())
        packed = inside.load(inside.inttoptr(function.args[0], copy.type))
        given = cgutils.unpack_tuple(inside, packed)
        status, _ = context.call_internal_no_propagate(inside, compiled.fndesc, signature, given)
        failure = inside.ptrtoint(status.excinfoptr, INT64)
        inside.ret(inside.select(status.is_error, failure, INT64(0)))
        context.add_linking_libs([compiled.library])
        addresses = [builder.ptrtoint(each, INT64) for each in (function, copy)]
        return context.make_tuple(builder, own.return_type, addresses)

    return types.UniTuple(types.int64, 2)(body, arguments), emit


@intrinsic
def _raise_any(_: Any, failure: Any) -> Any:
    """Raise the exception whose record has that address, unless it is 0."""

    def emit(context: Any, builder: ir.IRBuilder, _: Any, values: Any) -> ir.Value:
        with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, values[0])):
            record = builder.inttoptr(values[0], callconv.excinfo_ptr_t)
            status = context.call_conv._get_return_status(builder, callconv.RETCODE_USEREXC, record)
            context.call_conv.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(failure), emit
