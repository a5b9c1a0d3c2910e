"""Regions that move, wrap or read a function, against mass that is moved just into them."""

import math

import numpy as np
import pytest
from scipy.spatial import KDTree

import wassprop_gym as wp
from tests.random_regions import MAKERS
from wassprop_gym._jit.compile import entry
from wassprop_gym.distributions import pack_ball
from wassprop_gym.hazards import (
    empty_work,
    fits,
    is_violated,
    max_risk,
    mean_verdict,
    min_arrival,
    pack_spec,
    risk_floor,
)
from wassprop_gym.regions.kinds import KINDS


def ball(mean, deviation, radius, order=2):
    return wp.AmbiguityBall(wp.GaussianMixture.normal(mean, deviation**2), radius, order=order)


def risk(spec, around, step=0, angles=()):
    return max_risk(pack_ball(around), pack_spec(spec, around.center.dim, None, angles), step)


def attack(fails, around, reach):
    """Move the cheapest samples of the centre to the nearest failing point of a fine raster."""
    line = np.linspace(-reach, reach, 300)
    raster = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2) + around.center.mean
    samples = around.center.sample(2000, 0)
    gaps = KDTree(raster[fails(raster)], leafsize=64).query(samples)[0] * ~fails(samples)
    costs = np.append(0, np.cumsum(np.sort(gaps) ** around.order)) / len(samples)
    return np.interp(around.radius**around.order, costs, np.linspace(0, 1, len(costs)))


def tip(x):
    return np.array([np.cos(x[0]) + np.cos(x[0] + x[1]), np.sin(x[0]) + np.sin(x[0] + x[1])])


def energy(x):
    return 0.5 * x[1] ** 2 + 1 - np.cos(x[0])


MAPPED = {
    "fingertip": (wp.ReachAvoid(wp.Circle([1.0, 1.5], 0.3, of=tip)), [0.0, 0.6]),
    "workspace": (wp.ReachAvoid(stay_in=wp.Circle([1.8, 0.5], 0.8, of=tip)), [0.0, 0.6]),
    "floor": (wp.ReachAvoid(wp.HalfSpace([0, 1], 0.0, of=tip)), [0.0, 0.6]),
    "energy": (wp.ReachAvoid(stay_in=wp.Box(-np.inf, 0.4, of=energy)), [0.3, 0.3]),
    "at rest": (wp.ReachAvoid(stay_in=wp.Box(-np.inf, 0.1, of=energy)), [0.0, 0.0]),
    "norm at 0": (wp.ReachAvoid(stay_in=wp.Box(-1, 0.5, of=np.linalg.norm)), [0.0, 0.0]),
    "ring": (wp.ReachAvoid(wp.Box(1, 1.1, of=np.linalg.norm)), [0.5, 0.0]),
    "jump": (wp.ReachAvoid(wp.Box(4, 9, of=lambda x: x[1] + 5 * (x[0] > 0.4))), [0.0, 0.0]),
    "skewed": (wp.ReachAvoid(wp.Circle([2, 0], 1, of=lambda x: [2 * x[0], x.sum()])), [0, 0]),
}


@pytest.mark.parametrize("name", MAPPED)
@pytest.mark.parametrize(("deviation", "radius", "order"), [(0.02, 0.03, 2), (0.01, 0.005, 1)])
def test_a_region_on_a_function_is_bounded_soundly_and_usefully(name, deviation, radius, order):
    spec, mean = MAPPED[name]
    around = ball(mean, deviation, radius, order)
    reached, bound = attack(spec.violated, around, 1.0), risk(spec, around)
    assert reached <= 1.02 * bound
    assert bound <= 5 * reached
    assert mean_verdict(pack_ball(around), pack_spec(spec, 2), 0)[0] > 0


@pytest.mark.parametrize("name", MAPPED)
def test_means_that_may_violate_are_not_clear(name):
    spec, mean = MAPPED[name]
    points = np.random.default_rng(0).uniform(-1, 1, (20000, 2))
    nearest = np.linalg.norm(points[spec.violated(points + mean)], axis=1).min()
    assert not mean_verdict(pack_ball(ball(mean, 0.01, nearest)), pack_spec(spec, 2), 0)[0] > 0


def test_a_moving_target_on_a_function_is_reached():
    goal = wp.Moving(wp.Circle(tip([0, 0.6]) - [1, 0], 0.6, of=tip), [0.25, 0], growth=0.025)
    spec, around = wp.ReachAvoid(reach=[wp.Circle([5, 5], 1), goal]), ball([0, 0.6], 0.02, 0.02)
    missed = attack(lambda x: ~spec.reached(x, 4), around, 0.5)
    packed = pack_ball(around), pack_spec(spec, 2)
    assert missed <= 1 - min_arrival(*packed, 4) <= 3 * missed
    assert [mean_verdict(*packed, step)[1] for step in (0, 4)] == [False, True]
    assert around.min_probability(spec.at(4).reach) == pytest.approx(min_arrival(*packed, 4))
    assert around.max_probability(goal) < 0.05


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("role", ["avoid", "stay_in"])
def test_standing_still_and_the_identity_change_nothing(kind, role):
    plain = MAKERS[kind](np.random.default_rng(0), 2, bounded=True)
    around = ball([0.1, 0.0], 0.05, 0.05)
    plain = plain.moved(np.full(plain.size, -2.5 * (role == "avoid")), 0.0)
    same = plain.with_function(lambda x: x)
    for angles in ((), (0,)) if kind is not wp.HalfSpace else ((),):
        bounds = {
            risk(wp.ReachAvoid(**{role: region}), around, 3, angles)
            for region in (plain, wp.Moving(plain, np.zeros((2, plain.size))), same)
        }
        assert max(bounds) == pytest.approx(min(bounds), rel=1e-9)
        assert 0 < max(bounds) < 0.1


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("of", [None, lambda x: x[::-1] + 0.1, lambda x: x + 0.2 * x[::-1]])
@pytest.mark.parametrize("growth", [0, 0.03])
def test_a_moving_obstacle_is_not_beaten(kind, of, growth):
    shape = MAKERS[kind](np.random.default_rng(3), 2)
    moving = wp.Moving(shape.with_function(of), np.full(shape.size, 0.1), growth=growth)
    spec, around = wp.ReachAvoid(moving), ball([2.2, 2.3], 0.05, 0.2)
    reached = attack(lambda x: spec.violated(x, 4), around, 3.0)
    assert reached <= 1.02 * risk(spec, around, 4) <= 1.5 * reached


@pytest.mark.parametrize("turns", [0, 1, -40])
@pytest.mark.parametrize("radius", [0.1, 2.0])
@pytest.mark.parametrize(
    "spec",
    [
        wp.ReachAvoid(wp.Box([2.8, -1], [3.4, 1])),
        wp.ReachAvoid(wp.Moving(wp.Circle([2.0, 0], 0.2), [0.5, 0], growth=0.1)),
        wp.ReachAvoid(wp.HalfSpace([-1, 0], -2.0)),
        wp.ReachAvoid(stay_in=wp.Circle(3.0, 2.5, dims=[0])),
    ],
)
def test_angles_are_read_modulo_a_turn(spec, radius, turns):
    around = ball([-1.8 + turns * math.tau, 0], 0.05, radius)
    reached = attack(lambda x: spec.violated(x, 2, [0]), around, 4.0)
    assert reached <= 1.02 * risk(spec, around, 2, (0,)) <= 1.2 * reached


def test_a_full_turn_does_not_constrain_an_angle():
    around = ball([3.1, 0], 0.1, 0.1)
    spec = wp.ReachAvoid(stay_in=wp.Box([-math.pi, -1], [math.pi, 1]))
    assert risk(spec, around, 0, (0,)) == risk(wp.ReachAvoid(stay_in=wp.Box(-1, 1, [1])), around)
    assert not spec.violated([100, 0], angles=[0])


@pytest.mark.parametrize(
    ("region", "message"),
    [
        (wp.Box(4, np.inf, [0]), "give it both limits"),
        (wp.Circle([0, 0], 7), "two turns or more"),
        (wp.Box(1, 2, of=np.linalg.norm), "changes when the angle x.0. makes a full turn"),
        (wp.Circle([0, 0, 0], 1, of=tip), "function `of`.* has dimension 2"),
        (wp.Moving(wp.Box(0, 1, [1]), [0, 0, 1]), "offsets must have 1 entries"),
    ],
)
def test_what_has_no_meaning_is_refused(region, message):
    with pytest.raises(ValueError, match=message):
        pack_spec(wp.ReachAvoid(region), 2, None, (0,))


@entry
def _floor_and_verdict(balls, hazards, step, work):
    violated = is_violated(hazards, step, balls.means[0, 0], work)
    return risk_floor(balls, 0, hazards, step, work), violated


def test_reused_memory_gives_true_verdicts_and_floors():
    rng = np.random.default_rng(0)
    makers, fingertip = list(MAKERS.values()), wp.Circle([1, 1], 0.7, of=tip)
    largest = wp.ReachAvoid([wp.Moving(wp.Circle([0, 0], 1), [1, 1])] * 9 + [fingertip] * 2)
    largest = wp.ReachAvoid(largest.avoid, stay_in=wp.Circle([0, 0], 1))
    work, verdicts = empty_work(pack_spec(largest, 2), 1), set()
    assert not fits(work, pack_spec(largest, 2), 2)
    for _ in range(100):
        shapes = [makers[k](rng, 2) for k in rng.integers(len(makers), size=rng.integers(3))]
        avoid = [wp.Moving(shape, -np.ones(shape.size)) for shape in shapes]
        spec = wp.ReachAvoid(avoid + [fingertip] * rng.integers(2), stay_in=makers[1](rng, 2))
        hazards = pack_spec(spec, 2)
        around = ball(rng.normal(0, 0.5, 2), *rng.uniform(0, 0.1, 2), int(rng.integers(1, 3)))
        assert fits(work, hazards, 1)
        floor, violated = _floor_and_verdict(pack_ball(around), hazards, 3, work)
        assert violated == spec.violated(around.center.mean, 3)
        assert floor <= risk(spec, around, 3)
        verdicts.add(violated)
    assert verdicts == {False, True}
