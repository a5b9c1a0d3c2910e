"""The picture of a replayed log, gathered in memory that does not grow with the log."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.plots.canvas import BLUE, GREY, ORANGE, RED, new_figure, plain

_BINS = 1000
_MOST_COORDINATES = 4
_LARGEST = 1e100  # beyond this, Matplotlib's ticks may overflow
_EVENTS = {
    "episode starts": GREY,
    "missed": BLUE,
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
        self._risk, self._radius = np.zeros((2, bins))
        self._events = np.zeros((bins, len(_EVENTS)), dtype=bool)

    def add(
        self,
        bounds: dict[str, NDArray[np.generic]],
        starts: NDArray[np.bool_],
        missed: NDArray[np.bool_],
    ) -> None:
        """Take in the next rows: the monitor's fields, stacked, and two marks for each row."""
        bins = (self._seen + np.arange(len(starts))) // self._stride
        self._seen += len(starts)
        shown = self._low.shape[1]
        np.fmin.at(self._low, bins, bounds["mean_low"][:, :shown])
        np.fmax.at(self._high, bins, bounds["mean_high"][:, :shown])
        np.maximum.at(self._risk, bins, bounds["risk"])
        np.maximum.at(self._radius, bins, bounds["radius"])
        failed = np.logical_not([bounds["certified"], bounds["assumptions_hold"]])
        events = np.column_stack([starts, missed, failed[0], bounds["violated"], failed[1]])
        np.logical_or.at(self._events, bins, events)

    def plot(self, title: Sequence[str], names: Sequence[str], max_risk: float) -> Figure:
        """Draw the states, the risk, the radius unless it is always 0, and the events."""
        shown, blurred = self._low.shape[1], bool(self._radius.any())
        heights = [1.0] * shown + [1.6] + [0.9] * blurred + [1.1]
        figure = new_figure(10, 1 + 1.1 * sum(heights))
        panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
        states, risk, events = panels[:shown], panels[shown], panels[-1]
        for axes, name, low, high in zip(states, names, self._low.T, self._high.T, strict=False):
            self._band(axes, low, high, BLUE)
            axes.set_ylabel(plain(name))
        if shown < len(names):
            states[0].set_title(f"the first {shown} of {len(names)} coordinates", size="small")
        self._draw_risk(risk, max_risk)
        if blurred:
            self._band(panels[-2], np.zeros_like(self._radius), self._radius, BLUE)
            panels[-2].set(ylabel="radius", ylim=(0, None))
        self._draw_events(events)
        label = "row of data"
        if self._stride > 1:
            label += f" (each mark shows the extremes of {self._stride:,} rows)"
        events.set(xlabel=label, xlim=(self._edges[0], self._edges[-1]))
        events.xaxis.set_major_formatter("{x:,.0f}")
        events.locator_params(axis="x", integer=True)
        figure.suptitle("\n".join(map(plain, title)), fontsize=11)
        figure.align_ylabels(panels[:-1])
        return figure

    def _band(self, axes: Axes, low: Array, high: Array, color: str) -> None:
        low, high = np.repeat(np.where(np.abs([low, high]) < _LARGEST, [low, high], np.nan), 2, 1)
        rows = np.repeat(self._edges, 2)[1:-1]
        axes.fill_between(rows, low, high, facecolor=(color, 0.35), edgecolor=color, linewidth=0.8)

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
