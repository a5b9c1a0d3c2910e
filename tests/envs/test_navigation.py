"""The navigation task: its layout, its dynamics, and true noise that stays in the declared ball."""

import copy
import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from wassprop_gym import envs
from wassprop_gym.envs.navigation import KICK_PROBABILITY, SPEC, TRUE_NOISES

ID = "wassprop/Navigation-v0"


def residuals(true_noise, count):
    """Return the noise of steps from one state, where the nearest obstacle lies along +x."""
    env = envs.NavigationEnv(true_noise)
    env.reset(seed=0)
    state, draws = np.array([1.5, 3.2, 0, 0]), []
    for _ in range(count):
        env.state = state
        draws.append(env.step([0, 0])[0] - state)
    return np.array(draws)


def test_obstacles_have_the_stated_sizes_and_gaps():
    assert all(0.5 <= circle.radius <= 1 for circle in SPEC.avoid)
    for a, b in itertools.combinations(SPEC.avoid, 2):
        assert np.linalg.norm(a.center - b.center) - a.radius - b.radius >= 1.5


def test_the_model_is_the_stated_map_and_saturates():
    system = envs.model_of(gym.make(ID)).system
    np.testing.assert_allclose(system([1, 2, 1, -1], [0.5, -7]), [1.1, 1.9, 1.0, -1.1])
    assert system.noise.radius == 0.001


def test_nominal_noise_is_the_centre_of_the_ball():
    draws = residuals("nominal", 5000)
    np.testing.assert_allclose(draws.std(axis=0), [0.002, 0.002, 0.01, 0.01], rtol=0.05)
    assert np.abs(draws.mean(axis=0) / draws.std(axis=0)).max() < 0.05


def test_leaning_noise_spends_exactly_the_radius_toward_the_obstacle():
    pushes = residuals("leaning", 300) - residuals("nominal", 300)
    np.testing.assert_allclose(pushes, np.tile([0.001, 0, 0, 0], (300, 1)), atol=1e-12)


def test_kicks_are_as_rare_as_their_size_requires():
    along = residuals("kicks", 40_000)[:, 0]
    kicks = along[along > 0.015]
    assert len(kicks) == pytest.approx(40_000 * KICK_PROBABILITY, rel=0.4)
    assert KICK_PROBABILITY * kicks.mean() ** 2 == pytest.approx(0.001**2, rel=0.08)


def test_episodes_end_exactly_where_the_specification_says():
    env, rng, endings = envs.NavigationEnv(), np.random.default_rng(0), set()
    env.reset(seed=0)
    for position in rng.uniform(-0.5, 10.5, (2000, 2)):
        env.state = np.array([*position, 0, 0])
        state, reward, terminated, _, info = env.step([0, 0])
        assert info["crashed"] == SPEC.violated(state)
        assert info["is_success"] == SPEC.reach[0].contains(state)
        assert terminated == (abs(reward) > 5) == any(info.values())
        endings.add(tuple(info.values()))
    assert len(endings) == 3


def test_starts_are_safe_and_can_be_chosen():
    env = gym.make(ID)
    assert not SPEC.violated([env.reset(seed=seed)[0] for seed in range(100)]).any()
    assert env.reset(options={"start": [1, 2]})[0].tolist() == [1, 2, 0, 0]


def test_a_copy_continues_as_the_original_does():
    env = gym.make(ID, true_noise="kicks")
    env.reset(seed=0)
    env.step([1, 0])
    np.testing.assert_array_equal(copy.deepcopy(env).step([0, 1])[0], env.step([0, 1])[0])


@pytest.mark.filterwarnings("ignore:.*infinity")
@pytest.mark.parametrize("true_noise", TRUE_NOISES)
def test_check_env_passes(true_noise):
    check_env(gym.make(ID, true_noise=true_noise, render_mode="rgb_array").unwrapped)


def test_frames_show_the_agent_the_obstacles_and_the_target():
    env = envs.NavigationEnv(render_mode="rgb_array")
    state, _ = env.reset(seed=0)
    places = env.to_pixels(np.array([state[:2], SPEC.avoid[0].center, SPEC.reach[0].center]))
    agent, obstacle, target = (env.render()[row, column] for column, row in places.astype(int))
    assert (agent.max(), obstacle.argmax(), target.argmax()) == (0, 0, 1)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="true_noise must be one of"):
        envs.NavigationEnv("gusts")
    with pytest.raises(ValueError, match="HumanRendering"):
        envs.NavigationEnv(render_mode="human")
    env = envs.NavigationEnv()
    env.reset(seed=0)
    with pytest.raises(ValueError, match="action contains NaN"):
        env.step([np.nan, 0])
