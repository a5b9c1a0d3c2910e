"""Each of Gymnasium's wrappers beneath ours is right with the model, or is named."""

import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from wassprop_gym import envs
from wassprop_gym.wrappers.effects import GYMNASIUM, Effect, effects_of
from wassprop_gym.wrappers.layers import survey

pytestmark = pytest.mark.filterwarnings("ignore:.*(infinity|symmetric|precision)")


def navigation(**options):
    return gym.make("wassprop/Navigation-v0", **options)


def pendulum():
    return gym.make("Pendulum-v1")


def test_every_wrapper_and_vector_class_of_gymnasium_is_classified():
    names = set()
    for package in (wrappers, gym.vector):
        for path in Path(package.__path__[0]).rglob("*.py"):
            names |= set(re.findall(r"^class (\w+)", path.read_text(), re.MULTILINE))
    helpers = {"RunningMeanStd", "AutoresetMode", "AsyncState", "CloudpickleWrapper"}
    assert {"TimeLimit", "DictInfoToList", "AsyncVectorEnv"} <= names
    assert names - helpers - GYMNASIUM.keys() == set()


CHANGING = {
    "RepeatAction": lambda env: wrappers.RepeatAction(env, 12),
    "MaxAndSkipObservation": lambda env: wrappers.MaxAndSkipObservation(env, 4),
    "StickyAction": lambda env: wrappers.StickyAction(env, 0.2),
    "RescaleAction": lambda env: wrappers.RescaleAction(env, np.float32(0), np.float32(1)),
    "DiscretizeAction": lambda env: wrappers.DiscretizeAction(env, 3),
    "DelayObservation": lambda env: wrappers.DelayObservation(env, 2),
    "NormalizeObservation": wrappers.NormalizeObservation,
    "TimeAwareObservation": wrappers.TimeAwareObservation,
    "FrameStackObservation": lambda env: wrappers.FrameStackObservation(env, 2),
    "RescaleObservation": lambda env: wrappers.RescaleObservation(
        env, np.float32(0), np.float32(1)
    ),
    "DiscretizeObservation": lambda env: wrappers.DiscretizeObservation(env, 3, multidiscrete=True),
    "DtypeObservation": lambda env: wrappers.DtypeObservation(env, np.int32),
    "SafetyShield": envs.shield,
}


@pytest.mark.parametrize("name", CHANGING)
def test_a_ready_model_refuses_by_name_also_inside_a_vector(name):
    def make():
        return wrappers.RecordEpisodeStatistics(CHANGING[name](pendulum()))

    for env in (make(), SyncVectorEnv([make] * 2)):
        with pytest.raises(ValueError, match=f"wrapped in {name}.*outside the monitor"):
            envs.shield(env)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("NormalizeObservation", ()),
        ("TransformObservation", (np.negative,)),
        ("TransformAction", (np.negative,)),
        ("RescaleAction", (np.float32(0), np.float32(1))),
        ("VectorizeTransformAction", (wrappers.RescaleAction,)),
    ],
)
def test_a_ready_model_refuses_a_vector_wrapper_by_name(name, arguments):
    options = {"min_action": np.float32(0), "max_action": np.float32(1)} if "Vec" in name else {}
    env = getattr(wrappers.vector, name)(SyncVectorEnv([pendulum] * 2), *arguments, **options)
    with pytest.raises(ValueError, match=f"wrapped in {name}"):
        envs.monitor(env)


def test_a_state_function_cannot_mend_a_delay():
    with pytest.raises(ValueError, match=r"DelayObservation.*FromEnv"):
        envs.shield(wrappers.DelayObservation(navigation(), 1), state=lambda obs: obs)


def test_a_wrapper_that_is_set_to_do_nothing_has_no_effect():
    env = wrappers.StickyAction(wrappers.RepeatAction(navigation(), 1), 0.0)
    assert survey(wrappers.DelayObservation(env, 0)).changes == ()


class Skipping(gym.Wrapper):
    def step(self, action):
        for _ in range(3):
            result = self.env.step(action)
        return result


class Twice(gym.Wrapper):
    def step(self, action):
        super().step(action)
        return super().step(action)


class Boosted(gym.Wrapper):
    def step(self, action):
        return self.env.step(3 * action)


class BoostedInPlace(gym.Wrapper):
    def step(self, action):
        action[0] *= 3
        return self.env.step(action)


class Blurred(gym.Wrapper):
    def step(self, action):
        obs, *rest = self.env.step(action)
        obs = obs + 0.1
        return obs, *rest


class Shaped(gym.Wrapper):
    def step(self, action):
        obs, reward, terminated, truncated, info = self.env.step(action=action)
        reward -= abs(action[0])
        return obs, reward, terminated, truncated, info


class Delegating(gym.Wrapper):
    def step(self, action):
        return self.advance(action)


class ShapedRepeat(Shaped, Skipping):
    pass


class Halved(wrappers.FlattenObservation):
    def observation(self, observation):
        return observation / 2


@pytest.mark.parametrize(
    ("kind", "effects"),
    [
        (Skipping, {Effect.REPEAT}),
        (Twice, {Effect.REPEAT}),
        (ShapedRepeat, {Effect.REPEAT}),
        (Boosted, {Effect.ACTION}),
        (BoostedInPlace, {Effect.ACTION}),
        (Blurred, {Effect.OBSERVATION}),
        (Halved, {Effect.OBSERVATION}),
        (Delegating, {Effect.UNREAD}),
        (Shaped, set()),
        (envs.StartUpright, set()),
        (envs.ProcessNoise, set()),
    ],
)
def test_a_users_own_wrapper_is_read(kind, effects):
    assert effects_of(kind(pendulum())) == effects


def test_the_time_limit_is_found_through_wrappers_and_vectors():
    assert survey(wrappers.TimeLimit(navigation(), 40)).time_limit == 40
    assert survey(wrappers.TimeLimit(navigation(), 400)).time_limit == 300
    assert survey(navigation(max_episode_steps=-1)).time_limit is None
    assert survey(gym.make_vec("CartPole-v1", 2, max_episode_steps=70)).time_limit == 70
    assert survey(gym.make_vec("Pendulum-v1", 2, max_episode_steps=900)).time_limit == 900
    assert survey(SyncVectorEnv([navigation, envs.NavigationEnv])).time_limit is None


def test_the_workers_of_an_asynchronous_vector_are_read_and_survive():
    def make():
        return gym.make("Pendulum-v1", render_mode="rgb_array")

    env = AsyncVectorEnv([make, lambda: Skipping(make())])
    try:
        env.reset(seed=0)
        env.render()
        env.set_attr("g", 2.0)
        assert envs.model_of(env).system([np.pi / 2, 0], [0])[1] == pytest.approx(0.15)
        with pytest.raises(ValueError, match="wrapped in Skipping"):
            envs.monitor(env)
        assert env.step(np.zeros((2, 1), np.float32))[0].shape == (2, 3)
    finally:
        env.close()
