"""The overlay draws the tube where the environment draws its state, and marks interventions."""

import gymnasium as gym
import numpy as np
import pytest

from wassprop_gym import envs
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.wrappers.extent import likely_range
from wassprop_gym.wrappers.overlay import ORANGE, TubeOverlay
from wassprop_gym.wrappers.projections import find_projection

NAVIGATION = "wassprop/Navigation-v0"


def drawn(name, **options):
    return gym.make(name, render_mode="rgb_array", **options)


def changed(env):
    return (env.render() != env.env.render()).any(axis=-1)


def test_the_likely_range_holds_a_law_that_throws_mass_just_past_it():
    ball = AmbiguityBall(GaussianMixture([0.5, 0.5], [[-1], [1]], [[[0.01]], [[0.04]]]), 0.05)
    (low,), (high,) = likely_range(ball)
    draws = ball.center.sample(200_000, 0)[:, 0]
    gaps = np.sort(np.maximum(np.minimum(draws - low, high - draws), 0))
    thrown = np.mean(np.cumsum(gaps**2) / len(gaps) <= ball.radius**2)
    assert 0.002 < thrown <= 0.01


@pytest.mark.parametrize(
    ("name", "state"),
    [
        ("Pendulum-v1", [0.9, 0]),
        ("CartPole-v1", [-1.0, 0, 0.3, 0]),
        ("MountainCarContinuous-v0", [-0.5, 0]),
        ("MountainCar-v0", [-0.5, 0]),
        ("Acrobot-v1", [0.9, 1.4, 0, 0]),
    ],
)
def test_a_projection_lands_on_what_gymnasium_draws(name, state):
    env = drawn(name).unwrapped
    env.reset(seed=0)
    env.state = np.array(state)
    column, row = find_projection(env, None)(env.state[None], 0.0)[0].round().astype(int)
    assert env.render()[row + 2, column].min() < 200


@pytest.mark.parametrize(
    "name", [NAVIGATION, "wassprop/NNPendulum-v0", "CartPole-v1", "MountainCarContinuous-v0"]
)
def test_the_tube_is_drawn_along_the_predicted_means(name):
    env = TubeOverlay(envs.monitor(drawn(name), horizon=4))
    _, info = env.reset(seed=0)
    pixel = find_projection(env.unwrapped, None)(info["safety"]["tube_mean"][2:3], 0.75)[0]
    mask = changed(env)
    assert mask[int(pixel[1]), int(pixel[0])]
    assert mask.mean() < 0.2


def test_the_border_shows_exactly_the_interventions():
    env = TubeOverlay(envs.shield(drawn(NAVIGATION)))
    env.reset(seed=0, options={"start": [1.6, 3.2]})
    seen = set()
    for _ in range(8):
        intervened = bool(env.step(np.float32([1, 0]))[4]["safety"]["intervened"])
        assert (tuple(env.render()[-1, -1]) == ORANGE) == intervened
        seen.add(intervened)
    assert seen == {False, True}


@pytest.mark.parametrize("inset", [None, [3], [2, 0]])
def test_an_environment_without_a_projection_gets_an_inset_that_survives_the_spec(inset):
    env = gym.make(TubeOverlay(envs.monitor(drawn(NAVIGATION)), inset=inset).spec)
    assert env.spec.additional_wrappers[-1].kwargs["inset"] == inset
    env.unwrapped.to_pixels = None
    env = TubeOverlay(env.env, inset=inset)
    env.reset(seed=0)
    mask = changed(env)
    assert mask[:170, -170:].mean() > 0.1
    assert not mask[180:].any()


def test_record_video_writes_the_overlaid_frames(tmp_path):
    from moviepy import VideoFileClip

    shielded = envs.shield(drawn(NAVIGATION, max_episode_steps=10))
    env = gym.wrappers.RecordVideo(
        TubeOverlay(shielded), str(tmp_path / "out"), disable_logger=True
    )
    env.reset(seed=0, options={"start": [1.6, 3.2]})
    flags = [env.step(np.float32([1, 0]))[4]["safety"]["intervened"] for _ in range(10)]
    env.close()
    with VideoFileClip(next((tmp_path / "out").glob("*.mp4"))) as clip:
        corners = np.array([frame[-2, -2] for frame in clip.iter_frames()], dtype=float)
    orange = np.abs(corners - ORANGE).max(axis=1) < 40
    assert any(flags)
    assert orange.tolist() == [False, *flags][: len(orange)]


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match=r"TubeOverlay\(SafetyMonitor"):
        TubeOverlay(drawn(NAVIGATION))
    with pytest.raises(ValueError, match='render_mode="rgb_array"'):
        TubeOverlay(envs.monitor(gym.make(NAVIGATION)))
    with pytest.raises(ValueError, match="inset must list one or two coordinates below 4"):
        TubeOverlay(envs.monitor(drawn(NAVIGATION)), inset=[4])
    env = TubeOverlay(envs.monitor(drawn(NAVIGATION)), to_pixels=lambda states: states)
    env.reset(seed=0)
    with pytest.raises(ValueError, match="to_pixels must map states"):
        env.render()
