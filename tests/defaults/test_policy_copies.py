"""The copy of a Stable-Baselines3 model never leaves out a wrapper in silence."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common import vec_env

from tests.systems import CartEnv
from wassprop_gym.sb3 import deterministic_policy

STATE = np.array([0.3, -0.2])


class Rewarding(vec_env.VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        obs, rewards, dones, infos = self.venv.step_wait()
        return obs, 2 * rewards, dones, infos


class Scaled(vec_env.VecEnvWrapper):
    def reset(self):
        return 10 * self.venv.reset()

    def step_wait(self):
        obs, *rest = self.venv.step_wait()
        return 10 * obs, *rest


class ScaledInPlace(Rewarding):
    def step_wait(self):
        obs, *rest = super().step_wait()
        np.multiply(obs, 10, out=obs)
        return obs, *rest


class Renormalized(vec_env.VecNormalize):
    def normalize_obs(self, obs):
        return 10 * obs


class Boosted(Rewarding):
    def step_async(self, actions):
        self.venv.step_async(2 * actions)


def model_under(wrap):
    env = vec_env.VecMonitor(wrap(vec_env.DummyVecEnv([CartEnv])))
    return PPO("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [4]})


@pytest.mark.parametrize(
    "wrap", [Scaled, ScaledInPlace, Renormalized, lambda env: vec_env.VecFrameStack(env, 2)]
)
def test_changed_observations_are_asked_for(wrap):
    with pytest.raises(ValueError, match="observation="):
        deterministic_policy(model_under(wrap))


def test_the_mends_give_the_models_action():
    model = model_under(Scaled)
    expected = model.predict(10 * STATE, deterministic=True)[0]
    assert deterministic_policy(model, lambda x: 10 * x)(STATE) == pytest.approx(expected, rel=1e-4)
    assert deterministic_policy(model, covers=Scaled)(10 * STATE) == pytest.approx(
        expected, rel=1e-4
    )


def test_a_wrapper_that_changes_only_rewards_is_taken():
    model = model_under(lambda env: vec_env.VecCheckNan(Rewarding(env)))
    expected = model.predict(STATE, deterministic=True)[0]
    assert deterministic_policy(model)(STATE) == pytest.approx(expected, rel=1e-4)


def test_what_an_observation_function_cannot_mend_is_refused():
    for wrap, message in [
        (Boosted, "Boosted, which changes each action"),
        (lambda env: Scaled(vec_env.VecNormalize(env)), "Scaled.*normalizer=False"),
        (lambda env: vec_env.VecNormalize(vec_env.VecNormalize(env)), "normalizer=False"),
    ]:
        with pytest.raises(ValueError, match=message):
            deterministic_policy(model_under(wrap), lambda x: x)


def test_wrappers_in_other_processes_are_seen():
    env = vec_env.SubprocVecEnv([lambda: gym.wrappers.NormalizeObservation(CartEnv())], "fork")
    try:
        with pytest.raises(ValueError, match="NormalizeObservation.*observation="):
            deterministic_policy(PPO("MlpPolicy", env, policy_kwargs={"net_arch": [4]}))
        assert env.reset().shape == (1, 2)
    finally:
        env.close()
