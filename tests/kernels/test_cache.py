"""The kernel cache never serves stale machine code, and mends itself."""

import os
import subprocess
import sys

import pytest

IMPORTS = {
    "from shapes.inner import scale": "scale",
    "from shapes import inner": "inner.scale",
    "import shapes.inner": "shapes.inner.scale",
    "from .inner import scale as other": "other",
}
INNER = """
from wassprop_gym._jit.compile import kernel
FACTOR = {}
@kernel
def scale(x):
    return FACTOR * x
"""


@pytest.fixture
def run(tmp_path):
    (package := tmp_path / "shapes").mkdir()
    for index, (statement, name) in enumerate(IMPORTS.items()):
        (package / f"outer{index}.py").write_text(
            f"from wassprop_gym._jit.compile import entry\n{statement}\n"
            f"@entry\ndef call(x):\n    return {name}(x)\n"
        )
    program = "; ".join(
        f"import shapes.outer{index} as m; print(m.call(1.0))" for index in range(len(IMPORTS))
    )

    def run(factor):
        (package / "inner.py").write_text(INNER.format(factor))
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", program]
        output = subprocess.check_output(command, cwd=tmp_path, env=environment)
        return set(map(float, output.split()))

    return run


def test_an_edited_callee_is_compiled_again_however_it_is_imported(run, tmp_path):
    assert run(2) == {2}
    files = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}
    assert run(2) == {2}
    assert files == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}
    assert run(3) == {3}


def test_emptied_and_cut_off_files_are_rebuilt(run, tmp_path):
    run(2)
    codes, indices = (sorted(tmp_path.rglob(f"*.{suffix}")) for suffix in ("nbc", "nbi"))
    for path, share in zip([*codes[:2], *indices[2:]], (0, 0.5, 0, 0.5), strict=True):
        path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert run(2) == {2}
    assert all(path.stat().st_size for path in tmp_path.rglob("*.nb?"))
