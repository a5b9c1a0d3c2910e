"""With `lowering.py`, every use of Numba that it does not document. Each only saves time.

They are taken on the releases in `_RELEASES`, which `tests/kernels/test_shortcuts.py` has passed
on. Any other release, or `WASSPROP_PLAIN_NUMBA=1`, takes the documented road to the same results.
`python -m benchmarks.compiling` measures what they gain, in the first compile and in a step.
"""

import functools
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
_SPECIAL_NAMES = {"hasattr", "isinstance", "literal_unroll", "literally"}
_IDLE_PASSES = {
    *("WithLifting", "InlineClosureLikes", "MakeFunctionToJitFunction", "InlineInlinables"),
    *("FindLiterallyCalls", "LiteralUnroll", "LiteralPropagationSubPipelinePass"),
    *("NopythonRewrites", "IRLegalization"),
}

if TESTED:
    import llvmlite.binding as llvm
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler
    from numba.core.compiler_machinery import register_pass
    from numba.core.typed_passes import NativeLowering, NopythonTypeInference
    from numba.core.typing.templates import AttributeTemplate, infer_getattr

    from wassprop_gym._jit.lowering import ShortLower, is_plain_choice

    class _Remembering:
        """Numba's typing context, which is asked the same few questions many thousand times."""

        def __init__(self, context: Any) -> None:
            self._context, self._answers = context, dict[Any, Any]()

        def __getattr__(self, name: str) -> Any:
            return getattr(self._context, name)

        def _recall(self, question: str, *arguments: Any) -> Any:
            key = question, repr(arguments[-1]), *arguments[:-1], type(arguments[-1])
            if self._answers.get(key) is None:
                self._answers[key] = getattr(self._context, question)(*arguments)
            return self._answers[key]

        def resolve_static_getitem(self, value: Any, index: Any) -> Any:
            return self._recall("resolve_static_getitem", value, index)

        def resolve_setitem(self, target: Any, index: Any, value: Any) -> Any:
            return self._recall("resolve_setitem", target, index, value)

        def resolve_function_type(self, callee: Any, kinds: Any, keywords: Any) -> Any:
            """An overload's code depends on its last caller's flags, so it is asked anew."""
            function, context = getattr(callee, "typing_key", callee), self._context
            if not keywords and is_plain_choice(function, kinds):
                kinds = [*map(numba.types.unliteral, kinds)]
                return context.unify_types(*kinds)(*kinds)
            plain = isinstance(function, str) or getattr(function, "__module__", "") == "_operator"
            plain = plain or isinstance(callee, numba.types.Dispatcher)
            if keywords or not (plain or function in (abs, bool, len, range, slice)):
                return context.resolve_function_type(callee, kinds, keywords)
            if self._answers.get(key := (callee, *kinds)) is None:
                self._answers[key] = context.resolve_function_type(callee, kinds, keywords)
            return self._answers[key]

    _remembering = functools.cache(_Remembering)

    @register_pass(mutates_CFG=True, analysis_only=False)
    class _ShortTyping(NopythonTypeInference):
        _name = "wassprop_typing"

        def run_pass(self, state: Any) -> Any:
            context, state.typingctx = state.typingctx, _remembering(state.typingctx)
            try:
                return super().run_pass(state)
            finally:
                state.typingctx = context

    @register_pass(mutates_CFG=True, analysis_only=False)
    class _ShortLowering(NativeLowering):
        _name, lowering_class = "wassprop_lowering", ShortLower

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

        interleaves = True

        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self._codegen._data_layout

        def _collect(self, tree: dict[Any, None], library: Any) -> None:
            for callee in library._linking_libraries:
                if callee not in tree:
                    if type(callee) is _InnerLibrary:
                        self._collect(tree, callee)
                    tree[callee] = None

        def finalize(self) -> None:
            """Link in pairs, as each link reads all of its target; then hide what was linked."""
            tree: dict[Any, None] = {}
            self._collect(tree, self)
            self._size, module = len(tree), self._final_module
            self._own = {each.name for each in module.functions if not each.is_declaration}
            ours = [
                each._final_module.clone() for each in tree if isinstance(each, _SummingLibrary)
            ]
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
            for function in self._final_module.functions:
                if not (function.is_declaration or function.name in self._own):
                    function.linkage = "internal"
            builder = llvm.create_pass_builder(self._codegen._tm, self._tuning())
            builder.getModulePassManager().run(self._final_module, builder)

        def _tuning(self) -> Any:
            """Most loops of a large tree are too short to gain from unrolling or vectors."""
            small = self._size <= _SMALL_TREE
            tuning = llvm.create_pipeline_tuning_options(speed_level=3 if small else 1)
            tuning.loop_vectorization = tuning.slp_vectorization = small
            tuning.loop_unrolling = tuning.loop_interleaving = small and self.interleaves
            return tuning

    class _SummingLibrary(_EntryLibrary):
        """Is optimised by itself, and assembled only inside an entry."""

        @property
        def codegen(self) -> Any:
            return _WithoutEnvironments(self._codegen)

        def _finalize_final_module(self) -> None:
            for function in self._final_module.functions:
                if not function.is_declaration and function.linkage == llvm.Linkage.external:
                    function.linkage = "weak_odr"
            self._finalize_dynamic_globals()
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            self._ensure_finalized()
            return 0

    class _InnerLibrary(_SummingLibrary):
        """Only holds one function's LLVM code for an entry."""

        def finalize(self) -> None:
            self._finalize_final_module()

    class _EntryCompiler(Compiler):
        library: Any = _EntryLibrary

        def compile_extra(self, function: Any) -> Any:
            self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            return super().compile_extra(function)

        def define_pipelines(self) -> Any:
            """A kernel that allocates nothing and defines no function needs few of the passes."""
            (pipeline,), code = super().define_pipelines(), self.state.func_id.code
            nests = any(isinstance(constant, type(code)) for constant in code.co_consts)
            special = code.co_exceptiontable or not _SPECIAL_NAMES.isdisjoint(code.co_names)
            if not (self.state.flags.nrt or nests or special):
                shorter = {NopythonTypeInference: _ShortTyping, NativeLowering: _ShortLowering}
                needed = [each for each in pipeline.passes if each[0].__name__ not in _IDLE_PASSES]
                pipeline.passes = [(shorter.get(kind, kind), title) for kind, title in needed]
                pipeline.finalize()
            return [pipeline]

    class _RowLibrary(_SummingLibrary):
        interleaves = False

    class _RowCompiler(_EntryCompiler):
        library = _RowLibrary

    class _SummingCompiler(_EntryCompiler):
        library = _SummingLibrary

    class _InnerCompiler(_EntryCompiler):
        library = _InnerLibrary


def compile_inner(
    function: Callable[..., Any], allocates: bool, short: bool = False, **options: Any
) -> Any:
    """Like `numba.njit`, for a function that Python never calls. Its loops may be `short`."""
    if not TESTED:
        return numba.njit(function, **options)
    options |= {"_nrt": allocates, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    compiler = (
        _RowCompiler if short else _SummingCompiler if options.get("fastmath") else _InnerCompiler
    )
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
