"""The shield changes as little as it can, and never passes what it has not certified."""

from fractions import Fraction

import gymnasium as gym
import numpy as np
import pytest

import wassprop_gym as wp
from benchmarks.oracles import least_intervention
from benchmarks.oracles.random_maps import gaussian_ball
from tests.systems import CART, STEPPED_CART, TRACK, CartEnv, brake


@pytest.mark.parametrize("backup", [True, False])
@pytest.mark.parametrize(
    ("task", "side"), [("cart_task", 101), ("navigation_task", 21), ("hopping_task", 31)]
)
def test_a_replacement_is_about_the_nearest(task, side, backup):
    shield, start = getattr(least_intervention, task)(backup)
    assert least_intervention.excesses(shield, start, 25, side).max() <= 0.1


def test_the_nearer_of_two_certified_parts_is_found():
    system = wp.System(lambda x, u: x + u, gaussian_ball([0], 1e-6, 1e-4), action_dim=1)
    spec = wp.ReachAvoid(avoid=wp.Box([-0.2], [0.6]))
    shield = wp.Shield(
        system,
        spec,
        actions=wp.Box([-1], [1]),
        horizon=1,
        backup=lambda x: x - 1,
        between_steps=False,
    )
    shield.reset([0.0])
    assert shield.filter([0.3]) == pytest.approx([0.6], abs=0.03)
    assert shield.filter([0.1]) == pytest.approx([-0.2], abs=0.03)


@pytest.mark.parametrize("second", [wp.Circle([1.46, 0], 1), wp.Box([0.46, -0.4], [1, 0.4])])
def test_a_hazard_that_the_search_skips_at_first_is_still_avoided(second):
    system = wp.System(lambda x, u: x + u, gaussian_ball([0, 0], 1e-6, 1e-4), action_dim=2)
    spec = wp.ReachAvoid(avoid=[wp.Circle([0, 0], 0.5), second], stay_in=wp.Box([-9, -9], [9, 9]))
    actions = wp.Box([-1, -1], [1, 1])
    shield = wp.Shield(
        system, spec, actions=actions, horizon=1, backup=lambda x: 0 * x + 1, between_steps=False
    )
    shield.reset([0.0, 0.0])
    action = shield.filter([0.4, 0])  # the way out of the first obstacle leads into the second
    assert shield.assess(action).certified
    assert np.linalg.norm(action - [0.4, 0]) < 0.4
    assert shield.step(action, action)["action_certified"]


@pytest.mark.parametrize("ahead", [5, -1])
def test_the_way_out_does_not_leave_the_road_to_get_out_of_an_obstacle(ahead):
    noise = gaussian_ball([0, 0], 1e-6, 1e-4)
    system = wp.System(lambda x, u: [x[0] + 1, x[1] + u[0]], noise, action_dim=1)
    road, blocked = wp.Box([-2.5], [2.5], dims=[1]), wp.Box([ahead, -3], [np.inf, 3])
    spec, actions = wp.ReachAvoid(avoid=blocked, stay_in=road), wp.Box([-3.2], [3.2])
    shield = wp.Shield(system, spec, actions=actions, horizon=10, backup=lambda x: [0 * x[1]])
    shield.reset([0.0, 0.0])
    with pytest.warns(UserWarning, match="no action is certified"):
        assert abs(shield.filter([0.5])[0]) < 2.5


@pytest.mark.parametrize(("options", "cause"), [({}, "stay_in"), ({"horizon": 20}, "its risk is")])
def test_explain_says_why_an_action_was_replaced(options, cause):
    env = wp.SafetyShield(CartEnv(), CART, TRACK, backup=brake, **options)
    last = push(env, np.float32([1]), 100)[-1]
    assert last["intervened"] and last["action_certified"]
    assert "was replaced" in env.explain() and cause in env.explain()


def push(env, action, steps):
    env.reset(seed=0)
    return [env.step(action)[4]["safety"] for _ in range(steps)]


@pytest.mark.parametrize("backup", [brake, None, lambda x: [-1.0 if x[1] > 0 else 1.0]])
def test_pushing_against_a_wall_is_safe_and_reported(backup):
    env = wp.SafetyShield(CartEnv(), CART, TRACK, backup=backup)
    reports = push(env, np.float32([1]), 200)
    assert not any(report["violated"] for report in reports)
    assert env.unwrapped.state[0] > 0.8
    assert reports[-1]["interventions"] == sum(report["intervened"] for report in reports) > 100
    for report, received in zip(reports, env.unwrapped.received, strict=True):
        assert env.action_space.contains(received)
        assert (report["action"], report["proposed_action"]) == (received, 1)
        assert report["intervened"] == (received != 1)
        assert report["step_risk"] <= 0.01 or not report["action_certified"]


@pytest.mark.parametrize("dim", [1, 2])
def test_actions_do_not_chatter(dim):
    system = wp.System(
        lambda x, u: x + 0.1 * u, gaussian_ball(np.zeros(dim), 1e-5, 1e-4), action_dim=dim
    )
    spec = wp.ReachAvoid(avoid=wp.HalfSpace([-1, -0.4][:dim], -1))
    shield = wp.Shield(system, spec, actions=wp.Box([-1] * dim, [1] * dim), backup=lambda x: 0 * x)
    state, actions = np.zeros(dim), []
    shield.reset(state)
    for _ in range(200):
        actions.append(shield.filter([0.8, 0.7][:dim]))
        shield.step(actions[-1], state := state + 0.1 * actions[-1])
    assert (np.abs(np.diff(actions, axis=0)).max(axis=1) > 0.1).sum() <= 3


def test_the_certificate_is_for_the_action_as_received():
    env = wp.SafetyShield(CartEnv(), CART, TRACK, backup=brake)
    for proposal, intervened in [
        (np.float32([0.1]), False),
        ([0.1], False),
        (np.array([7.0]), True),
    ]:
        report = push(env, proposal, 1)[0]
        received = env.unwrapped.received[-1]
        assert (received.dtype, received) == (np.float32, np.float32(min(proposal[0], 1)))
        assert (report["intervened"], report["action_certified"]) == (intervened, True)


@pytest.mark.parametrize("proposal", [np.nan, np.inf, -np.inf])
def test_a_proposal_that_is_no_number_never_reaches_the_environment(proposal):
    env = wp.SafetyShield(CartEnv(), CART, TRACK, backup=brake)
    assert push(env, np.float32([proposal]), 1)[0]["intervened"]
    assert env.action_space.contains(env.unwrapped.received[-1])


@pytest.mark.parametrize("backup", [brake, None])
def test_with_nothing_certified_it_brakes_and_says_so(backup):
    env = wp.SafetyShield(CartEnv(), CART, TRACK, backup=backup, penalty=0.25, end_uncertified=True)
    env.reset(seed=0, options={"start": [0.9, 0.7]})
    _, reward, terminated, _, info = env.step(np.float32([0.5]))
    assert (info["safety"]["action"], info["safety"]["action_certified"]) == (-1, False)
    assert (reward, terminated) == (0.75, True)


def test_discrete_actions_are_masked_and_replaced():
    env = wp.SafetyShield(CartEnv(discrete=True), STEPPED_CART, TRACK)
    env.reset(seed=0)
    masked = 0
    for _ in range(150):
        mask, certified = env.action_masks(), [env.assess(a).certified for a in range(3)]
        assert mask.tolist() == certified if any(certified) else mask.sum() == 1
        report = env.step(2)[4]["safety"]
        assert report["action"] == np.flatnonzero(mask).max()
        assert not report["violated"]
        masked += not mask.all()
    assert masked > 50
    with pytest.raises(ValueError, match="action must be one of 0, 1, 2"):
        env.step(3)


def test_unbounded_actions_are_shielded():
    shield = wp.Shield(CART, TRACK, backup=brake)
    shield.reset([0.0, 0.0])
    action = shield.filter([100.0])
    assert shield.assess(action).certified and not shield.assess(action + 0.5).certified


def test_another_action_than_the_filters_is_not_certified():
    shield = wp.Shield(CART, TRACK, backup=brake)
    shield.reset([0.0, 0.0])
    shield.filter([0.0])
    assert not shield.step([0.5], [0.0, 0.05])["action_certified"]


def test_what_cannot_be_shielded_is_refused():
    env = CartEnv()
    with pytest.raises(ValueError, match='needs mode="measured"'):
        wp.SafetyShield(env, CART, TRACK, mode="open_loop", initial=CART.noise)
    with pytest.raises(gym.error.ResetNeeded):
        wp.SafetyShield(env, CART, TRACK).step(np.zeros(1))
    env.action_space = gym.spaces.Text(3)
    with pytest.raises(TypeError, match="action space"):
        wp.SafetyShield(env, CART, TRACK)


def test_a_saturating_backup_of_a_linear_plant_is_judged_as_a_fixed_plan():
    shield = wp.Shield(
        CART, TRACK, actions=wp.Box([-1], [1]), backup=brake, method="linearized", horizon=10
    )
    shield.reset([0.8, 0.4])
    plan, state = [np.array([0.3])], np.array([0.8, 0.4])
    for _ in range(9):
        plan.append(brake(state := CART(state, plan[-1])))
    offline = wp.certify(
        CART, gaussian_ball([0.8, 0.4], 0, 0), TRACK, 10, actions=plan, method="linearized"
    )
    assert shield.assess([0.3]).risk == pytest.approx(offline.risk, rel=0.02)


def test_a_huge_proposal_does_not_spoil_the_search():
    system = wp.System(lambda x, u: x + u, gaussian_ball([0], 1e-4, 1e-3), action_dim=1)
    spec = wp.ReachAvoid(stay_in=wp.Box([-1], [1]))
    shield = wp.Shield(system, spec, horizon=3, backup=lambda x: np.array([-float(x[0])]))
    shield.reset([0.0])
    action = shield.filter([1e14])
    assert action == pytest.approx([0.96], abs=0.03)
    assert shield.step(action, action)["action_certified"]


def test_a_large_action_is_padded_for_its_own_rounding_after_a_small_one():
    start, wall, radius = 5.1e-17, 0.9 + 1e-8, 1e-9
    gap = Fraction(wall) - Fraction(start) - Fraction(0.9)
    assert (Fraction(radius) / gap) ** 2 > 0.01  # Markov's inequality, which a rare kick attains
    system = wp.System(lambda x, u: x + u, gaussian_ball([0], 0, radius), action_dim=1)
    spec = wp.ReachAvoid(avoid=[wp.Box([-1], [-2e-9]), wp.Box([wall], [2])])
    shield = wp.Shield(system, spec, horizon=1, actions=[0, 0.9], max_risk=0.01)
    shield.reset([start])
    action = shield.filter(0)
    assert not shield.step(action, [start + action])["action_certified"]
