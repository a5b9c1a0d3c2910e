"""Terms of a tube that others hide from the campaign, each against its exact value."""

import numpy as np
import pytest

import wassprop_gym as wp
from wassprop_gym.tubes.propagated import AT_REST, empty_funnel_work
from wassprop_gym.tubes.responses import LinearLoop, tabulate
from wassprop_gym.tubes.terminal import TRIES, hold_rest

STEPS, SLOW = 200, 0.98
OPTIONS = {
    "actions": wp.Box([-1], [1]),
    "episode_risk": 0.9,
    "episode_steps": STEPS,
    "max_risk": 0.9,
}


def noise(dim, deviation, radius):
    return wp.AmbiguityBall(wp.GaussianMixture.normal(np.zeros(dim), deviation**2), radius)


def widths_at_rest(deviation=1e-7, radius=1e-7, error=None):
    """The first coordinate is held, the second returns slowly, and the third drifts."""

    def f(x, u):
        return np.array([1.05 * x[0] + 0.1 * u[0], SLOW * x[1], x[2]])

    system = wp.System(f, noise(3, deviation, radius), action_dim=1)
    shield = wp.Shield(system, wp.ReachAvoid(stay_in=wp.Box([-1] * 3, [1] * 3)), **OPTIONS)
    shield.reset(np.zeros(3), error=error)
    planner, _, source, _ = shield.batch.designs[0].tube[:4]
    work = empty_funnel_work(planner, source)
    assert hold_rest(planner, source, STEPS, TRIES, work)
    return (work.sections.sure + work.sections.random)[AT_REST], planner


def test_the_terminal_set_holds_a_lean_with_a_kick_on_top():
    widths, planner = widths_at_rest(radius=1e-4)
    assert widths[1] >= 1e-4 * ((1 - SLOW**STEPS) / (1 - SLOW) + planner.price.spend**-0.5) * 0.99


def test_the_terminal_set_holds_a_random_walk():
    widths, planner = widths_at_rest(deviation=1e-3)
    assert widths[2] >= planner.price.deviations * 1e-3 * STEPS**0.5


def test_the_terminal_set_holds_what_the_feedback_makes_of_a_wrong_reading():
    widths, planner = widths_at_rest(error=[0.01, 0, 0])
    push = 0.1 * planner.gain[0, 0]
    assert widths[0] >= push * 0.01 / (push - 0.05) > 0.0106


def test_a_block_of_responses_holds_each_of_its_steps():
    matrix, eye = 0.97 * np.array([[0.8, 0.6], [-0.6, 0.8]]), np.eye(2)
    loop = LinearLoop(matrix, eye, eye[:, :1], eye[:, :0], eye, eye, np.ones(2), eye)
    table = tabulate(loop, 300)
    for step in range(300):
        block = np.searchsorted(table.ends, step)
        off = np.abs(np.linalg.matrix_power(matrix, step) - table.middles[block])
        assert (off <= table.sways[block] + 1e-12).all()


@pytest.mark.parametrize("side", [-1, 1])
def test_a_table_holds_a_plant_whose_slope_varies(side):
    """Beside the steepest place, the table's own slope understates a lasting push."""

    def f(x, u):
        return x + 0.1 * u + 0.005 * np.sin(3 * x)

    system = wp.System(f, noise(1, 1e-7, 1e-7), action_dim=1, error=3e-3)
    shield = wp.Shield(system, wp.ReachAvoid(stay_in=wp.Box([-1], [1])), **OPTIONS)
    tube, x = shield.batch.designs[0].tube, np.zeros(1)
    for _ in range(STEPS):
        x = f(x, -tube.planner.gain @ x) + side * 3e-3
    assert abs(x[0]) <= tube.table.sections.sure[-1, 0] + tube.table.sections.random[-1, 0]
