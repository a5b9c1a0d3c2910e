"""Stable-Baselines3 trains under the shield, and its policies can be certified."""

import csv
import pickle

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize
from torch import nn

from wassprop_gym import envs
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.envs.episodes import noisy_pendulum
from wassprop_gym.sb3 import SafetyCallback, deterministic_policy

NAVIGATION = "wassprop/Navigation-v0"
SMALL = {"n_steps": 128, "batch_size": 128, "n_epochs": 1, "seed": 0}


def pendulum_observation(x):
    return np.array([np.cos(x[0]), np.sin(x[0]), x[1]])


def noisy_cart_pole():
    return envs.ProcessNoise(gym.make("CartPole-v1", max_episode_steps=60))


def untrained(algorithm, env, options=None, **policy):
    """Return a small model with random weights that are large enough to saturate."""
    model = algorithm(
        "MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [8, 8]} | policy, **options or {}
    )
    for weights in model.policy.parameters():
        nn.init.normal_(weights, std=0.6)
    return model


@pytest.mark.parametrize(
    ("algorithm", "options", "policy"),
    [
        (PPO, {}, {}),
        (PPO, {"use_sde": True}, {"squash_output": True, "activation_fn": nn.ELU}),
        (A2C, {}, {"activation_fn": nn.LeakyReLU}),
        (SAC, {"buffer_size": 1}, {}),
        (SAC, {"buffer_size": 1, "use_sde": True}, {"activation_fn": nn.Sigmoid}),
        (TD3, {"buffer_size": 1}, {}),
    ],
)
def test_a_traced_continuous_policy_acts_as_predict_does(algorithm, options, policy):
    env = gym.make("Pendulum-v1")
    model = untrained(algorithm, env, options, **policy)
    act = pickle.loads(pickle.dumps(deterministic_policy(model, pendulum_observation)))
    states = np.random.default_rng(0).normal(size=(200, 2)) * 2
    expected = model.predict(pendulum_observation(states.T).T, deterministic=True)[0]
    graph = envs.model_of(env).system.trace_policy(act)
    assert np.ptp(expected) > 0.01
    np.testing.assert_allclose(evaluate(graph, states), expected, atol=1e-4)


@pytest.mark.parametrize("algorithm", [PPO, MaskablePPO, DQN])
def test_a_discrete_policy_acts_as_predict_does(algorithm):
    model = untrained(algorithm, gym.make("Acrobot-v1"), activation_fn=nn.Tanh)
    observations = np.random.default_rng(0).normal(size=(300, 6)) * 3
    expected = model.predict(observations, deterministic=True)[0]
    assert len(set(expected)) > 1
    np.testing.assert_array_equal(list(map(deterministic_policy(model), observations)), expected)


def test_normalised_observations_are_part_of_the_policy():
    many = VecNormalize(DummyVecEnv([lambda: gym.make(NAVIGATION)]))
    model = PPO("MlpPolicy", many, **SMALL).learn(128)
    state = np.array([1.0, 5.0, 0.2, -0.1])
    expected = model.predict(many.normalize_obs(state), deterministic=True)[0]
    np.testing.assert_allclose(deterministic_policy(model)(state), expected, atol=1e-6)


def test_a_trained_policy_is_monitored_in_closed_loop():
    from wassprop_gym.distributions import AmbiguityBall, GaussianMixture

    model = PPO("MlpPolicy", gym.make(NAVIGATION), **SMALL).learn(128)
    initial = AmbiguityBall(GaussianMixture.normal([1, 1, 0, 0], 0), 0)
    policy = deterministic_policy(model)
    env = envs.monitor(gym.make(NAVIGATION), policy=policy, mode="closed_loop", initial=initial)
    observation, _ = env.reset(seed=0, options={"start": [1, 1]})
    for _ in range(5):
        observation, *_, info = env.step(model.predict(observation, deterministic=True)[0])
    assert info["safety"]["assumptions_hold"]
    np.testing.assert_allclose(info["safety"]["mean"], observation, atol=0.1)


@pytest.mark.parametrize("make", [noisy_pendulum, noisy_cart_pole])
def test_the_tube_follows_a_policy_that_is_the_backup(make):
    ready = envs.model_of(make())
    act = deterministic_policy(untrained(PPO, make()), ready.state and pendulum_observation)
    _, info = envs.shield(make(), backup=act, horizon=3).reset(seed=0)
    state = info["safety"]["mean"]
    for predicted in info["safety"]["tube_mean"]:
        state = ready.system(state, act(state))
        np.testing.assert_allclose(predicted, state, atol=1e-6)


def test_policies_that_are_not_plain_mlps_are_refused():
    env = gym.make("Pendulum-v1")
    with pytest.raises(ValueError, match="GELU layer"):
        deterministic_policy(untrained(PPO, env, activation_fn=nn.GELU))
    with pytest.raises(ValueError, match="plain MLP"):
        deterministic_policy(RecurrentPPO("MlpLstmPolicy", env))
    with pytest.raises(TypeError, match=r"PPO\.load"):
        deterministic_policy("model.zip")


@pytest.mark.parametrize("vectorize", [DummyVecEnv, SubprocVecEnv])
def test_ppo_trains_under_the_shield_and_logs_each_episode(vectorize, tmp_path):
    def make():
        return envs.shield(envs.ProcessNoise(envs.StartUpright(gym.make("Pendulum-v1", 64))))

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
    assert 0 < float(row["safety/ep_risk_spent"]) < 0.1 < float(row["safety/intervened"])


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


def test_a_model_passed_as_the_policy_gets_its_mend():
    env = gym.make(NAVIGATION)
    model = PPO("MlpPolicy", env, seed=0)
    for policy in (model, model.predict):
        with pytest.raises(TypeError, match="deterministic_policy"):
            envs.monitor(env, policy=policy)
