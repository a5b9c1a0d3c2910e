"""Keep each entry kernel's machine code in a folder that is named after its fingerprint."""

import functools
import shutil
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.extending import typeof_impl

from wassprop_gym._jit.compilers import compile_entry, compile_inner, links_once, machine_code
from wassprop_gym._jit.fingerprint import fingerprint
from wassprop_gym._jit.folders import cache_root
from wassprop_gym._jit.progress import with_progress


def _housed(function: Any, folder: Path) -> FunctionType:
    """Return the function as if it were defined in an empty file inside `folder`.

    Numba files its cache by the source's place and age, and the fingerprint has replaced both.
    """
    folder.mkdir(exist_ok=True)
    if not (source := folder / "entry.py").exists():
        source.touch()
    code = function.__code__.replace(co_filename=str(source), co_firstlineno=1)
    return FunctionType(
        code, function.__globals__, None, function.__defaults__, function.__closure__
    )


class Kernel:
    """A function that kernels call. Numba first sees it when one of them is compiled."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        self.py_func, self.targetoptions = function, options
        self.__doc__, self.__name__ = function.__doc__, function.__name__

    @functools.cached_property
    def callee(self) -> Any:
        return compile_inner(self.py_func, **self.targetoptions)


@typeof_impl.register(Kernel)
def _type_of_kernel(kernel: Kernel, context: Any) -> Any:
    return typeof_impl(kernel.callee, context)


class Entry(Kernel):
    """A kernel that Python calls. It is compiled or loaded on first use, and rebuilt if damaged."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        super().__init__(function, options)
        self._dispatcher: Any = None

    @functools.cached_property
    def folder(self) -> Path | None:
        root = cache_root()
        return None if root is None else root / fingerprint((self, links_once()))

    def _open(self) -> Any:
        dispatcher = self._new_dispatcher()
        # A call with new types comes this way too.
        dispatcher.compile = with_progress(dispatcher.compile)
        return dispatcher

    def _new_dispatcher(self) -> Any:
        if self.folder is None:
            return compile_entry(self.py_func, **self.targetoptions)
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(self.folder)
        try:
            housed = _housed(self.py_func, self.folder)
            return compile_entry(housed, cache=True, **self.targetoptions)
        finally:
            numba.config.CACHE_DIR = previous

    def _alone(self) -> AbstractContextManager[Any]:
        """Let one process compile while the others wait for its result."""
        if self.folder is None or any(self.folder.glob("*/*.nbc")):
            return nullcontext()
        from filelock import FileLock

        return FileLock(self.folder.with_suffix(".lock"))

    def bind(self, *arguments: Any) -> Any:
        """Return the machine code for the types of these arguments."""
        types = tuple(map(numba.typeof, arguments))
        with self._alone():
            self._dispatcher = self._dispatcher or self._open()
            try:
                return machine_code(self._dispatcher, types)
            except numba.errors.NumbaError:
                raise
            except Exception:  # a damaged file can make its reader raise anything
                if self.folder is None:
                    raise
                shutil.rmtree(self.folder, ignore_errors=True)
                self._dispatcher = self._open()
                return machine_code(self._dispatcher, types)

    def __call__(self, *arguments: Any) -> Any:
        if self._dispatcher is not None:
            try:
                return self._dispatcher(*arguments)
            except Exception:  # new types may have led to a damaged file; any other error recurs
                pass
        self.bind(*arguments)
        return self._dispatcher(*arguments)
