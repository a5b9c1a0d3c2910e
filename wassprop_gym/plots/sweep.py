"""The map of a sweep: where the specification is proved, and by what margin."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from wassprop_gym._base.checks import Array
from wassprop_gym.files.atomic import StrPath
from wassprop_gym.methods.task import read_start
from wassprop_gym.plots.canvas import (
    BLUE,
    GREY,
    RED,
    draw_regions,
    new_figure,
    picture_format,
    plain,
    save_figure,
)
from wassprop_gym.workflows.sweep import Sweep

_PROVED, _UNPROVED = "#8fc3e6", "#f0f0f0"
_MOST_DOTS = 2500
_SMALLEST = 1e-9  # Smaller bounds are drawn as this one.


def _is_geometric(values: Array) -> bool:
    """Tell whether sorted values are spaced more evenly on a logarithmic axis."""
    if len(values) < 3 or values[0] <= 0:
        return False
    gaps, ratios = np.diff(values), np.diff(np.log(values))
    return bool(ratios.max() / ratios.min() < gaps.max() / gaps.min())


def _edges(values: Array) -> Array:
    """Return the edges of cells around two or more sorted values."""
    if _is_geometric(values):
        return np.exp(_around(np.log(values)))
    return _around(values)


def _around(values: Array) -> Array:
    padded = np.pad(values, 1, "reflect", reflect_type="odd")
    return np.asarray((padded[:-1] + padded[1:]) / 2)


class _View:
    """A sweep along its first one or two axes that vary, with the worst result over the others."""

    def __init__(self, sweep: Sweep) -> None:
        names, values = list(sweep.axes), list(sweep.axes.values())
        varied = [axis for axis in range(len(names)) if len(values[axis]) > 1]
        shown = varied[:2] or [0]
        others = tuple(axis for axis in range(len(names)) if axis not in shown)
        order = np.ix_(*(np.argsort(values[axis]) for axis in shown))
        self.problem = sweep.problem
        self.max_risk = float(sweep.problem.options["max_risk"])
        self.names = [plain(names[axis]) for axis in shown]
        self.hidden = [plain(names[axis]) for axis in varied[2:]]
        self.values = [np.sort(values[axis]) for axis in shown]
        self.coordinates = [sweep.coordinates[axis] for axis in shown]
        reach = bool(sweep.problem.spec.reach)
        bound = 1 - sweep.reach_probability if reach else sweep.risk
        self.label = f"bound on the chance of {'not arriving safely' if reach else 'a violation'}"
        self.bound = np.maximum(bound.max(axis=others)[order], _SMALLEST)
        self.holds = np.asarray(sweep.holds.all(axis=others))[order]
        self.start = read_start(sweep.problem.system, sweep.problem.initial)[0].center.mean
        for coordinate, listed in zip(sweep.coordinates, values, strict=True):
            if coordinate is not None:
                self.start[coordinate] = listed[len(listed) // 2]

    def label_axes(self, axes: Axes) -> None:
        for index, letter in enumerate("xy"[: len(self.names)]):
            label = "initial " * (self.coordinates[index] is not None) + self.names[index]
            scale = "log" if _is_geometric(self.values[index]) else "linear"
            axes.update({f"{letter}label": label, f"{letter}scale": scale})


def _draw_curve(figure: Figure, view: _View) -> None:
    axes, (values,) = figure.subplots(), view.values
    axes.plot(values, view.bound, color=GREY, linewidth=0.8)
    axes.plot(values[view.holds], view.bound[view.holds], "o", color=BLUE, label="holds")
    axes.plot(values[~view.holds], view.bound[~view.holds], "x", color=RED, label="not proved")
    axes.axhline(view.max_risk, color="black", linestyle="--", linewidth=0.8, label="max_risk")
    axes.set(yscale="log", ylabel=view.label)
    view.label_axes(axes)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)


def _draw_maps(figure: Figure, view: _View) -> None:
    region, margin = figure.subplots(1, 2)
    across, up = map(_edges, view.values)
    colors = ListedColormap([_UNPROVED, _PROVED])
    region.pcolormesh(across, up, view.holds.T, cmap=colors, vmin=0, vmax=1, rasterized=True)
    if view.holds.size <= _MOST_DOTS:
        region.plot(*map(np.ravel, np.meshgrid(*view.values)), ".", color=GREY, markersize=2)
    region.set_title("Certified region (nothing is claimed between the points)", fontsize=10)
    scale = LogNorm(min(view.bound.min(), max(view.max_risk, _SMALLEST), 0.1), 1)
    mesh = margin.pcolormesh(across, up, view.bound.T, cmap="cividis", norm=scale, rasterized=True)
    margin.set_title(view.label.capitalize(), fontsize=10)
    bar = figure.colorbar(mesh, ax=margin, label="line: max_risk")
    bar.ax.axhline(view.max_risk, color=RED, linewidth=2)
    for axes in (region, margin):
        view.label_axes(axes)
        axes.set(xlim=across[[0, -1]], ylim=up[[0, -1]])
    plane = [coordinate for coordinate in view.coordinates if coordinate is not None]
    if len(plane) == 2:
        draw_regions(region, view.problem.spec, view.start, plane, view.problem.system.domain)
    kinds = [Patch(color=_PROVED, label="holds"), Patch(fc=_UNPROVED, ec=GREY, label="not proved")]
    handles = [*kinds, *region.get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)


def plot_sweep(sweep: Sweep, path: StrPath, *, title: str | None = None) -> None:
    """Draw a sweep as PNG or SVG: a curve for one axis, and maps for more."""
    picture_format(path)
    view = _View(sweep)
    if len(view.values) == 1:
        _draw_curve(figure := new_figure(7, 4.5), view)
    else:
        _draw_maps(figure := new_figure(11, 5.2), view)
    heading = f"{sweep.holds.sum()} of {sweep.holds.size} points hold"
    notes = [f"the worst result over {', '.join(view.hidden)}"] * bool(view.hidden)
    notes += ["the model or the noise radius is an estimate"] * sweep.noise_estimated
    figure.suptitle("; ".join([f"{plain(title)}: {heading}" if title else heading, *notes]))
    save_figure(figure, path)
