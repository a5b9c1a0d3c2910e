"""Importing the package, and compiling a kernel, leave the rest of the process as it was."""

import os
import subprocess
import sys

import pytest

# Our dependencies are imported first, as they add warning filters and variables of their own.
PROGRAM = """
import ast, copyreg, gc, importlib, logging, multiprocessing, os, pickle, pkgutil, random
import signal, sys, threading, warnings
from pathlib import Path

home = Path(importlib.util.find_spec("wassprop_gym").origin).parent
for path in [*home.rglob("*.py"), *home.with_name("envs").rglob("*.py")]:
    for node in ast.parse(path.read_text()).body:
        names = [each.name for each in node.names] if isinstance(node, ast.Import) else []
        for name in [node.module] if isinstance(node, ast.ImportFrom) else names:
            if not (getattr(node, "level", 0) or name.startswith("wassprop_gym")):
                importlib.import_module(name)

import filelock, gymnasium, matplotlib, numba, numpy as np, threadpoolctl, torch
from numba.core import event
from numba.experimental import jitclass

numba.njit(lambda: 0)()  # Numba loads its own extensions at the first compile
LIBRARIES = "builtins math copy warnings numpy numba llvmlite scipy torch gymnasium matplotlib"

def settings():
    return {
        "listeners": {kind: [*each] for kind, each in event._registered.items() if each},
        "numba": {k: v for k, v in vars(numba.config).items() if k.isupper()},
        "gc": (gc.isenabled(), gc.get_threshold(), gc.get_freeze_count(), [*gc.callbacks]),
        "warnings": [*warnings.filters],
        "environment": dict(os.environ),
        "folder": os.getcwd(),
        "imports": ([*sys.path], [*sys.meta_path]),
        "hooks": (sys.excepthook, sys.gettrace(), sys.getprofile(), sys.stdout, sys.stderr),
        "limits": (sys.getrecursionlimit(), sys.getswitchinterval()),
        "signals": [signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM)],
        "logging": (logging.root.level, [*logging.root.handlers]),
        "pickling": dict(copyreg.dispatch_table),
        "start method": multiprocessing.get_start_method(allow_none=True),
        "threads": (threading.active_count(), torch.get_num_threads()),
        "thread pools": {p["filepath"]: p["num_threads"] for p in threadpoolctl.threadpool_info()},
        "numpy": (np.geterr(), np.get_printoptions()),
        "torch": (torch.get_default_dtype(), torch.is_grad_enabled()),
        "seeds": (random.getstate(), pickle.dumps(np.random.get_state()),
                  torch.get_rng_state().tolist()),
        "matplotlib": ({*map(repr, dict.items(matplotlib.rcParams))}, [*matplotlib.colormaps]),
        "environments": {k: v for k, v in gymnasium.registry.items() if "wassprop/" not in k},
    }

def functions():
    modules = [m for n, m in sys.modules.items() if n.partition(".")[0] in LIBRARIES.split()]
    owners = [*modules, *(v for m in modules for v in vars(m).values() if type(v) is type)]
    return [(o, k, v) for o in owners for k, v in vars(o).items() if callable(v)]

def check(moment):
    changed = [name for name, value in settings().items() if value != before[name]]
    changed += [(owner, key) for owner, key, value in known if vars(owner).get(key) is not value]
    assert not changed, f"{moment} changed {changed}"

before, known = settings(), functions()
import wassprop_gym
for module in pkgutil.walk_packages(wassprop_gym.__path__, "wassprop_gym."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
check("importing")

def use_a_jitclass():
    @jitclass([("value", numba.float64)])
    class Holder:
        def __init__(self, value):
            self.value = value
    assert Holder(2.0).value == 2

use_a_jitclass()
print("theirs", file=sys.stderr)

from wassprop_gym._jit import progress
from wassprop_gym._jit.compile import entry, kernel
progress._PERIOD = 1e-6
double = kernel(lambda x: 2 * x)
assert entry(lambda x: double(x))(1.0) == 2
try:
    entry(lambda x: x.missing)(1.0)
except numba.TypingError:
    check("compiling")
    print("ours", file=sys.stderr)
use_a_jitclass()
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path_factory.mktemp("cache"))}
    environment["OMP_NUM_THREADS"] = "2"  # so that a limit of one thread would show
    command = [sys.executable, "-c", PROGRAM]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)


def test_no_setting_of_the_process_changes_and_a_jitclass_works(run):
    assert run.returncode == 0, run.stderr


def test_only_our_own_compiles_show_progress(run):
    earlier, later = run.stderr.split("theirs\n")
    assert "wassprop-gym" not in earlier
    assert later.startswith("wassprop-gym: compiling kernels")
    assert "wassprop-gym: compiled 2 functions" in later
    assert later.endswith("ours\n")
