"""The picture of a calibrated tube: real paths that were held out, each in its own tube."""

import textwrap

import numpy as np
from matplotlib.figure import Figure

from wassprop_gym.learning.calibration.learn import TubeFit
from wassprop_gym.plots.canvas import BLUE, GREY, ORANGE, RED, new_figure, plain

_MOST_COORDINATES = 4
_SHOWN = 5


def plot_tube_fit(fit: TubeFit) -> Figure:
    """Draw a column for each coordinate that has a tube, or for the first four.

    Above are a few plans, from the lowest path to the highest. Below are the misses of all, in
    half-widths of their tubes, so that a path which leaves its tube passes -1 or 1.
    """
    assert fit.system.calibration is not None
    report, reads = fit.system.report, fit.system.calibration.reads[:_MOST_COORDINATES]
    figure = new_figure(max(7.0, 3.6 * len(reads)), 6.4)
    grid = figure.subplots(2, len(reads), squeeze=False, sharex=True)
    steps = 1 + np.arange(fit.real.shape[1])
    for k, ((top, bottom), i) in enumerate(zip(grid.T, reads, strict=True)):
        real, nominal, widths = fit.real[..., k], fit.nominal[..., k], fit.widths[..., k]
        order = np.argsort(nominal.mean(axis=1))
        for row in order[(np.linspace(0.05, 0.95, _SHOWN) * len(order)).astype(int)]:
            low, high = nominal[row] - widths[row], nominal[row] + widths[row]
            tube = top.fill_between(steps, low, high, color=ORANGE, alpha=0.4, linewidth=0)
            (path,) = top.plot(steps, real[row], color=BLUE, linewidth=1)
        misses = (real - nominal) / widths
        leaves = (np.abs(misses) > 1).any(axis=1)
        for rows, color, alpha in ((~leaves, BLUE, 0.15), (leaves, RED, 0.8)):
            bottom.plot(steps, misses[rows].T, color=color, alpha=alpha, linewidth=0.6)
        for side in (-1, 1):
            bottom.axhline(side, color=GREY, linestyle=":")
        top.set_title(plain(report.names[i]), fontsize=10)
        bottom.set(xlabel=f"steps of the plan; {leaves.sum()} of {len(misses)} leave", ylim=(-2, 2))
    grid[0, 0].set_ylabel("under an action, and then the backup")
    grid[1, 0].set_ylabel("miss, in half-widths of the tube")
    figure.legend([tube, path], ["tube", "real path"], loc="outside lower center", ncols=2)
    title = ["Calibrated tube (an estimate)", *textwrap.wrap(report.claim, 85)]
    figure.suptitle("\n".join(title), fontsize=11)
    return figure
