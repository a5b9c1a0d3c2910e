"""Halve the first compile, by turning inner kernels into machine code only inside their callers.

Numba optimises and assembles every function on its own, together with all that it calls, so a deep
call tree is compiled many times over. The hooks that avoid this are not public: they are used on
the Numba releases that they were tested with, and other releases take the ordinary, slower road to
the same results.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_TESTED = {(0, 68)}


class _WithoutEnvironments:
    """Numba's code generator, for code that has no address at which to store an environment."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _LinkOnlyLibrary(JITCodeLibrary):
    """Holds a function's LLVM code for its callers, and never assembles it."""

    @property
    def codegen(self) -> Any:
        return _WithoutEnvironments(self._codegen)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _LinkOnlyCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _LinkOnlyLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


def compile_for_linking(function: Callable[..., Any], **options: Any) -> Any:
    """Like `numba.njit`, for a function that Python never calls."""
    if numba.version_info.short not in _TESTED or numba.config.DISABLE_JIT:
        return numba.njit(function, **options)
    dispatcher = numba.njit(function, pipeline_class=_LinkOnlyCompiler, **options)
    template = dispatcher.get_call_template
    # Without this, each constant argument gets a specialisation of its own.
    dispatcher.get_call_template = lambda arguments, keywords: template(
        tuple(map(numba.types.unliteral, arguments)), keywords
    )
    return dispatcher
