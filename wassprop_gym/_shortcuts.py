"""Every use of Numba that its documentation does not promise. Each only saves time.

They are taken on the releases in `_RELEASES`, which `tests/kernels/test_shortcuts.py` has passed
on. Any other release, or `WASSPROP_PLAIN_NUMBA=1`, takes the documented road to the same results.
`python -m benchmarks.compiling` measures what they gain, in the first compile and in a step.
"""

import os
from collections.abc import Callable
from typing import Any

import numba

_RELEASES = {(0, 68)}
TESTED = (
    numba.version_info.short in _RELEASES
    and not numba.config.DISABLE_JIT
    and os.environ.get("WASSPROP_PLAIN_NUMBA", "0") == "0"
)

_SMALL_TREE = 60  # kernels below an entry, up to which LLVM's full effort costs little

if TESTED:
    import llvmlite.binding as llvm
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler
    from numba.core.typing.templates import AttributeTemplate, infer_getattr

    class _WithoutEnvironments:
        """Numba's code generator, for code that has no address at which to store an environment."""

        def __init__(self, generator: Any) -> None:
            self._generator = generator

        def __getattr__(self, name: str) -> Any:
            return getattr(self._generator, name)

        def set_env(self, name: str, environment: Any) -> None:
            pass

    class _EntryLibrary(JITCodeLibrary):
        """Links a whole call tree, and optimises it once.

        Numba would optimise and assemble every function together with all that it calls, and so
        compile a deep tree many times over.
        """

        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self._codegen._data_layout

        def _collect(self, tree: dict[Any, None], library: Any) -> None:
            for callee in library._linking_libraries:
                if callee not in tree:
                    if type(callee) is _InnerLibrary:
                        self._collect(tree, callee)
                    tree[callee] = None

        def finalize(self) -> None:
            tree: dict[Any, None] = {}
            self._collect(tree, self)
            self._linking_libraries = list(reversed(tree))  # a link drops what nobody calls yet
            super().finalize()

        def _optimize_final_module(self) -> None:
            """Most loops of a large tree are too short to gain from unrolling or vectors."""
            if len(self._linking_libraries) <= _SMALL_TREE:
                passes, builder = self._codegen._module_pass_manager(slp_vectorize=True)
            else:
                tuning = llvm.create_pipeline_tuning_options(speed_level=1)
                tuning.loop_vectorization = tuning.loop_unrolling = False
                builder = llvm.create_pass_builder(self._codegen._tm, tuning)
                passes = builder.getModulePassManager()
            passes.run(self._final_module, builder)

    class _SummingLibrary(_EntryLibrary):
        """Is optimised by itself, and assembled only inside an entry."""

        @property
        def codegen(self) -> Any:
            return _WithoutEnvironments(self._codegen)

        def _finalize_final_module(self) -> None:
            self._finalize_dynamic_globals()
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            self._ensure_finalized()
            return 0

    class _InnerLibrary(_SummingLibrary):
        """Only holds one function's LLVM code for an entry."""

        def finalize(self) -> None:
            for function in self._final_module.functions:
                if not function.is_declaration and function.linkage == llvm.Linkage.external:
                    function.linkage = "linkonce_odr"
            self._finalize_final_module()

    class _EntryCompiler(Compiler):
        library: Any = _EntryLibrary

        def compile_extra(self, function: Any) -> Any:
            self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            return super().compile_extra(function)

    class _SummingCompiler(_EntryCompiler):
        library = _SummingLibrary

    class _InnerCompiler(_EntryCompiler):
        library = _InnerLibrary


def compile_inner(function: Callable[..., Any], allocates: bool, **options: Any) -> Any:
    """Like `numba.njit`, for a function that Python never calls."""
    if not TESTED:
        return numba.njit(function, **options)
    options |= {"_nrt": allocates, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    compiler = _SummingCompiler if options.get("fastmath") else _InnerCompiler
    dispatcher = numba.njit(function, pipeline_class=compiler, **options)
    template = dispatcher.get_call_template
    # Without this, each constant argument gets a specialisation of its own.
    dispatcher.get_call_template = lambda arguments, keywords: template(
        tuple(map(numba.types.unliteral, arguments)), keywords
    )
    return dispatcher


def compile_entry(function: Callable[..., Any], allocates: bool, **options: Any) -> Any:
    """Like `numba.njit`, without reference counts unless the function allocates."""
    if TESTED:
        options |= {"_nrt": allocates, "no_cfunc_wrapper": True, "pipeline_class": _EntryCompiler}
    return numba.njit(function, **options)


def machine_code(dispatcher: Any, types: tuple[Any, ...]) -> Any:
    """Compile for these types, and return a function that need not look up its arguments' types."""
    code = dispatcher.compile(types)
    return code if TESTED else dispatcher


def read_fields_in_place(reference: type, read: Callable[..., Any]) -> None:
    """Type and emit a structure's fields directly: `overload_attribute` compiles a kernel each."""

    @infer_getattr
    class Fields(AttributeTemplate):
        key = reference

        def generic_resolve(self, kind: Any, name: str) -> Any:
            return kind.fields[name][0] if name in kind.fields else None

    numba.extending.lower_getattr_generic(reference)(read)
