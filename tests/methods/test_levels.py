"""The levels: each step against sampled errors, and the whole chain against adversaries."""

import itertools

import numpy as np
import pytest

import wassprop_gym as wp
from benchmarks.oracles import adversaries
from benchmarks.oracles.random_formulas import LIPSCHITZ, composition, points_in
from wassprop_gym.dynamics.tracing import trace
from wassprop_gym.methods.levels import polygons
from wassprop_gym.methods.levels.chain import follow_levels
from wassprop_gym.methods.levels.lattice import NORMALS, SIDES, find_lattice
from wassprop_gym.methods.sources import first_split
from wassprop_gym.methods.task import read_task

LOW, HIGH = np.array([-4.0, -3.0]), np.array([4.0, 3.5])


def pendulum(x):
    speed = 0.9 * x[..., 1] - 0.25 * np.sin(x[..., 0])
    return np.stack([x[..., 0] + 0.25 * speed, speed], axis=-1)


def ball(mean, variance, radius):
    return wp.AmbiguityBall(wp.GaussianMixture.normal(mean, variance), radius)


def lattice_of(f):
    return find_lattice(trace(f, 2), LOW, HIGH, np.zeros(0))


def slanted(lattice, rng):
    """Return levels whose bands have different ellipses, and a sampler of errors and costs."""
    levels = polygons.round_levels(0.1, lattice)
    roots = rng.normal(size=(len(levels.supports), 2, 2)) * 0.1
    levels = levels._replace(supports=np.linalg.norm(roots.swapaxes(1, 2) @ NORMALS, axis=1))
    costs = levels.rungs[-2] * 10 ** rng.uniform(-4, 0.3, 20_000)
    units = adversaries.unit(rng.normal(size=(len(costs), 2))) * rng.uniform(
        0, 4, (len(costs), 1)
    ).clip(0, 1)
    errors = np.einsum("kij,kj->ki", roots[band_of(levels, costs)], units) * costs[:, None]
    return levels, errors, costs


def band_of(levels, costs):
    return np.searchsorted(levels.rungs, costs, side="right") - 1


def excess(levels, errors, costs):
    return (errors @ NORMALS - levels.supports[band_of(levels, costs)] * costs[:, None]).max(axis=1)


@pytest.mark.parametrize("seed", range(5))
def test_mapped_polygons_hold_every_sampled_difference(seed):
    rng = np.random.default_rng(seed)
    f = composition(rng, 2, LIPSCHITZ, 3) if seed > 1 else pendulum
    lattice, corner = lattice_of(f), rng.uniform(LOW, HIGH - 0.3) if seed else LOW
    levels, errors, costs = slanted(lattice, rng)
    box = np.array([corner, corner + 0.3 * rng.random(2)])
    y = points_in(rng, *box, len(costs))
    kept = ((y + errors >= LOW) & (y + errors <= HIGH)).all(axis=1)
    moved = polygons.map_levels(levels, lattice, box)
    found = excess(moved, (f(y + errors) - f(y))[kept], costs[kept])
    assert (-0.05 if seed > 1 else -2e-3) < found.max() <= 2 * lattice.error


def test_an_added_error_is_held_at_its_new_cost():
    rng, lattice, size = np.random.default_rng(0), lattice_of(pendulum), 0.02
    levels, errors, costs = slanted(lattice, rng)
    added = polygons.add_error(levels, size, lattice)
    price = levels.budget / (size * 0.8 * polygons.max_radius(levels))
    scale = np.sqrt(added.budget / (levels.budget + price * size**2))
    moves = adversaries.unit(errors) * (costs * 10 ** rng.uniform(-3, 0, len(costs)))[:, None]
    costs = scale * np.sqrt(costs**2 + price * (moves**2).sum(axis=1))
    assert -1e-4 < excess(added, errors + moves, costs).max() <= 0


def test_the_radius_is_that_of_the_best_law_of_costs():
    """The worst law puts a ninth of the mass at the cost 3, or splits it between 2 and 3."""
    levels = polygons.Levels(np.array([0, 2, 3, np.inf]), np.ones((3, SIDES)), 1.0)
    assert polygons.max_size(levels, np.array([1.0, 2.0, 0.1])) == pytest.approx(2)
    found = polygons.max_size(levels._replace(budget=6.5), np.array([2.0, 1.5, 0.1]))
    assert np.sqrt((16 + 20.25) / 2) <= found <= 1.01 * np.sqrt((16 + 20.25) / 2)


def test_a_steady_push_nearly_reaches_the_radius_of_an_expanding_map():
    def f(x):
        return 1.1 * x + 0.01 * np.sin(x[..., ::-1])

    system = wp.System(f, ball([0, 0], 1e-5, 0.02), domain=wp.Box(LOW, HIGH))
    task = read_task(system, ball([0, 0], 1e-5, 0.03), 8, None, None, 100, 10, None)
    chain = follow_levels(task, lattice_of(f), (task.initial, first_split(0.03)))
    state = np.full(2, 0.03 / np.sqrt(2))
    for found, split in itertools.islice(chain, 8):
        state = f(state) + 0.02 / np.sqrt(2)
        reached = np.linalg.norm(state - found.center.mean)
        assert reached <= found.radius <= 1.1 * reached
        assert (state <= found.mean_bounds()[1]).all()
        assert sum(split.values()) == pytest.approx(found.radius)


def test_auto_beats_the_gains_on_a_pendulum_and_no_throw_beats_it():
    system = wp.System(pendulum, ball([0, 0], 1e-4, 0.001), domain=wp.Box(LOW, HIGH))
    start = ball([-2, 0.8], 1e-4, 0.05)
    tube = wp.propagate(system, start, 20)
    assert tube[20].radius < 0.5 * wp.propagate(system, start, 20, method="linearized")[20].radius
    states = points_in(np.random.default_rng(0), LOW, HIGH, 50_000)
    masses = np.minimum(0.05**2 / ((states - start.center.mean) ** 2).sum(axis=1), 1)
    for found in tube[1:]:
        masses *= ((states >= LOW) & (states <= HIGH)).all(axis=1)
        states = pendulum(states)
        distances = np.linalg.norm(states - found.center.mean, axis=1)
        reached = (np.sqrt(masses) * (distances - 0.2)).max()  # the centre is within 0.2
        assert reached <= found.radius
    assert found.radius < 3 * reached


@pytest.mark.parametrize(
    ("f", "variance"),
    [
        (lambda x: 1.3 * x + np.sqrt(x + 4.1), 1e-4),
        (pendulum, 4.0),
        (lambda x: 1e20 * np.sin(x), 0),
    ],
)
def test_where_the_levels_cannot_serve_the_other_balls_stand(f, variance):
    system = wp.System(f, ball([0, 0], variance, 0.01), domain=wp.Box(LOW, HIGH))
    ours, plain = (
        wp.propagate(system, ball([-2, 0.8], variance, 0.01), 12, method=method)
        for method in ("auto", "linearized")
    )
    assert len(ours) == 13
    assert ours[12].radius <= plain[12].radius * (1 + 1e-9)
