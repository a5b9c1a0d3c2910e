"""Stable-Baselines3 trains under the shield, and logs and stores what happened."""

import csv

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

import wassprop_gym as wp
from tests.systems import CART, STEPPED_CART, CartEnv
from wassprop_gym import envs
from wassprop_gym.sb3 import SafetyCallback

SMALL = {"n_steps": 128, "batch_size": 128, "n_epochs": 1, "seed": 0}
SLOW = wp.ReachAvoid(stay_in=wp.Box([-9, -0.2], [9, 0.2]))


def noisy_cart_pole():
    return envs.ProcessNoise(gym.make("CartPole-v1", max_episode_steps=60))


@pytest.mark.parametrize(("vectorize", "flat"), [(DummyVecEnv, True), (SubprocVecEnv, False)])
def test_ppo_trains_under_the_shield_and_logs_each_episode(vectorize, flat, tmp_path):
    def make():
        env = envs.ProcessNoise(envs.StartUpright(gym.make("Pendulum-v1", 64)))
        return envs.shield(env, flat_info=flat)

    many, callback = vectorize([make, make]), SafetyCallback()
    model = PPO("MlpPolicy", many, **SMALL)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(256, callback=callback)
    many.close()
    model.logger.close()
    (row,) = csv.DictReader((tmp_path / "progress.csv").read_text().splitlines())
    interventions = [episode.interventions for episode in callback.episodes]
    assert (len(interventions), callback.violations) == (4, 0)
    assert float(row["safety/intervened"]) == pytest.approx(sum(interventions) / 256)
    assert float(row["safety/ep_interventions"]) == pytest.approx(np.mean(interventions))
    spent = np.mean([episode.risk_spent for episode in callback.episodes])
    assert 0 < float(row["safety/ep_risk_spent"]) == pytest.approx(spent)
    assert spent < 64 * 0.01 and float(row["safety/intervened"]) > 0.1


def test_the_callback_counts_violations_without_a_shield():
    callback = SafetyCallback()
    PPO("MlpPolicy", envs.monitor(noisy_cart_pole()), **SMALL).learn(128, callback=callback)
    assert callback.violations >= sum(episode.violated for episode in callback.episodes) >= 2
    with pytest.raises(ValueError, match="SafetyMonitor or SafetyShield"):
        PPO("MlpPolicy", noisy_cart_pole(), **SMALL).learn(128, callback=SafetyCallback())


def test_maskable_ppo_stays_up_by_the_masks_alone():
    callback = SafetyCallback()
    model = MaskablePPO("MlpPolicy", envs.monitor(noisy_cart_pole()), **SMALL)
    model.learn(256, callback=callback)
    assert [episode["l"] for episode in model.ep_info_buffer] == [60] * 4
    assert not model.rollout_buffer.action_masks.all()


def shielded_cart(discrete):
    env = CartEnv(discrete, longest=30)
    if not discrete:
        env.action_space = gym.spaces.Box(-1, 3, (1,))
    return wp.SafetyShield(env, STEPPED_CART if discrete else CART, SLOW, horizon=2)


@pytest.mark.parametrize("algorithm", [SAC, DQN])
def test_an_off_policy_buffer_gets_the_applied_action_in_its_own_scale(algorithm):
    many = make_vec_env(shielded_cart, 2, env_kwargs={"discrete": algorithm is DQN})
    small = {"buffer_size": 120, "learning_starts": 100, "policy_kwargs": {"net_arch": [4]}}
    model, callback = (
        algorithm("MlpPolicy", many, seed=0, **small),
        SafetyCallback(store_applied=True),
    )
    stored = model.learn(120, callback=callback).replay_buffer.actions
    received = np.reshape(many.get_attr("received"), (2, 60)).T
    expected = received if algorithm is DQN else (received - 1) / 2
    np.testing.assert_allclose(stored[..., 0], expected, atol=1e-6)
    assert sum(episode.interventions for episode in callback.episodes) > 5


def test_the_applied_action_is_not_stored_where_it_would_be_wrong():
    callback = SafetyCallback(store_applied=True)
    with pytest.raises(ValueError, match="needs an off-policy learner"):
        PPO("MlpPolicy", shielded_cart(False), **SMALL).learn(1, callback=callback)
    rescaled = gym.wrappers.RescaleAction(shielded_cart(False), np.float32(0), np.float32(1))
    with pytest.raises(ValueError, match="wrapper between them"):
        SAC("MlpPolicy", rescaled, buffer_size=99, seed=0).learn(99, callback=callback)


def test_the_manuals_route_counts_the_episodes_that_the_shield_ends():
    def shield(env):
        spec = wp.ReachAvoid(stay_in=wp.Box([-0.12], [0.12], dims=[0]))
        return wp.SafetyShield(env, CART, spec, horizon=2, end_uncertified=True)

    model, callback = (
        PPO("MlpPolicy", make_vec_env(lambda: shield(CartEnv())), **SMALL),
        SafetyCallback(),
    )
    model.learn(128, callback=callback)
    assert len(model.ep_info_buffer) == len(callback.episodes) > 3
    with pytest.warns(UserWarning, match=r"wrapped in Monitor.*make_vec_env\(lambda"):
        make_vec_env(CartEnv, wrapper_class=shield)
    with pytest.warns(UserWarning, match="wrapped in RecordEpisodeStatistics"):
        shield(gym.wrappers.RecordEpisodeStatistics(CartEnv()))


def test_the_callback_logs_the_promise():
    def make():
        env = gym.wrappers.TimeLimit(CartEnv(), 32)
        return wp.SafetyShield(env, CART, SLOW, episode_risk=0.01)

    model = PPO("MlpPolicy", make_vec_env(make), **SMALL)
    logged = model.learn(128, callback=SafetyCallback(), log_interval=None).logger.name_to_value
    assert logged["safety/episode_certified"] == 1 <= logged["safety/lookahead"]
    assert 0 < logged["safety/risk_left"] < 0.01 and logged["safety/ep_violated"] == 0


def test_the_environments_own_cost_is_summed_for_each_episode(tmp_path):
    class Costly(gym.Wrapper):
        def step(self, action):
            *result, info = self.env.step(action)
            return *result, info | {"cost": 0.25}

    def make(steps):
        return lambda: envs.monitor(Costly(gym.make("Pendulum-v1", steps)))

    model, callback = (
        PPO("MlpPolicy", DummyVecEnv([make(100), make(60)]), **SMALL),
        SafetyCallback(),
    )
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(256, callback=callback)
    model.logger.close()
    (row,) = csv.DictReader((tmp_path / "progress.csv").read_text().splitlines())
    assert [episode.cost for episode in callback.episodes] == [15, 25, 15]
    assert float(row["safety/ep_cost"]) == pytest.approx(55 / 3)
    assert float(row["safety/cost_rate"]) == callback.cost_rate == 0.25
