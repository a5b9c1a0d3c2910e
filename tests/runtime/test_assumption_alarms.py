"""Monitors and shields notice noise outside the ball soon, and seldom cry wolf."""

import warnings

import gymnasium as gym
import numpy as np
import pytest

import wassprop_gym as wp
from benchmarks.oracles import alarm_runs
from benchmarks.oracles.alarm_runs import DEVIATION, NOISE, SPEC
from wassprop_gym.estimation import betting


@pytest.mark.parametrize("adversary", alarm_runs.AT_THE_EDGE)
def test_adversaries_use_the_whole_radius(adversary):
    draws = np.random.default_rng(0).standard_normal((1_000_000, 2))
    moves = alarm_runs.AT_THE_EDGE[adversary](draws) - draws
    assert np.sqrt((moves**2).sum(axis=1).mean()) == pytest.approx(alarm_runs.RADIUS, rel=0.05)


@pytest.mark.parametrize("adversary", alarm_runs.AT_THE_EDGE)
def test_noise_at_the_edge_raises_no_alarm(adversary):
    assert alarm_runs.count_false_alarms(adversary, runs=40, steps=1000) == 0


def test_false_alarms_stay_below_a_high_level():
    assert alarm_runs.count_false_alarms("shifted", runs=300, steps=200, false_alarm=0.2) <= 60


@pytest.mark.parametrize(
    ("change", "good_steps", "limit"),
    [("doubled", 0, 30), ("biased", 0, 80), ("doubled", 10_000, 90), ("biased", 10_000, 240)],
)
def test_changes_are_noticed_soon(change, good_steps, limit):
    assert alarm_runs.median_delay(change, good_steps, runs=9 if good_steps else 101) <= limit


def ball(radius, **options):
    return wp.AmbiguityBall(NOISE.center, radius * DEVIATION, **options)


@pytest.mark.parametrize(
    ("noise", "step", "most"),
    [(NOISE, 1, 90), (NOISE, 100, 160), (ball(0.01), 100, 21), (ball(0), 100, 10)],
)
def test_one_residual_that_the_ball_all_but_rules_out_raises_the_alarm_at_once(noise, step, most):
    assert alarm_runs.least_alarming_kick(step, noise) <= most


def test_an_outlier_is_judged_by_the_radius_along_its_own_axis():
    noise = ball(1, shape=np.array([1e-4, 1]) * DEVIATION**2)
    assert alarm_runs.least_alarming_kick(100, noise) <= 21


@pytest.mark.parametrize(
    ("noise", "radius"),
    [
        (NOISE, 0.1),
        (ball(0.1, order=1), 0.1),
        (ball(0.2, shape=np.array([[1, 0.96], [0.96, 1]]) * (0.1 * DEVIATION) ** 2), 0.14),
    ],
)
def test_kicks_aimed_at_the_alarm_keep_to_its_level(noise, radius):
    """At each step the adversary spends the radius on the least kick that would raise the alarm."""
    steps, level, axis = [1, 2, 4, 16, 64], 0.2, np.sqrt([0.5, 0.5])
    kicks = [alarm_runs.least_alarming_kick(at, noise, axis, false_alarm=level) for at in steps]
    sizes = 1.1 * np.interp(np.arange(1, 65), steps, kicks)[:, None]
    chances, rng = (radius / sizes) ** noise.order, np.random.default_rng(0)
    draws = rng.standard_normal((64, 1000, 2))
    draws += (sizes * (rng.random((64, 1000)) < chances))[..., None] * axis
    alarms = np.isfinite(alarm_runs.steps_to_alarm(draws, noise, false_alarm=level))
    assert 0 < alarms.mean() <= level
    assert chances.sum() <= level


@pytest.mark.parametrize("adversary", ["shifted", "stretched", "tail of 0.1% thrown"])
def test_a_residuals_spread_adds_to_the_radius(adversary):
    draws = np.random.default_rng(0).standard_normal((20_000, 2))
    rows = DEVIATION * (draws + 10 * (alarm_runs.AT_THE_EDGE[adversary](draws) - draws))

    def passed(spread):
        residual = betting.empty_residual(2)._replace(spread=np.full(2, spread * DEVIATION))
        bets = betting.bets_against(ball(0.01), 0.001)
        return betting._count_passed(bets, rows, residual, betting.empty_capital(2))

    assert passed(0.0) < len(rows) == passed(0.99)


def test_outliers_far_apart_add_up():
    draws = np.random.default_rng(0).standard_normal((3000, 5, 2))
    draws[499::500, :, 1] += 20
    assert (alarm_runs.steps_to_alarm(draws) <= 3000).all()


def test_the_alarm_names_the_coordinate_of_an_outlier():
    monitor = wp.Monitor(wp.System(alarm_runs.decay, NOISE), SPEC, horizon=1)
    monitor.reset([0, 0])
    with pytest.warns(UserWarning, match=r"far larger in x\[1\]"):
        monitor.step(None, [0, 1.0])


def test_level_zero_switches_the_test_off():
    assert alarm_runs.steps_to_alarm(np.full((50, 1, 2), 9), false_alarm=0) == np.inf


def steered(x, u):
    return 0.5 * x + 0.1 * u


class Shaken(gym.Env):
    """Episodes of two steps, each too short to show that the noise is `scale` times ours."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (2,), np.float64)

    def __init__(self, scale):
        self.scale = scale

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.steps = self.np_random.uniform(-1, 1, 2), 0
        return self.state, {}

    def step(self, action):
        noise = self.scale * DEVIATION * self.np_random.standard_normal(2)
        self.state, self.steps = steered(self.state, action) + noise, self.steps + 1
        return self.state, 0.0, False, self.steps == 2, {}


def run_single(env, episodes):
    infos = []
    for episode in range(episodes):
        infos.append(env.reset(seed=episode)[1]["safety"])
        infos += [env.step(np.zeros(2))[4]["safety"] for _ in range(2)]
    return infos


def run_vector(env, steps):
    env.reset(seed=0)
    return [env.step(np.zeros((2, 2)))[4]["safety"] for _ in range(steps)]


def assert_nothing_certified(info):
    assert not np.any([info[key] for key in info if key.endswith("certified")])


SYSTEM = wp.System(steered, NOISE, action_dim=2)


@pytest.mark.parametrize("wrapper", ["SafetyMonitor", "SafetyShield"])
def test_alarm_gathers_across_episodes_warns_once_and_lasts_until_reset(wrapper):
    env = getattr(wp, wrapper)(Shaken(1.6), SYSTEM, SPEC, horizon=2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        infos = run_single(env, 200)
        env.unwrapped.scale = 1
        infos += run_single(env, 20)
    assert len(caught) == 1
    assert "reset_assumptions" in str(caught[0].message)
    alarm = [bool(info["assumptions_hold"]) for info in infos].index(False)
    assert alarm > 3
    assert all(info["certified"] for info in infos[:alarm])
    for info in infos[alarm:]:
        assert not info["assumptions_hold"]
        assert_nothing_certified(info)
    env.reset()
    assert not env.assess(np.zeros(2)).certified
    env.reset_assumptions()
    assert all(info["assumptions_hold"] and info["certified"] for info in run_single(env, 20))


@pytest.mark.parametrize("wrapper", ["SafetyMonitor", "SafetyShield"])
@pytest.mark.parametrize("mode", list(gym.vector.AutoresetMode)[:2])
def test_vector_alarm_warns_once_and_lasts_until_reset(wrapper, mode):
    inner = gym.vector.SyncVectorEnv([lambda: Shaken(1), lambda: Shaken(1)], autoreset_mode=mode)
    env = getattr(wp.vector, wrapper)(inner, SYSTEM, SPEC, horizon=2)
    assert all(info["certified"].all() for info in run_vector(env, 50))
    inner.set_attr("scale", [1, 2.5])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run_vector(env, 200)
        inner.set_attr("scale", 1)
        later = run_vector(env, 10)
    assert len(caught) == 1
    for info in later:
        assert not info["assumptions_hold"][1]
        assert_nothing_certified({key: info[key][1] for key in info if not key.startswith("_")})
    env.reset_assumptions()
    assert all(info["certified"].all() for info in run_vector(env, 20))


def test_shield_still_steers_away_after_an_alarm():
    wall = wp.ReachAvoid(avoid=wp.HalfSpace([-1, 0], -0.5))
    env = wp.SafetyShield(
        Shaken(20), SYSTEM, wall, horizon=1, state=lambda observation: observation
    )
    with pytest.warns(UserWarning, match="reset_assumptions"):
        run_single(env, 10)
    while not 0.82 < env.reset()[0][0] < 1:
        pass
    info = env.step(np.array([1.0, 0.0]))[4]["safety"]
    assert info["intervened"]
    assert info["action"][0] < 0.5
    assert not info["action_certified"]
