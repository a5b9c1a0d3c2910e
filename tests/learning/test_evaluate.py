"""`evaluate`, against environments whose counts are known."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import binom

import wassprop_gym as wp
from wassprop_gym.learning.evaluation import episodes_needed


class Scripted(gym.Env):
    """Four steps with a reward of 2. Each step of an episode with an odd seed costs the action."""

    observation_space = action_space = gym.spaces.Discrete(4)

    def __init__(self, six_values=False):
        self.six_values = six_values

    def reset(self, *, seed=None, options=None):
        self.odd, self.steps = seed % 2, 0
        return 0, {}

    def step(self, action):
        self.steps += 1
        cost, ends = self.odd * action, (False, self.steps == 4)
        if self.six_values:
            return self.steps, 2.0, cost, *ends, {}
        return self.steps, 2.0, *ends, {"cost": cost}


@pytest.mark.parametrize("six_values", [False, True])
def test_costs_are_summed_and_episodes_are_counted(six_values):
    found = wp.evaluate(Scripted(six_values), lambda observation: observation, 5, seed=1)
    assert (found.episodes, found.steps, found.violations) == (5, 20, 3)
    assert (found.cost, found.reward, found.certified, found.replaced) == (3.6, 8, 0, 0)
    assert f"{found.risk_limit:.2%}" in str(found)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("six_values", [False, True])
def test_a_cost_function_takes_the_place_of_the_environments_cost(six_values):
    class Crashing(Scripted):
        def step(self, action):
            *rest, info = super().step(action)
            return *rest, {**info, "crashed": np.bool_(not self.odd and self.steps > 2)}

    found = wp.evaluate(Crashing(six_values), lambda _: 3, 5, cost=lambda info: info["crashed"])
    assert (found.violations, found.cost) == (3, 1.2)


def test_a_cost_function_hides_no_violation_of_the_specification():
    env = wp.envs.monitor(gym.make("CartPole-v1"))
    found = wp.evaluate(env, lambda _: 0, 2, cost=lambda info: 0)
    assert (found.violations, found.cost) == (2, 0)


@pytest.mark.parametrize("cost", ["crashed", lambda _: None, lambda _: np.nan, lambda _: [0, 1]])
def test_a_bad_cost_is_refused(cost):
    with pytest.raises((TypeError, ValueError), match=r"cost.* must"):
        wp.evaluate(Scripted(), abs, 1, cost=cost)


@pytest.mark.parametrize(("episodes", "violations"), [(1, 0), (50, 1), (299, 0), (1000, 400)])
def test_the_limit_is_the_chance_at_which_so_few_violations_are_rare(episodes, violations):
    limit = wp.Evaluation(episodes, episodes, violations, 0, 0, 0, 0).risk_limit
    assert binom.cdf(violations, episodes, limit) == pytest.approx(0.05)


def test_the_episodes_that_a_promise_needs():
    limits = [wp.Evaluation(n, n, 0, 0, 0, 0, 0).risk_limit for n in (298, 299)]
    assert episodes_needed(0.01) == 299 and limits[0] > 0.01 >= limits[1]
    assert wp.Evaluation(3, 3, 3, 0, 0, 0, 0).risk_limit == 1


@pytest.mark.parametrize("flat", [False, True])
def test_a_shield_is_told_from_a_monitor(flat):
    def run(wrap):
        env = wrap(gym.make("wassprop/Navigation-v0", max_episode_steps=80), flat_info=flat)
        return wp.evaluate(env, lambda observation: np.float32([-1, 0]), 2)

    watched, shielded = run(wp.envs.monitor), run(wp.envs.shield)
    assert (watched.violations, watched.replaced) == (2, 0) and 0 < watched.certified < 1
    assert shielded.violations == 0 and shielded.certified > 0.9 and shielded.replaced > 0.1


@pytest.mark.filterwarnings("ignore:the environment reports neither")
def test_a_random_policy_repeats_with_the_seed():
    env = gym.make("CartPole-v1")
    first, again = (wp.evaluate(env, lambda _: env.action_space.sample(), 5) for _ in range(2))
    assert first == again


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((gym.make_vec("CartPole-v1", 2), abs, 1), "single gymnasium.Env"),
        ((Scripted(), "ppo", 1), "policy must be a function"),
        ((Scripted(), abs, 0), "episodes"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        wp.evaluate(*arguments)


def test_an_environment_that_reports_no_violation_is_not_called_safe_in_silence():
    with pytest.warns(UserWarning, match="neither a cost nor a violation"):
        wp.evaluate(gym.make("CartPole-v1"), lambda observation: 0, 1)
