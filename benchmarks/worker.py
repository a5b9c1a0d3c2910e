"""Run this checkout's workloads on the `wassprop_gym` that the interpreter has installed.

`benchmarks.versions` starts it. Each line of input names a workload, and each line of output holds
the result of one round of it.
"""

import importlib.util
import json
import pkgutil
import sys
from pathlib import Path
from typing import Any


def _import_benchmarks() -> None:
    """Import this folder alone: its parent on the path would hide the installed version."""
    spec = importlib.util.spec_from_file_location(
        "benchmarks", Path(__file__).with_name("__init__.py")
    )
    assert spec is not None
    sys.modules["benchmarks"] = importlib.util.module_from_spec(spec)


def main() -> None:
    _import_benchmarks()
    answers, sys.stdout = sys.stdout, sys.stderr
    rounds: dict[str, Any] = {}
    for line in sys.stdin:
        name = line.strip()
        if name not in rounds:
            rounds[name] = pkgutil.resolve_name(name)()
        print(json.dumps(rounds[name]()), file=answers, flush=True)


if __name__ == "__main__":
    main()
