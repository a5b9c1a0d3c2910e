"""The controller that is bounded is the one that runs, on the readings that it gets."""

import gymnasium as gym
import numpy as np
import pytest
import torch

import wassprop_gym as wp
from benchmarks.oracles.random_maps import gaussian_ball
from tests.spaces_only import SpacesOnly

NOISE, ORIGIN = gaussian_ball([0], 1e-4, 1e-4), gaussian_ball([0], 0, 0)
SUM = wp.System(np.add, NOISE, action_dim=1)


def within(low, high):
    return wp.ReachAvoid(stay_in=wp.Box([low], [high]))


@pytest.mark.parametrize("role", ["policy", "backup"])
@pytest.mark.parametrize(
    ("actions", "start", "spec"),
    [([-1, 0, 1], 0.6, within(-0.2, 1)), (wp.Box([0.1], [1]), 0.0, within(-0.5, 0.5))],
    ids=["rounded", "clipped"],
)
def test_an_action_is_made_valid_inside_the_bound(role, actions, start, spec):
    assert wp.Monitor(SUM, spec, **{role: np.negative}).reset([start])["certified"]
    assert wp.Monitor(SUM, spec, actions=actions, **{role: np.negative}).reset([start])["risk"] == 1


@pytest.mark.parametrize("role", ["policy", "backup"])
@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_the_cast_of_an_action_is_inside_the_bound(role, kind):
    odd = 2**24 + 1  # float32 misses it by 1
    system = wp.System(lambda x, u: x + u - odd, NOISE, action_dim=1)
    env = SpacesOnly(gym.spaces.Box(0, 0, (1,), float), gym.spaces.Box(-1e8, 1e8, (1,), kind))
    env = wp.SafetyMonitor(env, system, within(-0.5, 0.5), **{role: lambda x: odd - x})
    assert env.reset()[1]["safety"]["certified"] == (kind is np.float64)


@pytest.mark.filterwarnings("ignore:the action .* is not the policy's")
@pytest.mark.parametrize("first", [{"measurement": [0.1], "error": 0.2}, {"measurement": [0]}, {}])
def test_a_closed_loop_on_coarse_readings_certifies_nothing(first):
    """The state is then the reading's error, so that half of the steps violate."""
    monitor = wp.Monitor(
        SUM, within(-0.1, 0.1), mode="closed_loop", initial=ORIGIN, policy=np.negative
    )
    assert monitor.reset(**first)["certified"] == ("error" not in first)
    report = monitor.step(np.negative(first.get("measurement", [0])), [0.05], error=0.2)
    assert report["risk"] == 1 or not report["assumptions_hold"]
    assert not report["certified"]


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_departure_from_the_policy_counts_by_its_effect(unit):
    system = wp.System(lambda x, u: x + unit * u, NOISE, action_dim=1)
    monitor = wp.Monitor(
        system, within(-9, 9), mode="closed_loop", initial=ORIGIN, policy=np.zeros_like
    )
    monitor.reset([0])
    assert monitor.step([1e-9 / unit], [0])["assumptions_hold"]
    with pytest.warns(UserWarning, match="not the policy's"):
        assert not monitor.step([5 / unit], [5])["assumptions_hold"]


@pytest.mark.parametrize(
    "state",
    [np.float16([1.0004]), np.array([1.0004], ">f2"), [np.float16(1.0004)], torch.ones(1).half()],
)
def test_a_state_that_is_rounded_to_the_domains_edge_may_have_escaped(state):
    system = wp.System(lambda x: x / 2, NOISE, domain=wp.Box([-1], [1]))
    monitor = wp.Monitor(system, wp.ReachAvoid())
    assert monitor.reset([1.0])["certified"]
    given, escaped = monitor.reset([1.0], error=2**-11), monitor.tube[1].escaped
    found = monitor.reset(state)
    assert (found["risk"], found["radius"]) == (given["risk"], given["radius"]) == (1, 2**-11)
    assert monitor.tube[1].escaped == escaped == 1
