"""What is found of a plant whose symmetries, saturation and delay are known."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from wassprop_gym.learning.calibration.coordinates import Controls, Coordinates
from wassprop_gym.learning.calibration.observer import with_observer
from wassprop_gym.learning.calibration.recorder import FREE, Steps
from wassprop_gym.learning.calibration.structure import find_coordinates

CONTROLS = Controls(-np.ones(2), np.ones(2), np.zeros(2, bool), np.ones(2))
COUNT, DIM = 3000, 5


def found(compass=False, gravity=0.0, saturation=1.0, delay=False, spring=0.0):
    """The state is `x, vx, y, vy, heading`. A compass counts clockwise from the second axis."""
    rng = np.random.default_rng(0)
    histories, actions = rng.uniform(-1, 1, (COUNT, 21)), rng.uniform(-1, 1, (COUNT, 2))
    histories[:, 4] *= np.pi
    x, heading = histories[:, :DIM], histories[:, 4]
    sent = histories[:, DIM : DIM + 2] if delay else actions
    course = np.array([np.cos(heading), np.sin(heading)])[:: -1 if compass else 1].T
    thrust = np.clip(sent[:, :1] / saturation, -1, 1) * course
    velocity = 0.9 * x[:, [1, 3]] + 0.1 * thrust - [0, gravity] - spring * x[:, [0, 2]]
    later = x + 1e-4 * rng.standard_normal(x.shape)
    later[:, [0, 2]] += 0.05 * velocity
    later[:, [1, 3]] += velocity - x[:, [1, 3]]
    later[:, 4] += 0.1 * sent[:, 1]
    rows = np.arange(COUNT)
    steps = Steps(histories, actions, later, rows, rows, np.full(COUNT, FREE), rows < 0)
    return find_coordinates(steps, CONTROLS, np.zeros(DIM), (4,))


@pytest.mark.parametrize(
    ("compass", "pairs"), [(False, {(0, 2), (1, 3)}), (True, {(2, 0), (3, 1)})]
)
def test_place_and_heading_do_not_matter(compass, pairs):
    plant = found(compass=compass)
    assert (plant.heading, set(plant.pairs), plant.kept, plant.length) == (4, pairs, (1, 3), DIM)
    assert (plant.controls.saturation == 1).all()


def test_gravity_breaks_the_symmetry_of_the_heading_and_a_weak_spring_that_of_the_place():
    assert (found(gravity=0.1).heading, found(gravity=0.1).kept) == (None, (1, 3, 4))
    assert found(spring=0.002).kept == (0, 1, 2, 3)


def test_a_saturation_and_a_delay():
    assert found(saturation=0.1).controls.saturation == pytest.approx([0.1, 1], rel=0.1)
    assert found(delay=True).length == DIM + 2


@pytest.mark.parametrize("delay", [0, 4])
def test_the_observer_predicts_as_well_as_a_kalman_filter_that_knows_the_plant(delay):
    """Only the place of a damped spring is read, with noise."""
    rng, count, lags, gust, sensor = np.random.default_rng(0), 8000, 16, 0.02, 0.01
    A, B = np.array([[0.98, 0.09], [-0.2, 0.9]]), np.array([0.02, 0.2])
    u, x, readings = rng.uniform(-1, 1, count), np.zeros(2), []
    for step in range(count):
        readings.append(x[0] + sensor * rng.standard_normal())
        x = A @ x + B * u[step - delay] + [0, gust * rng.standard_normal()]
    now, y = np.arange(50, count - 1), np.array(readings)
    earlier = now[:, None] - np.arange(lags + 1)
    histories = np.stack([y[earlier], u[earlier - 1]], axis=-1).reshape(len(now), -1)
    steps = Steps(histories, u[now, None], y[now + 1, None], now, now, 0 * now + FREE, now < 0)
    one = Controls(-np.ones(1), np.ones(1), np.zeros(1, bool), np.ones(1))
    plant = with_observer(Coordinates(one, np.zeros(1), (), (0,), 1), steps, lags)
    inputs = plant.inputs(histories, steps.actions)
    squares = np.linalg.lstsq(inputs, y[now + 1])[1][0] / len(now)
    best = solve_discrete_are(A.T, [[1], [0]], np.diag([0, gust**2]), sensor**2)[0, 0] + sensor**2
    assert (plant.delay, inputs.shape[1]) == (delay, 4 + delay)
    assert squares == pytest.approx(best, rel=0.06)
