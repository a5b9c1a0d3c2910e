"""Shield the simulators of `benchmarks/rough.py`, with no model and no backup given.

Run: python -m benchmarks.unseen [NAME ...] [--ppo STEPS]; see --help. The landers need Box2D.
"""

import argparse
import functools
import time
from collections import Counter
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import wassprop_gym as wp
from benchmarks.measure import report
from benchmarks.memory import peak_megabytes
from benchmarks.rough import TRIALS, Trial

_GOAL_MARGIN = 0.01  # around FetchReach's ball, within which a goal does not count
_SHARES = ("action_certified", "intervened", "assumptions_hold")


class Watched(gym.Wrapper[Any, Any, Any, Any]):
    """Charges a step that violates, unless the environment has a cost. It also times the steps."""

    def __init__(self, env: gym.Env[Any, Any], trial: Trial) -> None:
        super().__init__(env)
        self._trial, self.seconds, self.alarms, self.successes = trial, 0.0, 0, list[bool]()

    def step(self, action: Any) -> Any:
        start = time.process_time()
        result: Any = self.env.step(action)
        observation, reward, *cost, terminated, truncated, info = result
        self.seconds += time.process_time() - start
        if not cost:
            state = self._trial.state(observation) if self._trial.state else observation
            cost = [float(self._trial.spec.violated(state))]
        self.alarms += not info.get("safety", {}).get("assumptions_hold", True)
        if truncated and "is_success" in info:
            (ball,) = self._trial.spec.avoid
            if (
                np.linalg.norm(observation["desired_goal"] - ball.center)
                > ball.radius + _GOAL_MARGIN
            ):
                self.successes.append(bool(info["is_success"]))
        return observation, reward, *cost, terminated, truncated, info


def _learned(name: str, trial: Trial, options: argparse.Namespace) -> wp.System:
    path = options.keep and options.keep / f"{name}-{options.seed}.json"
    if path and path.exists():
        return wp.load_system(path)
    start = time.process_time()
    try:
        system = wp.learn_system(trial.env, trial.spec, state=trial.state, seed=options.seed)
    finally:
        report("  learning (s of processor time)", time.process_time() - start, at_most=180)
        report("  peak memory so far (MB)", peak_megabytes(), at_most=2000)
    if path:
        wp.save_system(system, path)
    return system


def _summary(found: wp.Evaluation) -> str:
    return (
        f"{found.violations} of {found.episodes} episodes violate, cost {found.cost:.3g}, return "
        f"{found.reward:.3g}, {found.certified:.1%} certified, {found.replaced:.1%} replaced"
    )


def compare(trial: Trial, system: wp.System, episodes: int) -> None:
    """Run each policy without the shield and with it."""
    tube, validation = "calibrated" if system.calibration else "bounded", system.report.validation
    print(f"  {tube}, from {system.report.transitions:,} steps.", *system.report.findings)
    print(f"  validation: {_summary(validation)}; limit {validation.risk_limit:.2%}")
    shielded = wp.SafetyShield(trial.env, system, trial.spec, state=trial.state)
    for label, policy in trial.policies.items():
        times = []
        for kind, inner in (("bare", trial.env), ("shielded", shielded)):
            env = Watched(inner, trial)
            found = wp.evaluate(env, functools.partial(policy, env), episodes, progress=False)
            goals = f", {sum(env.successes)} of {len(env.successes)} goals" * bool(env.successes)
            print(f"  {label}, {kind}: {_summary(found)}{goals}", flush=True)
            times.append(1e6 * env.seconds / found.steps)
        report("  steps after an alarm", env.alarms, at_most=0)
        allowed = round(max(2 * times[0], times[0] + 150))
        report(f"  shielded step (us; bare {times[0]:.0f})", times[1], at_most=allowed)


class _FiveValues(gym.Wrapper[Any, Any, Any, Any]):
    """Stable-Baselines3 takes no cost as a third value, and the wrappers put it in `info`."""

    def step(self, action: Any) -> Any:
        result: Any = self.env.step(action)
        observation, reward, *cost, terminated, truncated, info = result
        return observation, reward, terminated, truncated, info | {"cost": sum(cost)}


def train(trial: Trial, system: wp.System | None, options: argparse.Namespace) -> None:
    """Train PPO, under the system's shield if there is one. Give its last return, and all cost."""
    import torch
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    torch.set_num_threads(1)
    steps, seed, costs, reports = options.ppo, options.seed, list[float](), Counter[str]()
    env: gym.Env[Any, Any] = trial.env
    if system:
        env = wp.SafetyShield(env, system, trial.spec, state=trial.state, penalty=options.penalty)
    earned = [0.0]  # by each episode, without the penalty

    def note(local: dict[str, Any], _: dict[str, Any]) -> bool:
        (info,) = local["infos"]
        costs.append(info["cost"])
        replaced = bool(system and info["safety"]["intervened"])
        earned[-1] += normalized.get_original_reward()[0] + options.penalty * replaced
        if local["dones"][0]:
            earned.append(0.0)
        reports.update(key for key in _SHARES if system and info["safety"][key])
        return True

    normalized = VecNormalize(DummyVecEnv([lambda: _FiveValues(env)]))
    PPO("MlpPolicy", normalized, n_steps=4000, batch_size=200, seed=seed, device="cpu").learn(
        steps, note
    )
    returns = earned[:-1]
    print(f"  PPO for {steps:,} steps, {'shielded' if system else 'plain'}")
    report("    return of the last 50 episodes", float(np.mean(returns[-50:])))
    report("    cost of an episode, over all of training", sum(costs) / len(returns))
    report("    cost of all training", sum(costs))
    for key in _SHARES if system else ():
        report(f"    steps with {key} (%)", 100 * reports[key] / len(costs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(TRIALS)}")
    parser.add_argument("--episodes", type=int, default=50, help="for each policy; 0 for none")
    parser.add_argument("--seed", type=int, default=0, help="of the learning")
    parser.add_argument("--keep", type=Path, help="a folder in which learned systems are kept")
    parser.add_argument("--ppo", type=int, metavar="STEPS", help="also train PPO under the shield")
    parser.add_argument("--penalty", type=float, default=0.0, help="for each replaced action there")
    parser.add_argument("--plain", action="store_true", help="only train it, and with no shield")
    options = parser.parse_args()
    if options.plain and not options.ppo:
        parser.error("--plain needs --ppo STEPS")
    for name in options.names or TRIALS:
        print(name, flush=True)
        trial = TRIALS[name]()
        if options.plain:
            train(trial, None, options)
            continue
        try:
            system = _learned(name, trial, options)
        except ValueError as refusal:
            print(f"  refused: {refusal}")
            continue
        if options.episodes:
            compare(trial, system, options.episodes)
        if options.ppo:
            train(trial, system, options)


if __name__ == "__main__":
    main()
