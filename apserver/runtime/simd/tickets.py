"""Share tasks among threads or processes: each takes the next when it has finished its last."""

from collections.abc import Iterator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import lower_builtin, models, register_model, type_callable

from apserver.runtime.arrays import Ints


def claimed(tickets: Ints, count: int) -> Iterator[int]:
    """In a kernel, iterate over the tasks below `count` that this caller wins.

    `tickets` is one int64 that starts at 0 and that all callers share.
    """
    raise TypeError("claimed() works only in compiled code")


class _ClaimedType(types.SimpleIteratorType):
    """The numba type of `claimed`'s iterator."""

    def __init__(self) -> None:
        super().__init__("claimed", types.int64)


@register_model(_ClaimedType)
class _ClaimedModel(models.StructModel):
    """The layout of that iterator."""

    def __init__(self, manager: Any, kind: Any) -> None:
        members = [("counter", types.CPointer(types.int64)), ("count", types.int64)]
        super().__init__(manager, kind, members)


type_callable(claimed)(lambda _: lambda tickets, count: _ClaimedType())


@lower_builtin(claimed, types.int64[::1], types.int64)
def _start(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    state = cgutils.create_struct_proxy(sig.return_type)(context, builder)
    state.counter = context.make_array(sig.args[0])(context, builder, args[0]).data
    state.count = args[1]
    return state._getvalue()


@lower_builtin("iternext", _ClaimedType)
@iternext_impl(RefType.UNTRACKED)
def _next(context: Any, builder: Any, sig: Any, args: Any, result: Any) -> None:
    state = cgutils.create_struct_proxy(sig.args[0])(context, builder, value=args[0])
    task = builder.atomic_rmw("add", state.counter, state.count.type(1), "monotonic")
    result.set_valid(builder.icmp_signed("<", task, state.count))
    result.yield_(task)
