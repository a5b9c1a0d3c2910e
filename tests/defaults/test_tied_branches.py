"""Where the last digit picks the branch, a bound holds both."""

import numpy as np
import pytest

import wassprop_gym as wp

NOISE = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 0.002**2), 2e-4)
SPEC = wp.ReachAvoid(stay_in=wp.Box([-1], [1]))
METHODS = ["auto", "path", "linearized", "quantized", "grid"]
# A condition, a value that ties it, and one at which it is clearly false.
TIES = {
    "quotient": (lambda v: v / 3 > 0.09, 0.27, 0.26),
    "reversed": (lambda v: v / 3 <= 0.09, 0.27, 0.28),
    "shifted": (lambda v: v - 0.4 < 0.1, 0.5, 0.51),
    "whole constants": (lambda v: 3 * (v + 1) > 4, 1 / 3, 0.3),
    "equal": (lambda v: v / 3 == 0.09, 0.27, 0.26),
    "curved": (lambda v: np.sqrt(v * v / 9 + 0.0144) > 0.15, 0.27, 0.26),
    "joined": (lambda v: (v / 3 > 0.09) & (v / 9 > 0.03), 0.27, 0.26),
}


def at(state):
    return wp.AmbiguityBall(wp.GaussianMixture.normal([state], 0), 0)


def jumping(condition, height=5.0):
    return wp.System(lambda x, u: x + np.where(condition(u), height, 0), NOISE, action_dim=1)


@pytest.mark.parametrize("name", TIES)
def test_an_action_on_a_threshold(name):
    condition, tie, clear = TIES[name]
    monitor = wp.Monitor(jumping(condition), SPEC, actions=wp.Box([-1], [1]), horizon=1)
    monitor.reset([0.0])
    assert not monitor.assess([tie]).certified and monitor.assess([clear]).certified


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["quotient", "reversed"])
def test_certify_holds_both_branches_of_an_action(name, method):
    condition, tie, clear = TIES[name]
    for action, holds in [(tie, False), (clear, True)]:
        found = wp.certify(jumping(condition), at(0), SPEC, 1, actions=[[action]], method=method)
        assert found.certified == holds


@pytest.mark.parametrize("method", ["auto", "path", "quantized", "grid"])
@pytest.mark.parametrize("name", TIES)
def test_certify_holds_both_branches_of_a_state(name, method):
    condition, tie, clear = TIES[name]
    system = wp.System(lambda x: x + np.where(condition(x), 5, 0), NOISE)
    for start in (at(tie), wp.Box([tie], [tie])):
        assert not wp.certify(system, start, SPEC, 1, method=method).certified
    assert wp.certify(system, at(clear), SPEC, 1, method=method).certified


def test_a_comparison_whose_constants_fold_to_a_whole_number():
    for condition in (lambda u: u - 0.9 >= 0.1, lambda u: u - 0.1 == 0.9):
        assert jumping(condition).error_at([0], [[1], [0]]).ravel().tolist() == [5, 0]


def test_a_harmless_tie_is_certified_and_a_stored_system_pays_it_once(tmp_path):
    system = jumping(TIES["quotient"][0], 0.1)
    assert wp.certify(system, at(0), SPEC, 1, actions=[[0.27]]).certified
    wp.save_system(system, tmp_path / "system.json")
    for each in (system, wp.load_system(tmp_path / "system.json")):
        assert each.error_at([0], [[0.27], [0.28]]).ravel() == pytest.approx([0.1, 0])


@pytest.mark.parametrize(
    "after",
    [np.exp, np.sin, lambda v: v**2, lambda v: v * np.tanh(v), lambda v: np.where(v > 1, 7, v)],
)
def test_the_gap_is_followed_through_what_comes_after(after):
    def f(x, u):
        return after(x + np.where(u / 3 > 0.09, 2, 0))

    system = wp.System(f, NOISE, action_dim=1)
    for x in np.linspace(-2, 2, 9)[:, None]:
        for side in (0.26, 0.28):
            gap = abs(f(x, np.array([side])) - system(x, [0.27]))
            assert gap <= system.error_at(x, [0.27]) + 1e-12


@pytest.mark.parametrize(
    "condition",
    [lambda u: u[0] == 2, lambda u: u[0] > 1, lambda u: u[0] - 1 > 0, lambda u: 3 * u[0] > 3],
)
def test_discrete_actions_that_are_compared_exactly_stay_certified(condition):
    monitor = wp.Monitor(jumping(condition), SPEC, actions=[0, 1, 2], horizon=1)
    monitor.reset([0.0])
    assert monitor.action_masks().tolist() == [True, True, False]
