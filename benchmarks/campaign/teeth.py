"""Drop one term of one bound at a time, in a copy of the package, and see the campaign fail.

Each term of the copy asks a switch whether it is dropped, so the kernels are compiled only once.
"""

import ctypes
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

from benchmarks.campaign.terms import TERMS, Term
from benchmarks.measure import report

ROOT = Path(__file__).parents[2]
_SWITCH = """import ctypes

number = ctypes.c_int(-1)
dropped = ctypes.CFUNCTYPE(ctypes.c_int)(lambda: number.value)
"""


def source_of(term: Term, root: Path) -> Path:
    return root / "wassprop_gym" / f"{term.module}.py"


def _add_switches(names: list[str], root: Path) -> None:
    """Find all places in a module before any is changed, since they may overlap."""
    for path in {source_of(TERMS[name], root) for name in names}:
        source, edits = path.read_text(encoding="utf-8"), []
        for number, term in enumerate(map(TERMS.__getitem__, names)):
            if source_of(term, root) == path:
                before, marked, after = term.place.split("`")
                if source.count(before + marked + after) != 1:
                    raise ValueError(f"{path.name} must hold {term.place!r} once; update TERMS")
                start = source.index(before + marked + after) + len(before)
                choice = f"(({term.rest}) if _dropped() == {number} else ({marked}))"
                edits.append((start, start + len(marked), choice))
        for start, stop, choice in sorted(edits, reverse=True):
            source = source[:start] + choice + source[stop:]
        compile(source, path, "exec")  # to refuse a mark that is not an expression
        path.write_text(f"from term_switch import dropped as _dropped\n{source}", encoding="utf-8")


def _first_finding(
    switch: ctypes.c_int, dropped: int, term: Term, systems: int, seed: int
) -> str | None:
    """An error is not a finding, and neither is a system that beats the whole bound too."""
    from benchmarks.campaign.families import Trial, run_trial

    for number in range(systems):
        trial, switch.value = Trial(term.family, number, seed, term.kind, term.route), dropped
        outcome = run_trial(trial)
        if (verdict := outcome.verdict) is None:
            print(f"system {number} raised {outcome.text.splitlines()[-1]}", file=sys.stderr)
        elif verdict.findings:
            switch.value = -1
            if (intact := run_trial(trial).verdict) and not intact.findings:
                return f"system {number} of {term.family}: {verdict.findings[0]}"
    return None


def _drop_in_turn(names: list[str], systems: int, seed: int) -> bool:
    """Run inside the copy."""
    warnings.simplefilter("ignore")  # Numba says that it cannot cache a kernel with a switch.
    switch, unnoticed = __import__("term_switch").number, 0
    for number, name in enumerate(names):
        finding = _first_finding(switch, number, TERMS[name], systems, seed)
        unnoticed += finding is None
        print(f"without {name}: {finding or 'NOT NOTICED'}", flush=True)
    report("dropped terms", len(names))
    return report("dropped terms that went unnoticed", unnoticed, at_most=0)


def show_teeth(names: list[str], systems: int, seed: int) -> bool:
    """Tell whether each of these terms is noticed within so many systems."""
    with tempfile.TemporaryDirectory() as folder:
        for package in ("wassprop_gym", "benchmarks"):
            ignored = shutil.ignore_patterns("__pycache__")
            shutil.copytree(ROOT / package, Path(folder, package), ignore=ignored)
        Path(folder, "term_switch.py").write_text(_SWITCH, encoding="utf-8")
        _add_switches(names, Path(folder))
        command = [sys.executable, "-m", "benchmarks.campaign.teeth", str(systems), str(seed)]
        own = os.environ | {"PYTHONPATH": folder}
        return subprocess.run([*command, *names], cwd=folder, env=own).returncode == 0


if __name__ == "__main__":
    sys.exit(not _drop_in_turn(sys.argv[3:], int(sys.argv[1]), int(sys.argv[2])))
