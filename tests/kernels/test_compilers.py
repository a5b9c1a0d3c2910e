"""Call trees are linked once where the check of that passes, and plain Numba serves otherwise."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from wassprop_gym._jit import compilers

PROGRAM = """
import numpy as np
from wassprop_gym._jit import compilers
from wassprop_gym._jit.compile import entry, row_kernel
total = row_kernel(lambda a: a[0] + a[1])
print(entry(lambda a: 2 * total(a))(np.array([1.0, 2.0])), compilers.links_once())
"""
CHANGES_IN_NUMBA = {
    "an import fails": "import sys; sys.modules['wassprop_gym._jit.linking'] = None",
    "a hook raises": "from wassprop_gym._jit import linking; linking._EntryLibrary._collect = None",
    "the code is wrong": (
        "from wassprop_gym._jit import linking; jit = linking.compile_inner\n"
        "linking.compile_inner = lambda f, *a, **k: jit((lambda a: 0.0) if a[1:] else f, *a, **k)"
    ),
}


def run(cache, before="", plain="0"):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(cache), "WASSPROP_PLAIN_NUMBA": plain}
    command = [sys.executable, "-c", before + PROGRAM]
    result = subprocess.run(command, env=variables, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    return result


@pytest.mark.parametrize("change", CHANGES_IN_NUMBA)
def test_a_failed_check_leads_to_plain_numba_and_says_so(tmp_path, change):
    result = run(tmp_path, CHANGES_IN_NUMBA[change])
    assert result.stdout == "6.0 False\n"
    assert "plain Numba" in result.stderr
    assert not list(tmp_path.rglob("*.checked"))


def test_a_pass_is_remembered_and_plain_numba_has_its_own_cache(tmp_path):
    assert run(tmp_path).stdout == "6.0 True\n"
    again = run(tmp_path, "from wassprop_gym._jit import compilers; del compilers._linking_works")
    assert (again.stdout, again.stderr) == ("6.0 True\n", "")
    forced = run(tmp_path, plain="1")
    assert forced.stdout == "6.0 False\n"
    assert "compiling kernels" in forced.stderr


def test_only_one_file_reaches_into_numbas_compiler():
    extensions = r" import (cgutils|event)\n|\.typing\.templates import AttributeTemplate\n"
    private = re.compile(rf"numba\.core(?!{extensions})|\"_nrt\"|no_c\w+_wrapper")
    sources = Path(compilers.__file__).parents[1].rglob("*.py")
    assert {path.name for path in sources if private.search(path.read_text())} == {"linking.py"}


def test_structures_work_on_plain_numba():
    command = [sys.executable, "-m", "pytest", "-q", Path(__file__).with_name("test_references.py")]
    environment = os.environ | {"WASSPROP_PLAIN_NUMBA": "1"}
    result = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout
