"""Guess the path bound of a linear plant under fixed actions, for a tenth of its cost.

Such actions move only the mean, so the spread at each step is known in advance. The guess prices
each face by itself, at the step where it is nearest, which errs a little on the low side. It is no
bound: it tells a search where to look.
"""

import math

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import kernel
from wassprop_gym.bounds.geometry import Geometry, at_step, quadratic_form
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.methods.path.faces import Faces, View, half_spaces
from wassprop_gym.methods.path.pricing import allow


def spreads_ahead(matrix: Array, noise: AmbiguityBall, steps: int) -> Array:
    """Return, for each step, the Gaussian part's covariance, the kicks' and the drift's shape."""
    shape = noise.radius**2 * np.eye(len(matrix))
    if noise.shape is not None and np.trace(noise.shape) < np.trace(shape):
        shape = noise.shape
    spreads = np.array([[noise.center.covariance, shape, 0 * shape]] * steps)
    with np.errstate(all="ignore"):
        for step in range(1, steps):
            covariance, kicks, drift = matrix @ spreads[step - 1] @ matrix.T
            p = np.sqrt(np.trace(drift) / (np.trace(shape) + 1e-300)) + 1e-9
            spreads[step] += covariance, kicks, (1 + 1 / p) * drift + (1 + p) * shape
    return spreads


@kernel
def note_nearest(
    regions: Geometry, clock: int, step: int, spreads: Array, view: View, nearest: Faces, count: int
) -> int:
    """Update the `nearest` of so many faces for a mean at `view.point`. Return the new count.

    Until it is priced, a face's `tail` holds its margin in units of its spread.
    """
    found = half_spaces(at_step(regions, clock, view.point, view.placed), view, False)
    for k in range(found):
        face, normal = nearest.rows[k], view.normals[k]
        deviation = math.sqrt(quadratic_form(spreads[step, 0], normal))
        kicks = math.sqrt(quadratic_form(spreads[step, 1], normal))
        margin = view.margins[k] - math.sqrt(quadratic_form(spreads[step, 2], normal))
        room = margin / (3 * deviation + 10 * kicks + 1e-150)
        if k >= count or room < face["tail"]:
            face["margin"], face["deviation"], face["kicks"] = margin, deviation, kicks
            face["tail"] = room
    return max(found, count)


@kernel
def price_nearest(nearest: Faces, count: int) -> float:
    """Add up the faces' tails. The kicks are paid for once, by the face that they threaten most."""
    tails = kicks = 0.0
    for face in nearest.rows[:count]:
        if not face["margin"] > 0:
            return 1.0
        if face["margin"] < math.inf:
            allow(face, face["kicks"] ** 2 + 1e-300, True)
            tails += face["tail"]
            kicks = max(kicks, (face["kicks"] / face["allowance"]) ** 2)
    return tails + kicks
