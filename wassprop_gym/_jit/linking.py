"""Link a whole call tree into its entry, and optimise and assemble it once.

Numba does that for every function together with all that it calls, and so compiles a deep tree many
times over. Typing and lowering stay Numba's. This file relies on private interfaces, so
`compilers.py` imports it only to check it, and does without it if the check fails.
"""

from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_SMALL_TREE = 60  # functions below an entry, up to which LLVM's full effort costs little
_LARGE = 100  # instructions, from which a copy in the caller costs more to compile than it gains


class _WithoutEnvironments:
    """Numba's code generator, for code that has no address at which to store an environment."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _EntryLibrary(JITCodeLibrary):
    """Links the functions below it, and optimises them together."""

    long_loops = True

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _collect(self, tree: dict[Any, None], library: Any) -> None:
        for callee in library._linking_libraries:
            if callee not in tree:
                if type(callee) is _InnerLibrary:
                    self._collect(tree, callee)
                tree[callee] = None

    def finalize(self) -> None:
        """Link in pairs, as each link reads all of its target."""
        tree: dict[Any, None] = {}
        self._collect(tree, self)
        self._size, module = len(tree), self._final_module
        self._own = {each.name for each in module.functions if not each.is_declaration}
        ours = [each._final_module.clone() for each in tree if isinstance(each, _SummingLibrary)]
        while len(ours) > 1:
            for first, second in zip(ours[::2], ours[1::2], strict=False):
                first.link_in(second)
            ours = ours[::2]
        for linked in ours:
            module.link_in(linked)
        others = [each for each in tree if not isinstance(each, _SummingLibrary)]
        self._linking_libraries = others[::-1]  # a link drops what nobody calls yet
        super().finalize()

    def _optimize_final_module(self) -> None:
        """Most loops of a large tree are too short to gain from unrolling or vectors."""
        for function in self._final_module.functions:
            if not (function.is_declaration or function.name in self._own):
                function.linkage = "internal"
        small = self._size <= _SMALL_TREE
        tuning = llvm.create_pipeline_tuning_options(speed_level=3 if small else 1)
        tuning.loop_vectorization = tuning.slp_vectorization = small
        tuning.loop_unrolling = tuning.loop_interleaving = small and self.long_loops
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _SummingLibrary(_EntryLibrary):
    """Is optimised by itself, and assembled only inside an entry."""

    @property
    def codegen(self) -> Any:
        return _WithoutEnvironments(self._codegen)

    def _finalize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "weak_odr"
                size = sum(1 for block in function.blocks for _ in block.instructions)
                if size > _LARGE and b"alwaysinline" not in b" ".join(function.attributes):
                    function.add_function_attribute("noinline")
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _RowLibrary(_SummingLibrary):
    long_loops = False

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.blocks:  # wider vectors leave most of a short loop to its tail
                set.add(function.attributes, '"prefer-vector-width"="256"')
        super().add_ir_module(module)


class _InnerLibrary(_SummingLibrary):
    """Holds one function's LLVM code for an entry, without the functions that it calls."""

    def finalize(self) -> None:
        """Simplify the function here, once, instead of in every entry that reaches it."""
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        for function in self._final_module.functions:
            if not function.is_declaration:
                builder = llvm.create_pass_builder(self._codegen._tm, tuning)
                builder.getFunctionPassManager().run(function, builder)
        self._finalize_final_module()


def _jit(function: Callable[..., Any], library: Any, allocates: bool, **options: Any) -> Any:
    class Pipeline(Compiler):
        def compile_extra(self, function: Any) -> Any:
            self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            return super().compile_extra(function)

    options |= {"_nrt": allocates, "no_cfunc_wrapper": True, "pipeline_class": Pipeline}
    return numba.njit(function, **options)


def compile_inner(
    function: Callable[..., Any], allocates: bool, short: bool = False, **options: Any
) -> Any:
    """Like `numba.njit`, for a function that Python never calls. Its loops may be `short`."""
    sums = options.get("fastmath")
    library = _RowLibrary if short else _SummingLibrary if sums else _InnerLibrary
    dispatcher = _jit(function, library, allocates, no_cpython_wrapper=True, **options)
    template = dispatcher.get_call_template
    # Without this, each constant argument gets a specialisation of its own.
    dispatcher.get_call_template = lambda arguments, keywords: template(
        tuple(map(numba.types.unliteral, arguments)), keywords
    )
    return dispatcher


def compile_entry(function: Callable[..., Any], allocates: bool, **options: Any) -> Any:
    """Like `numba.njit`, without reference counts unless the function allocates."""
    return _jit(function, _EntryLibrary, allocates, **options)
