"""The episode's promise passes through every wrapper, layout of `info` and kind of autoreset."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, SyncVectorEnv

import wassprop_gym as wp
from tests.systems import CART, TRACK, CartEnv

pytestmark = pytest.mark.filterwarnings("error::UserWarning:(wassprop_gym|tests|test_promises)")

KEYS = ("episode_certified", "risk_left", "lookahead")
PUSH = np.float32([1])


def cart(steps=12):
    return gym.make(
        EnvSpec("Cart-v0", "tests.systems:CartEnv"),
        max_episode_steps=steps,
        disable_env_checker=True,
    )


def shield(env, kind=wp.SafetyShield, **options):
    return kind(env, CART, TRACK, episode_risk=0.01, **options)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("flat", [False, True])
def test_a_shielded_vector_promises_what_a_vector_of_shields_does(mode, flat):
    many = SyncVectorEnv([cart] * 2, autoreset_mode=mode)
    outer = shield(many, wp.vector.SafetyShield, flat_info=flat)
    inner = SyncVectorEnv([lambda: shield(cart(), flat_info=flat)] * 2, autoreset_mode=mode)

    def run(env):
        infos = [env.reset(seed=0)[1], *(env.step(np.tile(PUSH, (2, 1)))[4] for _ in range(26))]
        infos += [info["final_info"] for info in infos if "final_info" in info]
        return np.array(
            [[info[f"safety_{k}"] if flat else info["safety"][k] for k in KEYS] for info in infos]
        )

    found = run(outer)
    np.testing.assert_allclose(found, run(inner), rtol=1e-9)
    assert found[:, 0].all() and (found[:, 1] == 0.01).all(axis=1).sum() == 3


@pytest.mark.parametrize("is_inside", [True, False])
def test_an_autoreset_renews_the_promise(is_inside):
    env = shield(wrappers.Autoreset(cart())) if is_inside else wrappers.Autoreset(shield(cart()))
    reports = [env.reset(seed=0)[1]["safety"], *(env.step(PUSH)[4]["safety"] for _ in range(26))]
    assert all(report["episode_certified"] for report in reports)
    assert [step for step, each in enumerate(reports) if each["risk_left"] == 0.01] == [0, 13, 26]


def test_the_promise_survives_the_spec_and_a_specification_from_the_environment():
    def run(env):
        infos = [env.reset(seed=0)[1], *(env.step(PUSH)[4] for _ in range(12))]
        return np.array([[info["safety"][key] for key in KEYS] for info in infos])

    expected = run(shield(cart()))
    again = gym.make(EnvSpec.from_json(shield(cart()).spec.to_json()))
    np.testing.assert_array_equal(run(again), expected)
    read = wp.SafetyShield(cart(), CART, wp.FromEnv(lambda *given: TRACK), episode_risk=0.01)
    assert run(read)[:, 0].all()


def test_the_longest_time_limit_of_a_vector_counts_and_a_missing_one_makes_the_promise_roll():
    env = shield(SyncVectorEnv([lambda: cart(3), lambda: cart(9)]), wp.vector.SafetyShield)
    env.reset(seed=0)
    for _ in range(12):
        assert env.step(np.tile(PUSH, (2, 1)))[4]["safety"]["episode_certified"].all()
    env = shield(SyncVectorEnv([lambda: cart(3), CartEnv]), wp.vector.SafetyShield)
    env.reset(seed=0)
    for _ in range(1100):
        assert env.step(np.tile(PUSH, (2, 1)))[4]["safety"]["episode_certified"].all()
