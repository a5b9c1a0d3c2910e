"""Import auto_LiRPA beside today's NumPy and PyTorch, and leave those as they are.

Release 0.3, the newest on PyPI, reads three names that they have dropped. It also changes settings
of the whole process when it is imported. So we load a copy of our own, under another name, with
those statements rewritten. The installed files, and a plain `import auto_LiRPA`, are not affected.
"""

import importlib
import importlib.util
import sys
import threading
import warnings
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import CodeType, ModuleType

INSTALLING = (
    "Its releases pin older versions of PyTorch, so install it without its dependencies: "
    "`pip install --no-deps auto_LiRPA==0.3 appdirs tqdm`. Or leave `enclosures` out: the built-in "
    "ones need nothing"
)
_NAME, _COPY = "auto_LiRPA", "_wassprop_auto_LiRPA"
_REWRITES = {
    "from numpy.lib.arraysetops import": "from numpy import",
    "from torch.onnx.symbolic_helper import _set_opset_version": "",
    "_set_opset_version(12)": "pass",
    "{k: n[k] for k in": "{k: getattr(n, n.kindOf(k))(k) for k in",
    f"from {_NAME}.": f"from {_COPY}.",
    "torch._C._jit_set_profiling_executor(False)": "",
    "torch._C._jit_set_profiling_mode(False)": "",
    "@torch.jit.script": "",  # only for speed, and it needs the two settings above
    "sys.setrecursionlimit(1000000)": "",
    "logging.basicConfig(": "dict(",
}
_LOCK = threading.Lock()


class _Loader(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        """Neither read nor write cached bytecode, which belongs to the original."""
        source = self.get_source(fullname) or ""
        for old, new in _REWRITES.items():
            source = source.replace(old, new)
        return compile(source, self.path, "exec", dont_inherit=True)


class _Finder:
    """Finds the copy's modules, and no others."""

    def __init__(self, origin: str) -> None:
        self._origin = origin

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        origin = self._origin if name == _COPY else None
        if name.startswith(f"{_COPY}.") and (found := PathFinder.find_spec(name, path)):
            origin = found.origin
        if origin is None:
            return None
        return importlib.util.spec_from_file_location(name, origin, loader=_Loader(name, origin))


def _import() -> ModuleType:
    if sys.modules.get(_NAME) is not None:
        return sys.modules[_NAME]  # the user has a release that loads
    spec = importlib.util.find_spec(_NAME)
    if spec is None or spec.origin is None:
        raise ImportError("it is not installed")
    finder = _Finder(spec.origin)
    sys.meta_path.insert(0, finder)
    try:
        with warnings.catch_warnings(action="ignore"):  # which also restores the filters
            return importlib.import_module(_COPY)
    finally:
        sys.meta_path.remove(finder)


def require_lirpa() -> ModuleType:
    """Import auto_LiRPA, or explain how to install it."""
    try:
        with _LOCK:
            return _import()
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f'enclosures="auto_lirpa" needs auto_LiRPA, which did not load ({error}). {INSTALLING}'
        ) from error
