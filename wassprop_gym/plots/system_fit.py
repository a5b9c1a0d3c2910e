"""The picture of a fitted system: how it does on the held-out steps."""

import textwrap

import numpy as np
from matplotlib.figure import Figure

from wassprop_gym.learning.model.fit import Fit
from wassprop_gym.plots.canvas import BLUE, GREY, ORANGE, RED, new_figure, plain

_MOST_COORDINATES = 6
_MOST_POINTS = 3000
_DOTS = {"marker": ".", "linestyle": "", "ms": 2, "alpha": 0.4, "rasterized": True}


def plot_system_fit(fit: Fit) -> Figure:
    """Draw a column for each coordinate, or for the six that are predicted worst.

    Above is the change that happened against the one predicted. Below are the residual's size and
    what the claim allows it, against the state, between the limits of the states covered.
    """
    system, report, steps = fit.system, fit.system.report, fit.held_out.sample(_MOST_POINTS)
    actions = steps.actions if system.action_dim else None
    predicted = system(steps.states, actions) - steps.states
    misses = np.abs(steps.changes - predicted)
    allowed = system.error_at(steps.states, actions) + report.noise_reach
    shares = report.rms / (steps.changes.std(axis=0) + 1e-300)
    shown = np.sort(np.argsort(-shares, kind="stable")[:_MOST_COORDINATES])
    figure = new_figure(max(7.0, 3.2 * len(shown)), 6.4)
    grid = figure.subplots(2, len(shown), squeeze=False)
    for (top, bottom), i in zip(grid.T, shown, strict=True):
        name = plain(report.names[i])
        top.plot(predicted[:, i], steps.changes[:, i], color=BLUE, **_DOTS)
        top.axline((predicted[0, i],) * 2, slope=1, color=GREY, linewidth=0.8)
        top.set(xlabel=f"predicted change of {name}")
        if i in report.undetermined:
            top.set_title("not determined by the state", color=RED, fontsize=10)
        bottom.plot(steps.states[:, i], allowed[:, i], color=ORANGE, label="claimed", **_DOTS)
        bottom.plot(steps.states[:, i], misses[:, i], color=BLUE, label="held out", **_DOTS)
        for limit in filter(np.isfinite, (report.low[i], report.high[i])):
            bottom.axvline(limit, color=GREY, linestyle=":")
        bottom.set(
            xlabel=f"{name} before the step", yscale="log" if misses[:, i].any() else "linear"
        )
        top.locator_params(axis="x", nbins=4)
        bottom.locator_params(axis="x", nbins=4)
    grid[0, 0].set_ylabel("observed change")
    grid[1, 0].set_ylabel("size of the residual")
    handles = grid[1, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=2, markerscale=6)
    title = f"Fitted system (an estimate): {plain(report.model)}"
    if len(shown) < system.state_dim:
        title += f" ({len(shown)} of {system.state_dim} coordinates shown)"
    figure.suptitle(
        "\n".join(textwrap.wrap(title, 85) + textwrap.wrap(report.claim, 85)), fontsize=11
    )
    return figure
