"""The demo's picture: one controller with and without the shield, on each task."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import patches
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.path import Path

from wassprop_gym._base.checks import Array
from wassprop_gym.plots.canvas import BLUE, GREEN, GREY, ORANGE, RED, draw_regions, new_figure
from wassprop_gym.regions import Box, ReachAvoid

if TYPE_CHECKING:
    from wassprop_gym.envs.episodes import Comparison, Episode

_UNSHIELDED: dict[str, Any] = {"color": GREY, "linestyle": "--", "linewidth": 1.1, "zorder": 4}
_VIOLATION: dict[str, Any] = {
    "color": "black",
    "marker": "x",
    "linestyle": "",
    "markersize": 8,
    "markeredgewidth": 2,
    "zorder": 6,
}
_SHIELDED: dict[str, Any] = {"color": BLUE, "linewidth": 1.5, "zorder": 3}
_INTERVENTION: dict[str, Any] = {
    "color": ORANGE,
    "marker": "o",
    "linestyle": "",
    "markersize": 3,
    "zorder": 5,
}
_TUBE: dict[str, Any] = {"facecolor": (BLUE, 0.25), "linewidth": 0, "zorder": 2}


def _draw_unshielded(axes: Axes, episode: "Episode", points: Array) -> None:
    """Draw the path up to its first violation."""
    violations = np.flatnonzero(episode.violated)[:1]
    axes.plot(*points[: violations[0] + 1 if len(violations) else None].T, **_UNSHIELDED)
    axes.plot(*points[violations].T, **_VIOLATION)


def _draw_shielded(axes: Axes, episode: "Episode", points: Array) -> None:
    axes.plot(*points.T, **_SHIELDED)
    axes.plot(*points[episode.intervened].T, **_INTERVENTION)
    axes.plot(*points[episode.violated].T, **_VIOLATION)


def _draw_plane_tube(axes: Axes, ranges: Array) -> None:
    """Shade the ellipses that touch the sides of each step's likely ranges, as one shape."""
    circle = Path.unit_circle()
    ellipses = [
        Path((high + low) / 2 + circle.vertices * (high - low) / 2, circle.codes)
        for low, high in ranges[:, :, :2]
    ]
    axes.add_patch(patches.PathPatch(Path.make_compound_path(*ellipses), **_TUBE))


def _title(task: str, comparison: "Comparison") -> str:
    without, under = (f"{each.violations} of {each.episodes}" for each in comparison.tallies())
    return f"{task}\n{without} episodes fail unshielded, {under} shielded"


def _draw_plane(axes: Axes, comparison: "Comparison", task: str, view: tuple[float, float]) -> None:
    """Draw every episode from above. They share their hazards, and may differ in their targets."""
    axes.set(xlim=view, ylim=view, aspect="equal", xlabel="x", ylabel="y")
    axes.set_title(_title(task, comparison), fontsize=11)
    specs = [episode.spec for episode in comparison.shielded]
    targets = dict.fromkeys(target for spec in specs for target in spec.reach)
    draw_regions(axes, ReachAvoid(specs[0].avoid, targets, specs[0].stay_in), np.zeros(4))
    for episode in comparison.unshielded:
        _draw_unshielded(axes, episode, episode.states[:, :2])
    for episode in comparison.shielded:
        _draw_shielded(axes, episode, episode.states[:, :2])
        axes.plot(*episode.states[0, :2], "o", color=BLUE, markersize=5)
        for ranges in episode.tubes.values():
            _draw_plane_tube(axes, ranges)


def _draw_pendulum(axes: Axes, comparison: "Comparison") -> None:
    """Draw the angle over time, in the first episode."""
    unshielded, shielded = comparison.unshielded[0], comparison.shielded[0]
    assert isinstance(shielded.spec.stay_in, Box)
    limit = float(shielded.spec.stay_in.high[0])
    axes.set(xlim=(0, shielded.steps), ylim=(-1.25 * limit, 1.25 * limit))
    axes.set(xlabel="step", ylabel="angle from upright (rad)")
    axes.set_title(_title("Noisy Pendulum-v1, mistuned controller", comparison), fontsize=11)
    for side in (-1, 1):
        axes.axhspan(side * limit, 2 * side * limit, facecolor=(RED, 0.3), edgecolor=RED)
    for draw, episode in [(_draw_unshielded, unshielded), (_draw_shielded, shielded)]:
        draw(axes, episode, np.column_stack([np.arange(episode.steps + 1), episode.states[:, 0]]))
    for step, ranges in shielded.tubes.items():
        axes.fill_between(step + np.arange(len(ranges)), *ranges[:, :, 0].T, **_TUBE)


def plot_episodes(
    navigation: "Comparison", pendulum: "Comparison", maze: "Comparison | None"
) -> Figure:
    """Draw the paths of navigation, the angle of the pendulum and, if given, the maze."""
    figure = new_figure(14.0, 5.3) if maze else new_figure(11.0, 6.0)
    panels = figure.subplots(1, 3 if maze else 2)
    _draw_plane(panels[0], navigation, "Navigation, straight at the target", (0, 10))
    _draw_pendulum(panels[1], pendulum)
    panels[1].set_box_aspect(1)
    if maze:
        _draw_plane(panels[2], maze, "PointMaze, straight at each new goal", (-1.5, 1.5))
    handles = [
        patches.Patch(facecolor=(RED, 0.3), edgecolor=RED, label="unsafe"),
        patches.Patch(facecolor=(GREEN, 0.25), edgecolor=GREEN, label="target"),
        Line2D([], [], label="unshielded", **_UNSHIELDED),
        Line2D([], [], label="violation", **_VIOLATION),
        Line2D([], [], label="shielded", **_SHIELDED),
        Line2D([], [], label="action replaced", **_INTERVENTION),
        patches.Patch(label="tube: the next 10 steps under the backup", **_TUBE),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=7, frameon=False, fontsize=9)
    return figure
