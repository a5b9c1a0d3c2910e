"""Regenerate the table and the figure of Adams, Figueiredo and Laurenti.

Run `python -m benchmarks.paper [PICTURE]`. Each cell gives the radius at step 20: the paper's, ours
by `quantized` and by `auto`, and a lower bound on the distance that the best adversary reaches from
the centre of `auto`. The paper's network is another one, and its column for the spiral may be for
either of two systems, so it is compared with neither. `--network` gives only the network's radii by
`auto`, and `--spiral` only the spiral of the authors' code.
"""

import functools
import itertools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import wassprop_gym as wp
from benchmarks.measure import report
from benchmarks.oracles import adversaries
from benchmarks.paper_figure import draw
from wassprop_gym import envs

STEPS = 20
SYSTEMS: dict[str, Callable[..., envs.Benchmark]] = {
    "tank": envs.quadruple_tank,
    "spiral": envs.double_spiral,
    "network": envs.nn_pendulum,
}
USUAL_RADIUS = {"tank": 0.01, "spiral": 0.01, "network": 0.001}
SIZES = list(itertools.product((10, 100, 1000), (1, 5, 10)))
RADII = list(itertools.product((0.001, 0.01, 0.1), (0.001, 0.01, 0.1)))
PAPER_BY_SIZE = {
    "tank": (0.524, 0.437, 0.400, 0.456, 0.393, 0.354, 0.418, 0.369, 0.325),
    "spiral": (np.nan,) * 9,
    "network": (0.554, 0.492, 0.447, 0.466, 0.423, 0.391, 0.424, 0.392, 0.355),
}
PAPER_BY_RADII = {
    "tank": (0.358, 0.393, 0.748, 0.358, 0.393, 0.748, 0.358, 0.394, 0.748),
    "spiral": (np.nan,) * 9,
    "network": (0.423, 0.610, 2.488, 0.433, 0.620, 2.497, 0.531, 0.718, 2.596),
}


class Cell(NamedTuple):
    paper: float
    quantized: float
    auto: float
    adversary: float


@functools.cache
def last_states(name: str, radii: tuple[float, float]) -> list[np.ndarray]:
    """Simulate each adversary, and keep the runs in which no state left the domain."""
    benchmark = SYSTEMS[name](*radii)
    system, dim = benchmark.system, benchmark.system.state_dim
    rivals = [
        adversaries.shift(np.eye(dim)[0]),
        adversaries.shift(np.ones(dim)),
        adversaries.toward(np.zeros(dim)),
        lambda points, rng: adversaries.unit(points),
        adversaries.cross(np.eye(dim)[0], 0, radii[1]),
    ]
    runs = (adversaries.simulate(system, benchmark.initial, STEPS, r, size=4000) for r in rivals)
    return [states[-1].copy() for states, alive in runs if alive.all()]


def least_distance(states: np.ndarray, center: wp.GaussianMixture) -> float:
    """Take the better of two lower bounds, each less its sampling error."""
    error = 3 * np.sqrt(states.var(axis=0).max() / len(states))
    by_means = np.linalg.norm(states.mean(axis=0) - center.mean) - error
    return max(float(by_means), adversaries.least_distance(states, center))


def measure(name: str, paper: float, radii: tuple[float, float], size: tuple[int, int]) -> Cell:
    benchmark = SYSTEMS[name](*radii)
    options: dict[str, Any] = {"locations": size[0], "components": size[1]}
    quantized, auto = (
        wp.propagate(benchmark.system, benchmark.initial, STEPS, method=method, **options)[-1]
        for method in ("quantized", "auto")
    )
    reached = max(least_distance(states, auto.center) for states in last_states(name, radii))
    return Cell(paper, quantized.radius, auto.radius, reached)


def print_table(heads: tuple[str, str], keys: list, columns: dict[str, list[Cell]]) -> None:
    fields = "".join(f"{field:>10}" for field in Cell._fields)
    print("\n" + " " * 22 + "".join(f" |{name:^40}" for name in columns))
    print(f"{heads[0]:>11}{heads[1]:>11}" + f" |{fields}" * len(columns))
    for key, *cells in zip(keys, *columns.values(), strict=True):
        row = "".join(" |" + "".join(f"{value:>10.3f}" for value in cell) for cell in cells)
        print(f"{key[0]:>11g}{key[1]:>11g}{row}", flush=True)


def network_only() -> bool:
    """Compare only `auto` on the network, which takes half a minute."""
    met = []
    for paper, radii in zip(PAPER_BY_RADII["network"], RADII, strict=True):
        benchmark = envs.nn_pendulum(*radii)
        radius = wp.propagate(benchmark.system, benchmark.initial, STEPS)[-1].radius
        target = 0.08 if radii == RADII[0] else paper
        met.append(report(f"network: auto, with the radii {radii}", radius, at_most=target))
    return all(met)


def authors_spiral() -> bool:
    """The adversary carries the mass nearest to the switching line across it, from the right."""
    spiral = envs.authors_spiral()
    system, start = spiral.system, spiral.initial
    cross = adversaries.cross([1.0, 0.0], 0, start.radius)
    states = adversaries.simulate(system, start, STEPS, cross, size=100_000)[0][-1]
    ball = wp.propagate(system, start, STEPS)[-1]
    reached = least_distance(states, ball.center)
    report("authors' spiral: share that an adversary takes to the left", (states[:, 0] < 0).mean())
    left = wp.ReachAvoid(wp.HalfSpace([1, 0], 0))
    report("authors' spiral: our bound on that share", wp.certify(system, start, left, STEPS).risk)
    report("authors' spiral: adversary", reached)
    return report("authors' spiral: auto", ball.radius, at_least=reached, at_most=1.5)


def main(picture: Path) -> bool:
    by_size = {
        name: [
            measure(name, paper, (radius, radius), size)
            for paper, size in zip(PAPER_BY_SIZE[name], SIZES, strict=True)
        ]
        for name, radius in USUAL_RADIUS.items()
    }
    print_table(("locations", "components"), SIZES, by_size)
    by_radii = {
        name: [
            measure(name, paper, radii, (100, 10))
            for paper, radii in zip(PAPER_BY_RADII[name], RADII, strict=True)
        ]
        for name in SYSTEMS
    }
    print_table(("initial", "noise"), RADII, by_radii)
    print()

    usual, tank = SIZES.index((100, 10)), by_size["tank"]
    cells = [cell for half in (by_size, by_radii) for column in half.values() for cell in column]
    met = [
        report(f"{name}: auto", by_size[name][usual].auto, at_most=target)
        for name, target in (("tank", 0.06), ("spiral", 0.08), ("network", 0.08))
    ]
    for name in ("tank", "network"):
        ratio = max(cell.auto / cell.paper for cell in by_radii[name])
        met.append(report(f"{name}: auto / paper, worst cell by radii", ratio, at_most=1))
    finer = tank[SIZES.index((1000, 10))].quantized / tank[SIZES.index((10, 10))].quantized
    worst = round(max(cell.auto / cell.quantized for cell in cells), 9)
    met += [
        authors_spiral(),
        report("tank: quantized", tank[usual].quantized, at_most=0.41),
        report("tank: quantized, 1,000 locations / 10 locations", finer, at_most=1),
        report("auto / quantized, worst cell", worst, at_most=1),
        report("adversary / auto, worst cell", max(c.adversary / c.auto for c in cells), at_most=1),
    ]
    picture.parent.mkdir(parents=True, exist_ok=True)
    draw(picture)
    print(f"The figure is in {picture}")
    return all(met)


if __name__ == "__main__":
    if sys.argv[1:] == ["--spiral"]:
        sys.exit(not authors_spiral())
    if sys.argv[1:] == ["--network"]:
        sys.exit(not network_only())
    sys.exit(not main(Path(sys.argv[1] if len(sys.argv) > 1 else "build/paper.png")))
