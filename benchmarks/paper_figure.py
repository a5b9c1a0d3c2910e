"""The paper's figure: vector fields, simulated states, and our centres with their mean circles."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patches import Circle, Patch, Rectangle

import wassprop_gym as wp
from benchmarks.oracles import adversaries
from wassprop_gym import envs
from wassprop_gym.plots.canvas import GREY, draw_regions, new_figure, save_figure

SAMPLES = 150
COLOURS = matplotlib.colormaps["coolwarm"]


def draw_field(axes: Axes, system: wp.System) -> None:
    ticks = (np.linspace(*limits, 20)[1:-1] for limits in (axes.get_xlim(), axes.get_ylim()))
    states = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 2)
    axes.quiver(*states.T, *(system(states) - states).T, angles="xy", color=GREY)


def draw_samples(axes: Axes, samples: np.ndarray) -> None:
    for time, states in zip(np.linspace(0, 1, len(samples)), samples, strict=True):
        axes.scatter(states[:, 0], states[:, 1], s=3, color=COLOURS(time), linewidths=0)


def true_states(benchmark: envs.Benchmark) -> np.ndarray:
    """Pool runs under several laws from the balls."""
    rivals = adversaries.standard_adversaries(2, np.random.default_rng(0)).values()
    start = benchmark.system, benchmark.initial, benchmark.steps
    runs = [
        adversaries.simulate(*start, rival, size=SAMPLES // len(rivals), seed=seed)[0]
        for seed, rival in enumerate(rivals)
    ]
    return np.concatenate(runs, axis=1)


def draw_means(axes: Axes, benchmark: envs.Benchmark) -> None:
    """Draw the centres, and sets that hold every true mean: circles, or the grid's boxes."""
    start = benchmark.system, benchmark.initial
    tube = wp.propagate(*start, benchmark.steps)
    draw_samples(axes, np.array([ball.center.sample(SAMPLES, 0) for ball in tube]))
    sets: list[Patch]
    if benchmark.spec.reach:
        found = wp.certify(*start, benchmark.spec, benchmark.steps, method="grid")
        sizes = found.mean_high - found.mean_low
        sets = [Rectangle(low, *size) for low, size in zip(found.mean_low, sizes, strict=True)]
    else:
        sets = [Circle(tuple(ball.center.mean), ball.radius) for ball in tube]
    for time, patch in zip(np.linspace(0, 1, len(sets)), sets, strict=True):
        patch.set(fill=False, edgecolor=COLOURS(time), linewidth=0.9)
        axes.add_artist(patch)


def draw(picture: Path) -> None:
    rows = {
        "Double spiral": ([envs.double_spiral()], (-0.5, 0.5), (-0.7, 0.3)),
        "Switched system": ([*map(envs.switched, ("upper", "lower"))], (-2.3, 2.3), (-2.3, 2.3)),
        "NN pendulum": ([envs.nn_pendulum()], (-2.3, 1.6), (-1.6, 2.3)),
    }
    figure = new_figure(12, 11)
    grid = figure.subplots(3, 3)
    for row, (name, (benchmarks, across, up)) in zip(grid, rows.items(), strict=True):
        sets = "mean boxes (grid)" if benchmarks[0].spec.reach else "mean circles"
        titles = "f(x) - x", "simulated states", f"centres, {sets}"
        for axes, title in zip(row, titles, strict=True):
            axes.set(xlim=across, ylim=up, aspect="equal", xlabel="x[0]", ylabel="x[1]")
            axes.set_title(f"{name}: {title}", fontsize=10)
            draw_regions(axes, benchmarks[0].spec, np.zeros(2))
        draw_field(row[0], benchmarks[0].system)
        for benchmark in benchmarks:
            draw_samples(row[1], true_states(benchmark))
            draw_means(row[2], benchmark)
        scale = ScalarMappable(Normalize(0, benchmarks[0].steps), COLOURS)
        figure.colorbar(scale, ax=row[2], label="step", ticks=range(0, 21, 4), shrink=0.8)
    grid[1, 1].legend(loc="center left", fontsize=8)
    save_figure(figure, picture)
