"""The picture of a noise fit: residuals beside the centre of the ball."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.files.text import round_up
from wassprop_gym.plots.canvas import BLUE, GREY, ORANGE, new_figure, plain

_MOST_COORDINATES = 6
_MOST_POINTS = 3000


def plot_fit(
    ball: AmbiguityBall, caption: str, states: Array, residuals: Array, names: Sequence[str]
) -> Figure:
    """Draw a column for each coordinate, or for the six with the largest residuals.

    From the top: the histogram under the centre's density; quantiles against the centre's, which
    show the tails; and residuals against the state, where a trend means that the model is wrong.
    """
    shown = np.sort(np.argsort(-(residuals**2).mean(axis=0), kind="stable")[:_MOST_COORDINATES])
    figure = new_figure(max(7.0, 3.2 * len(shown)), 8.2)
    grid = figure.subplots(3, len(shown), squeeze=False)
    some = slice(None, None, -(-len(residuals) // _MOST_POINTS))
    for (top, middle, bottom), index in zip(grid.T, shown, strict=True):
        name = plain(names[index])
        _draw_density(top, ball.center, index, residuals[:, index])
        top.set(xlabel=f"residual of {name}", yticks=[])
        _draw_quantiles(middle, ball.center, index, residuals[:, index])
        middle.set(xlabel="quantile of the centre")
        bottom.plot(states[some, index], residuals[some, index], ".", color=BLUE, ms=2, alpha=0.4)
        bottom.axhline(ball.center.mean[index], color=ORANGE)
        bottom.set(xlabel=f"{name} before the step")
    for axes in grid.flat:
        axes.locator_params(axis="x", nbins=4)
    for axes, label in zip(grid[:, 0], ("density", "observed quantile", "residual"), strict=True):
        axes.set_ylabel(label)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    title = f"Noise ball: {len(ball.center.weights)} component(s), radius {round_up(ball.radius)}"
    if len(shown) < len(names):
        title += f" ({len(shown)} of {len(names)} coordinates shown)"
    figure.suptitle("\n".join([title, *textwrap.wrap(caption, 85)]), fontsize=11)
    return figure


def _marginal(center: GaussianMixture, index: int) -> GaussianMixture:
    chosen = slice(index, index + 1)
    return GaussianMixture(
        center.weights, center.means[:, chosen], center.covariances[:, chosen, chosen]
    )


def _draw_density(axes: Axes, center: GaussianMixture, index: int, values: Array) -> None:
    """Draw both laws as masses of the same bins, so that narrow components show in proportion."""
    from scipy.special import ndtr

    margin = 0.1 * np.ptp(values) + 1e-9 * np.abs(values).max() or 1.0
    bins = int(np.clip(np.sqrt(len(values)), 10, 70)) | 1
    edges = np.linspace(values.min() - margin, values.max() + margin, bins + 1)
    deviations = np.maximum(np.sqrt(center.covariances[:, index, index]), 1e-9 * margin)
    masses = np.diff(ndtr((edges[:, None] - center.means[:, index]) / deviations) @ center.weights)
    observed = np.histogram(values, edges)[0] / len(values)
    axes.stairs(observed, edges, fill=True, color=BLUE, alpha=0.45, label="residuals")
    axes.plot((edges[1:] + edges[:-1]) / 2, masses, color=ORANGE, label="centre of the ball")


def _draw_quantiles(axes: Axes, center: GaussianMixture, index: int, values: Array) -> None:
    """Draw about 100 quantiles, closer together toward the extremes."""
    ranks = np.unique(np.geomspace(1, len(values) / 2, 60).astype(int)) - 1
    ranks = np.concatenate([ranks, len(values) - 1 - ranks])
    draws = _marginal(center, index).sample(200_000, 0)
    expected = np.quantile(draws, (ranks + 0.5) / len(values))
    axes.plot(expected, np.sort(values)[ranks], ".", color=BLUE, ms=4)
    axes.axline((expected[0], expected[0]), slope=1, color=GREY, linewidth=0.8)
