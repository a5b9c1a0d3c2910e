"""Boxes that hold the whole path ahead, with a chance of at least `1 - max_risk`."""

import math

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym.bounds.balls import Balls
from wassprop_gym.estimation.model import Model
from wassprop_gym.estimation.scene import Scene
from wassprop_gym.lookahead.forecast import Forecast
from wassprop_gym.methods.path.outline import Outline


@kernel
def _boxes_of_tube(model: Model, tube: Balls, level: float, low: Array, high: Array) -> None:
    """Write boxes that the surviving mass leaves with a chance of at most `level`.

    Each of the `H n` coordinates gets an equal share. A tenth of it is for the centre, which is
    more than `z` deviations from a component's mean with a chance of at most `exp(-z^2 / 2)`. The
    rest is for the error, by Markov's inequality. A path first leaves the domain at a step that it
    has survived to, so nothing is known after a box that leaves it.
    """
    share = level / low.size
    known = share > 0
    deviations = math.sqrt(-2 * math.log(0.1 * share)) if known else math.inf
    times = 1 / math.sqrt(0.9 * share) if tube.order == 2 else 1 / (0.9 * share)
    for step in range(len(low)):
        inside = known
        for i in range(low.shape[1]):
            least, most = math.inf, -math.inf
            for c in range(tube.heads[step + 1]["count"]):
                half = deviations * math.sqrt(tube.covariances[step + 1, c, i, i])
                half += times * tube.spreads[step + 1, i]
                least = min(least, tube.means[step + 1, c, i] - half)
                most = max(most, tube.means[step + 1, c, i] + half)
            if not (known and least <= most):
                least, most = -math.inf, math.inf
            low[step, i], high[step, i] = least, most
            inside &= model.limits[0, i] <= least and most <= model.limits[1, i]
        known = inside


@kernel
def _take_narrower(outline: Outline, past: int, low: Array, high: Array) -> None:
    """Replace the boxes by a funnel's, if those are narrower at more places than they are wider.

    The two fail on different events, so they cannot be intersected.
    """
    votes = 0
    for step in range(len(low)):
        for i in range(low.shape[1]):
            width = outline.high[past + step + 1, i] - outline.low[past + step + 1, i]
            own = high[step, i] - low[step, i]
            votes += 1 if width < own else -1 if width > own else 0
    for step in range(len(low) if votes >= 0 else 0):
        for i in range(low.shape[1]):
            low[step, i] = outline.low[past + step + 1, i]
            high[step, i] = outline.high[past + step + 1, i]


@entry
def write_boxes(model: Model, scene: Scene, forecast: Forecast, low: Array, high: Array) -> None:
    progress, found, outline = forecast.progress[0], forecast.paths.found[0], scene.path.outline
    level = 0.0 if progress["funnelled"] else model.max_risk - forecast.risks[0]
    _boxes_of_tube(model, forecast.tube, level, low, high)
    if progress["pathed"] and found["lost"] + outline.head[0]["level"] <= model.max_risk:
        _take_narrower(outline, found["past"], low, high)
