"""Laws inside a ball that try to beat our bounds, and lower bounds on what they achieve.

An adversary maps `(points, rng)` to a move for each point, of mean squared length at most 1. The
points are where the states would land under the centre's law. `simulate` scales the moves by the
ball's radius, so every run is admissible by construction.
"""

import numpy as np


def unit(vectors):
    vectors = np.asarray(vectors, dtype=float)
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def nominal(points, rng):
    return np.zeros_like(points)


def shift(direction):
    return lambda points, rng: np.broadcast_to(unit(direction), points.shape)


def outward(points, rng):
    return unit(points - points.mean(axis=0))


def toward(place):
    return lambda points, rng: unit(np.asarray(place) - points)


def rescale(points, rng):
    """The moves grow with the distance from the mean, and meet the budget on average only."""
    offsets = points - points.mean(axis=0)
    return offsets / max(np.sqrt((offsets**2).sum(axis=1).mean()), 1e-300)


def throw(mass, direction):
    """Throw a random part of the mass as far as the radius allows."""
    return lambda points, rng: (rng.random((len(points), 1)) < mass) * unit(direction) / mass**0.5


def cross(normal, offset, radius):
    """Move the mass nearest to the plane `normal . x = offset` just across it, from both sides."""
    size = np.linalg.norm(normal)

    def adversary(points, rng):
        gaps = (offset - points @ np.asarray(normal, dtype=float)) / size / radius
        gaps += 1e-9 * np.where(gaps >= 0, 1, -1)
        order = np.argsort(np.abs(gaps))
        gaps[order[np.cumsum(gaps[order] ** 2) > len(points)]] = 0
        return gaps[:, None] * unit(normal)

    return adversary


def standard_adversaries(dim, rng):
    """Return one adversary of each kind that needs no knowledge of the system, by name."""
    direction = rng.standard_normal(dim)
    return {
        "nominal": nominal,
        "shift": shift(direction),
        "shift along the last axis": shift(-np.eye(dim)[-1]),
        "outward": outward,
        "rescale": rescale,
        "throw": throw(0.02, direction),
    }


def _draw(ball, adversary, drift, rng):
    points = drift + ball.center.sample(len(drift), rng)
    moves = ball.radius * adversary(points, rng)
    if ball.shape is not None:
        cost = np.einsum("ki,ij,kj->", moves, np.linalg.pinv(ball.shape), moves) / len(moves)
        moves = moves @ ball.shape @ np.linalg.pinv(ball.shape) / max(np.sqrt(cost), 1)
    return points + moves


def simulate(system, initial, steps, adversary, *, actions=None, size=20_000, seed=0, f=None):
    """Return `states` of shape `(steps + 1, size, n)`, and which had not left the domain before.

    `f(states, action)` is an independent batched map; by default the system's own is used.
    """
    rng = np.random.default_rng(seed)
    states = [_draw(initial, adversary, np.zeros((size, system.state_dim)), rng)]
    alive = [np.ones(size, dtype=bool)]
    for step in range(steps):
        inside = ((states[-1] >= system.low) & (states[-1] <= system.high)).all(axis=1)
        alive.append(alive[-1] & inside)
        held = np.clip(states[-1], system.low, system.high)
        drift = (f or system)(held, None if actions is None else actions[step])
        states.append(_draw(system.noise, adversary, drift, rng))
    return np.array(states), np.array(alive)


def _axis_distances(first, second, axes):
    return np.sqrt(((np.sort(first @ axes, 0) - np.sort(second @ axes, 0)) ** 2).mean(axis=0))


def least_distance(states, center):
    """Estimate a lower bound on W2 between the law of `states` and a mixture.

    Transport along orthogonal axes adds in squares. Three times the distance between two samples
    of the centre itself is taken off, for sampling error.
    """
    rng = np.random.default_rng(1)
    reference, *others = (center.sample(len(states), rng) for _ in range(4))
    bases = np.eye(center.dim), np.linalg.eigh(np.atleast_2d(np.cov(states.T)))[1]
    best = 0.0
    for axes in bases:
        noise = np.mean([_axis_distances(other, reference, axes) for other in others], axis=0)
        found = _axis_distances(states, reference, axes)
        best = max(best, np.linalg.norm(np.maximum(found - 3 * noise, 0)))
    return float(best)


def assert_holds(ball, states, alive):
    """Check the radius, the mean bounds and `escaped` against one step of a simulation."""
    size, lost = len(states), 1 - alive.mean()
    assert lost <= ball.escaped + 4 * np.sqrt(lost / size) + 1e-12
    if alive.all():
        assert least_distance(states, ball.center) <= ball.radius * (1 + 4 * (50 / size) ** 0.5)
        low, high = ball.mean_bounds()
        mean, error = states.mean(axis=0), 5 * states.std(axis=0) / size**0.5 + 1e-12
        assert (low - error <= mean).all(), (low, mean)
        assert (mean <= high + error).all(), (mean, high)
