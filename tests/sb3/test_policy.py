"""The copy of a Stable-Baselines3 policy acts as the policy does, or is refused."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from sb3_contrib import QRDQN, TQC, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.torch_layers import FlattenExtractor
from torch import nn

import wassprop_gym as wp
from tests.spaces_only import SpacesOnly
from wassprop_gym import envs
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.tracing import trace
from wassprop_gym.envs.episodes import noisy_pendulum
from wassprop_gym.sb3 import deterministic_policy

NAVIGATION = "wassprop/Navigation-v0"
SMALL = {"n_steps": 128, "batch_size": 128, "n_epochs": 1, "seed": 0}


def pendulum_observation(x):
    return np.array([np.cos(x[0]), np.sin(x[0]), x[1]])


def noisy_cart_pole():
    return envs.ProcessNoise(gym.make("CartPole-v1", max_episode_steps=60))


def untrained(algorithm, env, options=None, **policy):
    """Return a small model with random weights that are large enough to saturate."""
    kind = "MultiInputPolicy" if isinstance(env.observation_space, spaces.Dict) else "MlpPolicy"
    model = algorithm(
        kind, env, seed=0, policy_kwargs={"net_arch": [8, 8]} | policy, **options or {}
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
        (TQC, {"buffer_size": 1}, {"activation_fn": nn.GELU}),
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


@pytest.mark.parametrize("algorithm", [PPO, MaskablePPO, DQN, QRDQN])
def test_a_discrete_policy_acts_as_predict_does(algorithm):
    model = untrained(algorithm, gym.make("Acrobot-v1"), activation_fn=nn.Tanh)
    observations = np.random.default_rng(0).normal(size=(300, 6)) * 3
    expected = model.predict(observations, deterministic=True)[0]
    assert len(set(expected)) > 1
    np.testing.assert_array_equal(list(map(deterministic_policy(model), observations)), expected)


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
    with pytest.raises(ValueError, match="no image"):
        deterministic_policy(untrained(PPO, SpacesOnly(spaces.Box(0, 255, (3, 8, 8), np.uint8))))
    with pytest.raises(ValueError, match="plain MLP"):
        deterministic_policy(RecurrentPPO("MlpLstmPolicy", env))
    with pytest.raises(TypeError, match=r"PPO\.load"):
        deterministic_policy("model.zip")


def test_a_model_passed_as_the_policy_gets_its_mend():
    env = gym.make(NAVIGATION)
    model = PPO("MlpPolicy", env, seed=0)
    for policy in (model, model.predict):
        with pytest.raises(TypeError, match="deterministic_policy"):
            envs.monitor(env, policy=policy)


def extracting(change):
    class Extractor(FlattenExtractor):
        def forward(self, observations):
            return change(super().forward(observations))

    return {"features_extractor_class": Extractor}


@pytest.mark.parametrize(
    ("algorithm", "policy"),
    [(SAC, {}), (TD3, {}), (PPO, {}), (PPO, {"share_features_extractor": False})],
)
@pytest.mark.parametrize(
    "change", [lambda x: x.clamp(-5, 5), lambda x: torch.where(x > 9, -x, x)], ids=["clamp", "jump"]
)
def test_the_features_extractor_is_part_of_the_policy(algorithm, policy, change):
    env, options = gym.make(NAVIGATION), {} if algorithm is PPO else {"buffer_size": 1}
    model = untrained(algorithm, env, options, activation_fn=nn.Tanh, **policy | extracting(change))
    states = np.random.default_rng(0).uniform(0, 10, (200, 4))
    graph = envs.model_of(env).system.trace_policy(deterministic_policy(model))
    expected = model.predict(states, deterministic=True)[0]
    np.testing.assert_allclose(evaluate(graph, states), expected, atol=1e-4)


@pytest.mark.parametrize(
    "change", [torch.floor, lambda x: x if x.max() < 1e6 else -x, lambda x: x + torch.rand(1)]
)
def test_an_extractor_that_cannot_be_traced_is_refused(change):
    with pytest.raises(wp.TracingError, match="cannot trace model"):
        deterministic_policy(untrained(PPO, gym.make(NAVIGATION), **extracting(change)))


def test_a_predict_of_ones_own_is_compared_at_first_and_in_use():
    def beyond(low, high):
        def predict(self, observation, *rest, **options):
            action, state = type(self).__mro__[1].predict(self, observation, *rest, **options)
            return action + (low < observation[0] < high), state

        return predict

    model = untrained(PPO, gym.make(NAVIGATION))
    model.__class__ = type("Model", (PPO,), {"predict": beyond(20, np.inf)})
    with pytest.raises(wp.TracingError, match="predict does more"):
        deterministic_policy(model)
    model.__class__, plain = PPO, type(model.policy)
    model.policy.__class__ = type("Policy", (plain,), {"predict": beyond(0.999, 1.001)})
    env = envs.monitor(gym.make(NAVIGATION), policy=deterministic_policy(model))
    with pytest.raises(wp.TracingError, match=r"does not match it: at the state \[1.0, 1.0"):
        env.reset(seed=0, options={"start": [1, 1]})


GOALS = spaces.Dict(
    {
        "position": spaces.Box(-9, 9, (2, 1)),
        "gear": spaces.Discrete(3),
        "goal": spaces.Box(-9, 9, (1,)),
        "lights": spaces.MultiBinary(2),
    }
)


@pytest.mark.parametrize(
    ("algorithm", "actions"),
    [
        (SAC, spaces.Box(-1, 3, (2,))),
        (PPO, spaces.MultiDiscrete([3, 2])),
        (PPO, spaces.MultiBinary(3)),
        (DQN, spaces.Discrete(4)),
    ],
)
def test_a_multi_input_policy_is_traced(algorithm, actions):
    def observe(x):
        lights = np.array([x[0] > 0, x[1] > 1])
        gear = np.where(x[1] > 0, 2, lights[0])
        return {"position": x.reshape(2, 1), "lights": lights, "gear": gear, "goal": [0.5]}

    options = {} if algorithm is PPO else {"buffer_size": 1}
    model = untrained(algorithm, SpacesOnly(GOALS, actions), options, activation_fn=nn.Tanh)
    states = np.random.default_rng(0).normal(size=(60, 2)) * 4
    seen = [{key: np.array(part) for key, part in observe(x).items()} for x in states]
    expected = np.array([model.predict(each, deterministic=True)[0].ravel() for each in seen])
    assert np.ptp(expected, axis=0).max() > 0.01
    graph = trace(deterministic_policy(model, observe), 2)
    np.testing.assert_allclose(evaluate(graph, states), expected, atol=1e-4)
    np.testing.assert_allclose(deterministic_policy(model)(seen[0]), expected[0], atol=1e-4)
    with pytest.raises(ValueError, match="observes 6 numbers, got 2; pass observation="):
        deterministic_policy(model)(states[0])
    with pytest.raises(ValueError, match=r"have the keys .* got \['goal'\]"):
        deterministic_policy(model)({"goal": [1]})


def test_later_training_changes_neither_the_copy_nor_its_check():
    model = SAC("MlpPolicy", "Pendulum-v1", policy_kwargs={"net_arch": [8]}, learning_starts=4)
    act, observation = deterministic_policy(model.learn(8)), np.array([0.6, 0.8, 1.0])
    before = act(observation)
    assert model.learn(16).predict(observation, deterministic=True)[0] != pytest.approx(before)
    assert act(observation) == before


@pytest.mark.parametrize(
    ("wrap", "mend"),
    [
        (lambda env: gym.wrappers.RescaleAction(env, np.float32(0), np.float32(1)), "result"),
        (gym.wrappers.NormalizeObservation, "observation=function"),
    ],
)
def test_a_wrapper_between_the_model_and_the_monitor_is_refused(wrap, mend):
    with pytest.raises(ValueError, match=f"the copy leaves that out.*{mend}"):
        deterministic_policy(untrained(PPO, wrap(gym.make("Pendulum-v1"))))
