"""The grid on its own, and noise that tries to beat it.

The grid relies on the noise law lying in its ball given the past. So these adversaries keep to the
radius at every single state, and not just on average over the states.
"""

import contextlib
from unittest import mock

import numpy as np

from benchmarks.oracles.random_maps import gaussian_ball
from wassprop_gym.certificates.certify import certify
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods import least
from wassprop_gym.methods.grid import findings
from wassprop_gym.regions import Box, Circle, ReachAvoid

SIZE = 20_000
# The mean, the deviation, the radius, and the largest chance of x <= 0 over the ball.
EXACT_WORST_CASES = [
    (0.3, 0.05, 0.01, 0.00424347),
    (0.1, 0.05, 0.01, 0.134686),
    (1.0, 0.1, 0.05, 0.00494462),
    (0.5, 0.1, 0.001, 9.15270e-5),
]


def _silent_tube(task):
    center, lost = task.initial.center, float(task.system.domain is not None)
    yield AmbiguityBall(center, np.inf), {}
    yield from [(AmbiguityBall._computed(center, np.inf, 2, escaped=lost), {})] * task.steps


def grid_alone(*problem, window=None, **options):
    """Run `certify` on a tube that says nothing, so that every bound is the grid's."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(least, "_global_balls", _silent_tube))
        stack.enter_context(mock.patch.object(least, "try_path", lambda *_: None))
        if window is not None:
            path = np.tile(0.5 * (window.low + window.high), (problem[3] + 1, 1))
            stack.enter_context(
                mock.patch.object(findings, "place_grid", lambda *_: (window, path))
            )
        return certify(*problem, method="grid", **options)


def _attack(problem, push, actions):
    """Run an adversary. Return each step's mean and its error, and the violated and reached share.

    `push(states, radius, rng)` returns moves whose mean square, given the past, is `radius ** 2`.
    """
    (system, initial, spec, steps), rng = problem, np.random.default_rng(0)
    states, radius = initial.center.sample(SIZE, rng), initial.radius
    alive, failed, reached = np.ones(SIZE, bool), np.zeros(SIZE, bool), np.zeros(SIZE, bool)
    rows = []
    for step in range(steps + 1):
        if step:
            drift = system(states, None if actions is None else actions[step - 1])
            states, radius = drift + system.noise.center.sample(SIZE, rng), system.noise.radius
        states = states + push(states, radius, rng)
        mean, error = states[alive].mean(axis=0), states[alive].std(axis=0) / alive.sum() ** 0.5
        alive &= ((system.low <= states) & (states <= system.high)).all(axis=1)
        failed |= spec.violated(states) | ~alive
        reached |= ~failed & np.any([goal.contains(states) for goal in spec.reach], axis=0)
        rows.append((mean, 4.5 * error, failed.mean(), reached.mean()))
    return map(np.array, zip(*rows, strict=True))


def _throw(places):
    """Throw each state at the nearest of `places(states)`, as often as the radius allows."""

    def push(states, radius, rng):
        moves = places(states) - states
        costs = (moves**2).sum(axis=2)
        nearest = costs.argmin(axis=0), np.arange(len(states))
        return moves[nearest] * (rng.random(len(states)) * costs[nearest] < radius**2)[:, None]

    return push


def adversaries(spec, normal, offset):
    """Return shifts, a push outward, and throws at the obstacles and across a switching line."""
    ways = [*np.eye(len(normal)), *-np.eye(len(normal))]
    cores = [(box.low, box.high, 1e-6 * (box.high - box.low)) for box in spec.avoid]
    return [
        *(lambda states, radius, rng, way=way: radius * way for way in ways),
        lambda x, radius, rng: radius * x / np.linalg.norm(x, axis=1, keepdims=True),
        _throw(lambda x: np.array([x.clip(low + pad, high - pad) for low, high, pad in cores])),
        _throw(lambda x: (x - 1.001 * np.outer(x @ normal - offset, normal))[None]),
    ]


def count_beaten(results, problem, pushes, actions=None):
    """Count the bounds of `results` that an adversary beats by more than its sampling error."""
    beaten = 0
    for push in pushes:
        mean, error, failed, reached = _attack(problem, push, actions)
        for result in results:
            beaten += (~(result.mean_low <= mean + error)).sum()
            beaten += (~(result.mean_high >= mean - error)).sum()
            misses = (1 - result.reach_probabilities, 1 - reached)
            for bound, share in [(result.risks, failed), misses]:
                slack = 4.5 * np.sqrt(bound * (1 - bound) / SIZE) + 2e-4
                beaten += (~(share <= bound + slack)).sum()
    return int(beaten)


def random_switching_problem(seed):
    """Return the arguments of `certify`, its actions, and adversaries, at a random scale."""
    rng, dim = np.random.default_rng(seed), 1 + seed % 3
    scale, ones = 10.0 ** rng.integers(-6, 7), np.ones(dim)
    left, right = 0.6 * np.eye(dim) + rng.normal(0, 0.15, (2, dim, dim))
    normal = np.linalg.qr(rng.standard_normal((dim, dim)))[0][0]
    roots = rng.normal(0, 0.03 * scale, (2, dim, dim - seed % 2))
    noise = GaussianMixture([0.8, 0.2], rng.normal(0, 0.02 * scale, (2, dim)), roots @ roots.mT)

    def f(state, action):
        x = state / scale
        return scale * (np.where(normal @ x > 0.2, left @ x, right @ np.sin(x) - 0.1) + action[0])

    system = System(
        f,
        AmbiguityBall(noise, 0.015 * scale, order=1 + (seed % 5 != 4)),
        action_dim=1,
        domain=Box(-2 * scale * ones, 1.2 * scale * ones) if seed % 9 < 6 else None,
    )
    obstacle = Box(-0.8 * scale * ones, -0.5 * scale * ones)
    spec = ReachAvoid(avoid=obstacle, reach=Circle(0 * ones, 0.5 * scale))
    initial = gaussian_ball(0.9 * scale * ones, 0.01 * scale**2, 0.02 * scale)
    actions = rng.normal(0, 0.1 * (seed % 4 == 3), (4, 1))
    return (system, initial, spec, 4), actions, adversaries(spec, normal, 0.2 * scale)
