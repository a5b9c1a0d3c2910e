"""How safe the shield keeps careless controllers, and what its radius is for.

Run: python -m benchmarks.shielding [--scale 0.1]
"""

import argparse
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy.stats import binom

from benchmarks.measure import report
from wassprop_gym import envs
from wassprop_gym.envs.episodes import (
    Controller,
    Tally,
    noisy_pendulum,
    run_episode,
    tally,
)
from wassprop_gym.envs.navigation import TRUE_NOISES

SIGNIFICANCE = 0.01


def run(env: gym.Env[Any, Any], episodes: int, controller: Controller | None = None) -> Tally:
    """Run seeded episodes under a controller, by default a random one."""
    env.action_space.seed(0)
    act = controller or (lambda _: env.action_space.sample())
    return tally([run_episode(env, act, seed) for seed in range(episodes)])


def plausibility(result: Tally) -> float:
    """Return the chance of this many violations or more, were each as likely as is claimed."""
    return float(binom.sf(result.violations - 1, result.episodes, result.claimed_risk))


class Navigation(NamedTuple):
    """The straight-to-goal controller under one true noise."""

    unshielded: Tally
    shielded: Tally
    radius_zero: Tally


def navigate(true_noise: str, episodes: int) -> Navigation:
    """The shield with radius 0 has its assumption test off, so that only the radius differs.

    With the test on, it notices the leaning noise in time, and certifies nothing from then on.
    """

    def make() -> gym.Env[Any, Any]:
        return gym.make("wassprop/Navigation-v0", true_noise=true_noise)

    center = envs.model_of(make()).system.noise.center
    trusting = envs.shield(make(), horizon=10, noise=center, false_alarm=0)
    wrapped = envs.monitor(make(), horizon=1), envs.shield(make(), horizon=10), trusting
    return Navigation(*(run(env, episodes, envs.straight_to_goal) for env in wrapped))


def balance_cart_pole(episodes: int) -> Tally:
    return run(envs.shield(envs.ProcessNoise(gym.make("CartPole-v1")), horizon=20), episodes)


def balance_pendulum(episodes: int, **options: Any) -> Tally:
    return run(envs.shield(noisy_pendulum(), horizon=10, **options), episodes)


def _report_navigation(true_noise: str, result: Navigation) -> None:
    bare, shielded, count = result.unshielded, result.shielded, result.shielded.episodes
    print(f"\nNavigation, straight at the target, {true_noise} noise, {count} episodes")
    report("crashes without the shield", bare.violations / count, at_least=0.5)
    report("crashes with the shield", shielded.violations / count, at_most=0.005)
    report("mean risk_spent", shielded.claimed_risk)
    report("chance of so many crashes at that risk", plausibility(shielded), at_least=SIGNIFICANCE)
    report("arrivals", shielded.arrivals / count, at_least=0.9)
    report("actions replaced", shielded.replaced)
    report("steps uncertified", shielded.uncertified)


def _print_radius_table(results: dict[str, Navigation]) -> None:
    print("\nThe same shield with and without its radius: the chance of a crash in an episode")
    print(f"{'true noise':<12}{'shield':<15}{'claimed':>9}{'observed':>10}{'p-value':>10}")
    for true_noise, result in results.items():
        for name, row in [("radius 0.001", result.shielded), ("radius 0", result.radius_zero)]:
            chance, observed = plausibility(row), row.violations / row.episodes
            print(
                f"{true_noise:<12}{name:<15}{row.claimed_risk:>9.2%}{observed:>10.2%}"
                f"{chance:>10.2g}  claim {'stands' if chance >= SIGNIFICANCE else 'is refuted'}"
            )


def _report_cart_pole(result: Tally) -> None:
    print(f"\nNoisy CartPole-v1, random policy, {result.episodes} episodes")
    report("episodes that last 500 steps", 1 - result.terminations / result.episodes, at_least=0.99)
    report("actions replaced", result.replaced, at_most=0.3)
    report("steps uncertified", result.uncertified, at_most=0.05)
    report("episodes with a violation, the speed limit too", result.violations / result.episodes)
    report("mean risk_spent", result.claimed_risk)


def _report_pendulum(result: Tally) -> None:
    print(f"\nNoisy Pendulum-v1, random policy, {result.episodes} episodes")
    report("episodes that stay within 0.3", 1 - result.violations / result.episodes, at_least=0.99)
    report("actions replaced", result.replaced)
    report("steps uncertified", result.uncertified)
    report("mean risk_spent", result.claimed_risk)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="the part of the episodes to run")
    scale = parser.parse_args().scale
    drives, balances = np.maximum(1, scale * np.array([1000, 500])).astype(int).tolist()

    results = {}
    for true_noise in TRUE_NOISES:
        results[true_noise] = navigate(true_noise, drives)
        _report_navigation(true_noise, results[true_noise])
    _print_radius_table(results)
    _report_cart_pole(balance_cart_pole(balances))
    _report_pendulum(balance_pendulum(balances))


if __name__ == "__main__":
    main()
