"""The picture of a replayed log, gathered in memory that does not grow with the log."""

import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.plots.canvas import BLUE, GREY, ORANGE, RED, new_figure, plain
from wassprop_gym.regions import Box, Region

_BINS = 1000
_MOST_COORDINATES = 4
_LARGEST = 1e100  # beyond this, Matplotlib's ticks may overflow
_LOST = 1e15  # a radius that says that the estimate means nothing
_WIDEST = 100  # times the narrowest bound: a wider one may be cut off
_FARTHEST = 3  # times the height of a panel: a limit beyond that is only named
_EVENTS = {
    "episode starts": GREY,
    "missed": BLUE,
    "not covered": GREY,
    "not certified": ORANGE,
    "violated": RED,
    "after the alarm": "black",
}


class Timeline:
    """The extremes of each quantity in at most 1,000 bins of rows, so that no peak is lost."""

    def __init__(self, rows: int, dim: int) -> None:
        self._stride, self._seen = -(-rows // _BINS), 0
        bins = -(-rows // self._stride)
        self._edges = np.minimum(np.arange(bins + 1) * self._stride, rows) + 0.5
        self._low, self._high = np.full((2, bins, min(dim, _MOST_COORDINATES)), np.nan)
        self._means = np.full((2, self._low.shape[1]), np.nan)  # their range, in measured rows
        ticks = np.maximum(MaxNLocator(6, integer=True).tick_values(0, rows), 1)
        self._ticks, self._times = np.unique(ticks[ticks <= rows].astype(int)), list[str]()
        self._risk, self._radius = np.zeros((2, bins))
        self._events = np.zeros((bins, len(_EVENTS)), dtype=bool)

    def ticks_ahead(self, count: int) -> NDArray[np.intp]:
        """Return the places among the next rows whose times `label` wants."""
        places = self._ticks - 1 - self._seen
        return np.asarray(places[(places >= 0) & (places < count)])

    def label(self, times: Sequence[str]) -> None:
        self._times += times

    def add(
        self,
        bounds: dict[str, NDArray[Any]],
        starts: NDArray[np.bool_],
        missed: NDArray[np.bool_],
        uncovered: NDArray[np.bool_] | bool = False,
    ) -> None:
        """Take in the next rows: the monitor's fields, stacked, and some marks for each row."""
        bins = (self._seen + np.arange(len(starts))) // self._stride
        self._seen += len(starts)
        shown = self._low.shape[1]
        np.fmin.at(self._low, bins, bounds["mean_low"][:, :shown])
        np.fmax.at(self._high, bins, bounds["mean_high"][:, :shown])
        means = np.vstack(
            [self._means, bounds["mean"][~missed & (bounds["radius"] < _LOST), :shown]]
        )
        self._means = np.array([np.fmin.reduce(means), np.fmax.reduce(means)])
        np.maximum.at(self._risk, bins, bounds["risk"])
        np.maximum.at(self._radius, bins, bounds["radius"])
        failed = np.logical_not([bounds["certified"], bounds["assumptions_hold"]])
        marks = starts, missed, failed[0] & uncovered, failed[0], bounds["violated"], failed[1]
        np.logical_or.at(self._events, bins, np.column_stack(marks))

    def plot(
        self,
        title: Sequence[str],
        names: Sequence[str],
        max_risk: float,
        stay_in: Region | None = None,
    ) -> Figure:
        """Draw the states and a box's limits, the risk, any radius, and the events."""
        shown, blurred = self._low.shape[1], bool(self._radius.any())
        heights = [1.0] * shown + [1.6] + [0.9] * blurred + [1.1]
        figure = new_figure(10, 1 + 1.1 * sum(heights))
        panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
        states, risk, events = panels[:shown], panels[shown], panels[-1]
        reach = np.fmax(self._means[1] - self._means[0], _reach(self._high - self._low))
        views = (self._means + np.outer([-1, 1], reach)).T
        for axes, name, low, high, view in zip(
            states, names, self._low.T, self._high.T, views, strict=False
        ):
            self._cut_band(axes, low, high, view)
            axes.set_ylabel(plain(name))
        if isinstance(stay_in, Box) and stay_in.of is None:
            for i, *limits in zip(
                stay_in.dims or range(shown), stay_in.low, stay_in.high, strict=False
            ):
                if i < shown:
                    _draw_limits(states[i], [limit for limit in limits if np.isfinite(limit)])
        if shown < len(names):
            states[0].set_title(f"the first {shown} of {len(names)} coordinates", size="small")
        self._draw_risk(risk, max_risk)
        if blurred:
            view = np.array([0, np.fmax(np.fmax.reduce(reach), _reach(self._radius))])
            self._cut_band(panels[-2], np.zeros_like(self._radius), self._radius, view)
            panels[-2].set(ylabel="radius", ylim=(0, None))
        self._draw_events(events)
        label = "row of data" + ", and its time" * any(self._times)
        if self._stride > 1:
            label += f" (each mark shows the extremes of {self._stride:,} rows)"
        events.set(xlabel=label, xlim=(self._edges[0], self._edges[-1]))
        events.xaxis.set_major_formatter("{x:,.0f}")
        events.locator_params(axis="x", integer=True)
        if any(self._times):
            pairs = zip(self._ticks, self._times, strict=True)
            labels = [[f"{row:,}", *map(plain, _time_lines(time))] for row, time in pairs]
            events.set_xticks(self._ticks, list(map("\n".join, labels)))
        lines = [line for each in title for line in textwrap.wrap(each, 115)]
        figure.suptitle("\n".join(map(plain, lines)), fontsize=11)
        figure.align_ylabels(panels[:-1])
        return figure

    def _band(self, axes: Axes, low: Array, high: Array, color: str) -> None:
        low, high = np.repeat(np.where(np.abs([low, high]) < _LARGEST, [low, high], np.nan), 2, 1)
        rows = np.repeat(self._edges, 2)[1:-1]
        axes.fill_between(rows, low, high, facecolor=(color, 0.35), edgecolor=color, linewidth=0.8)

    def _cut_band(self, axes: Axes, low: Array, high: Array, view: Array) -> None:
        """Draw a band. Where it leaves the `view`, it runs off the axes and does not scale them."""
        both = np.array([low, high])
        beyond = (both < view[0]) | (both > view[1])
        if beyond.any() and view[0] < view[1] < _LARGEST:
            kept = both[~beyond & np.isfinite(both)]
            least, most = (kept.min(), kept.max()) if len(np.unique(kept)) > 1 else view
            span = most - least
            axes.set_ylim(least - 0.1 * span, most + 0.1 * span)
            both = both.clip(least - span, most + span)
        self._band(axes, both[0], both[1], BLUE)

    def _draw_risk(self, axes: Axes, max_risk: float) -> None:
        floor = max(min(self._risk.min(), max_risk or 1.0), 1e-9) / 2
        self._band(axes, np.full_like(self._risk, floor), np.maximum(self._risk, floor), ORANGE)
        limit = axes.axhline(max(max_risk, floor), color=RED, linestyle="--", linewidth=1)
        legend = {
            "bound on a violation within the horizon": Patch(color=ORANGE, alpha=0.5),
            f"max_risk = {max_risk:g}": limit,
        }
        for first in np.flatnonzero(self._events[:, -1])[:1]:
            void = axes.axvspan(self._edges[first], self._edges[-1], color=GREY, alpha=0.25)
            legend["no bound: the model is contradicted"] = void
        axes.set(yscale="log", ylim=(floor, 2), ylabel="risk")
        axes.legend(
            legend.values(),
            legend.keys(),
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=3,
            fontsize="small",
            frameon=False,
            borderpad=0,
        )

    def _draw_events(self, axes: Axes) -> None:
        for level, (happened, color) in enumerate(
            zip(self._events.T, _EVENTS.values(), strict=True)
        ):
            changes = np.flatnonzero(np.diff(happened, prepend=False, append=False))
            spans = [(start, end - start) for start, end in self._edges[changes].reshape(-1, 2)]
            axes.broken_barh(spans, (level - 0.35, 0.7), color=color, linewidth=0.6)
        axes.set_yticks(range(len(_EVENTS)), list(_EVENTS))
        axes.set_ylim(len(_EVENTS) - 0.5, -0.5)


def _draw_limits(axes: Axes, limits: list[float]) -> None:
    """Name the limits above a panel, and draw those that would not flatten its curve."""
    bottom, top = axes.get_ylim()
    room = _FARTHEST * (top - bottom)
    near = [limit for limit in limits if bottom - room < limit < top + room]
    for limit in near:
        axes.axhline(limit, color=RED, linestyle="--", linewidth=1)
    pad = 0.08 * np.ptp([bottom, top, *near])
    axes.set_ylim(min([bottom, *np.subtract(near, pad)]), max([top, *np.add(near, pad)]))
    if limits:
        named = "limit" + "s" * (len(limits) > 1) + " " + " and ".join(f"{x:g}" for x in limits)
        axes.set_title(named, loc="right", size="small", color=RED, pad=2)


def _time_lines(time: str) -> list[str]:
    """Put a date above its time of day, and drop the zeros that end a fraction of a second."""
    time = re.sub(r"(?<=:\d\d)(?:\.0+|(\.\d*[1-9])0*)(?!\d)", r"\1", time)
    return textwrap.wrap(re.sub(r"(?<=\d)T(?=\d)", " ", time), 15, break_on_hyphens=False)


def _reach(widths: Array) -> Array:
    """Return how wide a bound may be drawn, for each column; NaN if none has a usual width."""
    usual = np.where((widths > 0) & (widths < _LOST), widths, np.nan)
    return np.asarray(_WIDEST * np.fmin.reduce(usual))
