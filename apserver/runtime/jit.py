"""The decorators that compile Python with numba."""

import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from llvmlite.binding import Linkage, ModulePassManager
from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from apserver.runtime.kernel_cache import KernelCache
from apserver.runtime.process import collector_paused

F = TypeVar("F", bound=Callable[..., Any])

# Division by zero gives inf or NaN, which the caller reports, instead of a test in every loop.
_COMMON = {"error_model": "numpy", "no_cfunc_wrapper": True}

# An int64 that is neither a literal nor narrower: each of those would compile its callee again.
as_int: Callable[[Any], int] = numba.int64

_compiling = event.TimingListener()
event.register("numba:compiler_lock", _compiling)


def running_time() -> float:
    """Return the seconds on a clock that stands still while kernels are compiled or loaded."""
    return time.perf_counter() - (float(_compiling.duration) if _compiling.done else 0.0)


class _OptimisedOnce(JITCodeLibrary):
    """A kernel's code. numba would optimise each function, and then the whole twice."""

    def _optimize_functions(self, module: Any) -> None:
        """Tidy numba's wordy code once, before each of its callers gets a copy."""
        passes = ModulePassManager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        # A function that is private to the kernel need not be passed the arguments that it ignores.
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal
        # The hot loops are written in vectors already, so the higher levels only take longer.
        passes, builder = self._codegen._module_pass_manager(
            opt=1, loop_vectorize=False, slp_vectorize=False
        )
        passes.run(self._final_module, builder)


class _LinkedOnly(_OptimisedOnce):
    """A helper's code. It is optimised and made machine code only as a part of its kernels."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None)


class _NeverInlined(_LinkedOnly):
    """A helper's code that LLVM does not inline, and so does not optimise again."""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.name.startswith("_ZN") and not function.is_declaration:
                function.attributes.add("noinline")
        super().add_ir_module(module)


class _KernelCompiler(Compiler):
    """The compiler of a kernel."""

    library: type[JITCodeLibrary] = _OptimisedOnce

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        with collector_paused():
            return super().compile_extra(function)


class _InnerCompiler(_KernelCompiler):
    """The compiler of a function in a hot loop."""

    library = _LinkedOnly


class _HelperCompiler(_KernelCompiler):
    """The compiler of a helper."""

    library = _NeverInlined


_HELPER = {**_COMMON, "no_cpython_wrapper": True}


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    return cast(F, cached_as(function, function))


def cached_as(source: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    """Compile a kernel, whose entries in the cache go by the name and the module of `source`."""
    decorate = numba.njit(nogil=True, pipeline_class=_KernelCompiler, **_COMMON, **options)
    dispatcher = decorate(function)
    dispatcher._cache = KernelCache(source)
    return dispatcher


def helper(function: F) -> F:
    """Compile a function that only compiled code calls, and that may allocate arrays."""
    return cast(F, numba.njit(_nrt=True, pipeline_class=_HelperCompiler, **_HELPER)(function))


def inner(function: F) -> F:
    """Like `helper`, for hot loops: no reference counting, so it cannot allocate or keep arrays."""
    return cast(F, numba.njit(_nrt=False, pipeline_class=_InnerCompiler, **_HELPER)(function))
