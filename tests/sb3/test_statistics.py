"""The statistics of a `VecNormalize` are part of a policy, and their loss is noticed."""

import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from tests.spaces_only import SpacesOnly
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.tracing import trace
from wassprop_gym.sb3 import deterministic_policy

SMALL = {
    PPO: {"n_steps": 32, "batch_size": 32, "n_epochs": 1},
    SAC: {"buffer_size": 32, "learning_starts": 30},
}
STATES = np.random.default_rng(0).uniform(-10, 10, (20, 4))


def navigation():
    return DummyVecEnv([lambda: gym.make("wassprop/Navigation-v0")])


def trained(algorithm, env, kind="MlpPolicy"):
    model = algorithm(kind, env, seed=0, policy_kwargs={"net_arch": [8]}, **SMALL[algorithm])
    return model.learn(32)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_statistics_come_from_the_model_or_a_file_and_their_loss_is_noticed(algorithm, tmp_path):
    many = VecNormalize(navigation(), clip_obs=4.0)
    model = trained(algorithm, many)
    model.save(tmp_path / "model"), many.save(tmp_path / "statistics.pkl")
    loaded = algorithm.load(tmp_path / "model")
    expected = model.predict(many.normalize_obs(STATES), deterministic=True)[0]
    for act in (
        deterministic_policy(model),
        deterministic_policy(loaded, normalizer=many),
        deterministic_policy(loaded, normalizer=tmp_path / "statistics.pkl"),
    ):
        np.testing.assert_allclose(evaluate(trace(act, 4), STATES), expected, atol=1e-5)
    for env in (None, navigation(), VecNormalize(navigation())):
        with pytest.raises(ValueError, match="pass normalizer= the file"):
            deterministic_policy(algorithm.load(tmp_path / "model", env))
    raw = loaded.predict(STATES[0], deterministic=True)[0]
    assert deterministic_policy(loaded, normalizer=False)(STATES[0]) == pytest.approx(raw, abs=1e-5)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_a_model_that_saw_raw_observations_is_taken(algorithm, tmp_path):
    trained(algorithm, navigation()).save(tmp_path / "model")
    assert deterministic_policy(algorithm.load(tmp_path / "model"))(STATES[0]).shape == (2,)


@pytest.mark.parametrize("protocol", [3, 4, 5])
def test_only_the_chosen_keys_of_a_dict_are_normalised(protocol, tmp_path):
    space = spaces.Dict({"goal": spaces.Box(0, 9, (1,)), "state": spaces.Box(0, 9, (3,))})
    many = VecNormalize(DummyVecEnv([lambda: SpacesOnly(space)]), norm_obs_keys=["state"])
    model = trained(PPO, many, "MultiInputPolicy")
    (path := tmp_path / "statistics.pkl").write_bytes(pickle.dumps(many, protocol))
    seen = many.normalize_obs({"goal": STATES[:, :1], "state": STATES[:, 1:]})
    graph = trace(deterministic_policy(model.policy, normalizer=str(path)), 4)
    expected = model.predict(seen, deterministic=True)[0]
    np.testing.assert_allclose(evaluate(graph, STATES), expected, atol=1e-6)


def test_a_file_runs_no_code_and_a_wrong_one_is_named(tmp_path):
    class Touching:
        def __reduce__(self):
            return Path.touch, (tmp_path / "touched",)

    model, path = trained(PPO, navigation()), tmp_path / "statistics.pkl"
    other = pickle.dumps(VecNormalize(DummyVecEnv([lambda: gym.make("Pendulum-v1")])))
    for data, cause in [
        (pickle.dumps(Touching()), "holds no VecNormalize"),
        (other, r"shape \(3,\), but model observes \(4,\)"),
        (other[:200], "cut off"),
        (b"mean,var\n0,1\n", "not a pickle"),
    ]:
        path.write_bytes(data)
        with pytest.raises(ValueError, match=f"statistics.pkl.*{cause}"):
            deterministic_policy(model, normalizer=path)
    assert not (tmp_path / "touched").exists()
    with pytest.raises(TypeError, match="normalizer must be a VecNormalize"):
        deterministic_policy(model, normalizer=True)
