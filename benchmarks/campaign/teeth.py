"""Drop one term of one bound at a time, in a copy of the package, and see the campaign fail."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.campaign.cases import draw_case
from benchmarks.campaign.verdicts import attack
from benchmarks.measure import report

ROOT = Path(__file__).parents[2]


class Tooth(NamedTuple):
    """Replace `old` with `new` in a module, and attack the cases that rest on it."""

    module: str
    old: str
    new: str
    route: str
    kind: str | None = None

    def path(self, root: Path) -> Path:
        return root / "wassprop_gym" / f"{self.module}.py"


# fmt: off
TEETH = {
    "quantized-noise": Tooth(
        "methods/quantized/step", '["noise"] = noise.radius', '["noise"] = 0.0', "quantized"),
    "quantized-compression": Tooth(
        "methods/quantized/step", '["compression"] = kept.error', '["compression"] = 0.0',
        "quantized"),
    "quantized-quantization": Tooth(
        "methods/quantized/step", "distance = radius + cells.error", "distance = radius",
        "quantized"),
    "quantized-radius": Tooth(
        "methods/quantized/step", "distance = radius + cells.error", "distance = cells.error",
        "quantized"),
    "quantized-jumps": Tooth(
        "methods/quantized/step", '"jumps": total - smooth', '"jumps": 0.0', "quantized",
        "switching"),
    "quantized-escape": Tooth(
        "methods/quantized/step", "escaped += max_hazard", "escaped += 0 * max_hazard",
        "quantized"),
    "cap-moment": Tooth(
        "methods/moments", "math.hypot(reach, spread) + noise.radius", "spread + noise.radius",
        "auto", "switching"),
    "cap-noise": Tooth(
        "methods/moments", "math.hypot(reach, spread) + noise.radius",
        "math.hypot(reach, spread)", "auto", "switching"),
    "risk-sum": Tooth("certificates/findings", "np.cumsum(step_risks)", "step_risks", "linearized"),
    "reach-risk": Tooth("certificates/findings", "arrivals - risks", "arrivals", "linearized"),
    "grid-budget": Tooth(
        "methods/grid/worst_case", "extra + price * self._budget", "extra", "grid"),
    "grid-noise": Tooth(
        "methods/grid/recursion", "WorstCase(system.noise,",
        "WorstCase(AmbiguityBall(system.noise.center, 0),", "grid"),
    "linearized-gain": Tooth(
        "methods/linearized/step", 'radius = gain * balls.heads[source]["radius"]',
        'radius = min(gain, 1.0) * balls.heads[source]["radius"]', "linearized"),
    "linearized-remainder": Tooth(
        "methods/linearized/step", "work.errors[0, i] += weight *", "work.errors[0, i] += 0 *",
        "linearized", "smooth"),
    "linearized-merge": Tooth(
        "methods/linearized/step", "radius += math.sqrt(merging) +", "radius +=", "linearized"),
    "linearized-noise": Tooth(
        "methods/linearized/step", ' + noise.heads[0]["radius"] + rounding', " + rounding",
        "linearized"),
    "linearized-slopes": Tooth(
        "methods/linearized/step", "rest += (hull[1, i, j] - hull[0, i, j]) / 2", "rest += 0.0",
        "linearized", "saturated"),
    "shape-noise": Tooth(
        "methods/linearized/step", " + noise.shapes[0, i, j] * (total / added)", "", "linearized"),
    "probability-budget": Tooth(
        "bounds/dual", "tied = 1 / power, 0.0", "tied = 0.0, 0.0", "linearized", "affine"),
    "probability-center": Tooth(
        "bounds/dual", "bound += weight * value", "bound += 0.0", "linearized", "affine"),
    "monitor-lost": Tooth(
        "runtime/observation", 'min(balls.heads[env]["escaped"] + outside, 1.0)', "0.0",
        "open_loop", "affine"),
}
# fmt: on


def _first_finding(tooth: Tooth, root: Path, systems: int, seed: int) -> str | None:
    """Run the campaign on the copy in `root` without the term.

    An error is not a finding, and neither is a system that beats the whole bound too.
    """
    path = tooth.path(root)
    source, times = path.read_text(encoding="utf-8"), path.stat()
    if source.count(tooth.old) != 1:
        raise ValueError(f"{tooth.module} must hold {tooth.old!r} once; bring TEETH up to date")
    command = [sys.executable, "-m", "benchmarks.campaign", "--stop", "--route", tooth.route]
    command += ["--systems", str(systems), "--seed", str(seed)]
    command += ["--kind", tooth.kind] if tooth.kind else []
    own = {"PYTHONPATH": str(root), "PYTHONDONTWRITEBYTECODE": "1", "NUMBA_CACHE_DIR": str(root)}
    path.write_text(source.replace(tooth.old, tooth.new), encoding="utf-8")
    result = subprocess.run(command, cwd=root, env=os.environ | own, capture_output=True, text=True)
    path.write_text(source, encoding="utf-8")
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))  # the kernels' cache goes by it
    finding = re.search(r"^BEATEN in system (\d+): [^(]*", result.stdout, re.MULTILINE)
    if finding is None:
        print(result.stderr, end="", file=sys.stderr)
        return None
    rng = np.random.default_rng([seed, int(finding[1])])
    intact = attack(draw_case(rng, tooth.kind, tooth.route), rng)
    return None if intact.findings else finding[0]


def show_teeth(names: list[str], systems: int, seed: int) -> bool:
    """Tell whether each of these terms is noticed within so many systems."""
    unnoticed = 0
    with tempfile.TemporaryDirectory() as folder:
        for package in ("wassprop_gym", "benchmarks", "tests"):
            ignored = shutil.ignore_patterns("__pycache__")
            shutil.copytree(ROOT / package, Path(folder, package), ignore=ignored)
        for name in names:
            finding = _first_finding(TEETH[name], Path(folder), systems, seed)
            unnoticed += finding is None
            print(f"without {name}: {finding or 'NOT NOTICED'}", flush=True)
    return report("dropped terms that went unnoticed", unnoticed, at_most=0)
