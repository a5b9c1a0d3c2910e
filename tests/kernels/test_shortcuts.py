"""Numba's private hooks still do what `shortcuts.py` expects, and nothing else needs them."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from wassprop_gym._jit import shortcuts
from wassprop_gym._jit.compile import kernel

BROKEN = "this Numba changed a hook that shortcuts.py uses: mend it, or take it out of _RELEASES"
HOOKS = (
    "_optimize_functions _optimize_final_module _finalize_final_module _finalize_dynamic_globals "
    "_ensure_finalized finalize get_pointer_to_function enable_object_caching"
)


@pytest.mark.skipif(not shortcuts.TESTED, reason="this Numba takes the documented road")
def test_the_private_hooks_are_still_there_and_still_called():
    assert all(hasattr(shortcuts.JITCodeLibrary, name) for name in HOOKS.split()), BROKEN
    inner = kernel(lambda x, n: x * n)
    outer = shortcuts.compile_entry(lambda x: inner(x, 2) + inner(x, 3), False)
    assert shortcuts.machine_code(outer, (numba.float64,))(1.0) == 5, BROKEN
    (result,) = inner.overloads.values()
    assert isinstance(result.library, shortcuts._InnerLibrary), BROKEN


def test_only_two_files_reach_into_numba():
    private = re.compile(r"numba\.core(?! import (cgutils|event)\n)|\"_nrt\"|_wrapper\": ")
    sources = Path(shortcuts.__file__).parents[1].rglob("*.py")
    found = {path.name for path in sources if private.search(path.read_text())}
    assert found == {"lowering.py", "shortcuts.py"}


def test_structures_work_by_the_documented_road():
    command = [sys.executable, "-m", "pytest", "-q", Path(__file__).with_name("test_references.py")]
    environment = os.environ | {"WASSPROP_PLAIN_NUMBA": "1"}
    result = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout
