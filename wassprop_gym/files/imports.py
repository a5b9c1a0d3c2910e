"""Import the function that a scenario names. Nothing else in this package runs a file's code."""

import contextlib
import importlib
import importlib.util
import operator
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any


def _run_file(path: Path) -> ModuleType:
    """Run a file afresh under a name of its own, so that two files called model.py never mix."""
    spec = importlib.util.spec_from_file_location(f"_wassprop_scenario_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@contextlib.contextmanager
def imported(reference: str, folder: Path) -> Iterator[Callable[..., Any]]:
    """Yield the function "file.py:name" or "package.module:name", looked up in `folder`."""
    source, _, name = reference.rpartition(":")
    if not source or not name:
        raise ValueError(f'function must look like "model.py:f", got {reference!r}')
    is_file = source.endswith(".py")
    search = str((folder / source).resolve().parent if is_file else folder.resolve())
    sys.path.insert(0, search)
    try:
        try:
            module = _run_file(folder / source) if is_file else importlib.import_module(source)
            function = operator.attrgetter(name)(module)
        except (Exception, SystemExit) as error:
            raise ValueError(
                f"cannot import {reference!r}: {type(error).__name__}: {error}"
            ) from error
        yield function
    finally:
        sys.path.remove(search)
