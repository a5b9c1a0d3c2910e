"""Shield simulators that have no model, with `learn_system` and its defaults.

Run: python -m benchmarks.learning --pendulum [--full]; see --help for the other parts.
"""

import argparse
import functools
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

import wassprop_gym as wp
from benchmarks import simulators, workloads
from benchmarks.measure import in_bare_steps, report
from benchmarks.memory import peak_megabytes
from benchmarks.simulators import Task, inverted_pendulum

Options = argparse.Namespace
_KEYS = ("certified", "action_certified", "intervened", "episode_certified", "assumptions_hold")


@functools.cache
def _learned(make: Callable[[], Task], seed: int) -> wp.System:
    env, spec, state = make()
    return wp.learn_system(env, spec, state=state, seed=seed, progress=False)


def _shielded(make: Callable[[], Task], seed: int, **options: Any) -> gym.Env[Any, Any]:
    env, spec, state = make()
    system = _learned(make, seed)
    return wp.SafetyShield(env, system, spec, state=state, backup="auto", horizon="auto", **options)


def _fly(env: gym.Env[Any, Any], episodes: int, steps: int = 1000) -> dict[str, float]:
    """Run a random policy. Return the share of steps for each of `_KEYS`, and count the falls.

    A fall is `false` if the state before it, or the action, was certified.
    """
    env.action_space.seed(0)
    rows, falls, false = [], 0, 0
    for episode in range(episodes):
        before = env.reset(seed=1000 + episode)[1]["safety"]
        for _ in range(steps):
            _, _, terminated, truncated, info = env.step(env.action_space.sample())
            now = info["safety"]
            rows.append([now.get(key, False) for key in _KEYS])
            fell = terminated or now["violated"]
            falls, false = falls + fell, false + (fell and (before["certified"] or rows[-1][1]))
            if fell or truncated:
                break
            before = now
    return dict(zip(_KEYS, np.mean(rows, axis=0), strict=True), falls=falls, false=false)


def _balance(make: Callable[[], Task], options: Options, episodes: int, replaced: float) -> None:
    episodes = 20 if options.full else episodes
    for promise in ({}, {"episode_risk": 0.01}):
        found = _fly(_shielded(make, options.seed, **promise), episodes)
        print(f"{make.__name__}, {episodes} episode(s) of 1,000 steps", *promise.items())
        report("  falls", found["falls"], at_most=0)
        for key in (*_KEYS[:2], *_KEYS[3 : 3 + len(promise)]):
            report(f"  steps with {key} (%)", 100 * found[key], at_least=95)
        report("  actions replaced (%)", 100 * found["intervened"], at_most=replaced)


def pendulum(options: Options) -> None:
    """InvertedPendulum-v5 under a random policy."""
    _balance(inverted_pendulum, options, 20, 45)


def double(options: Options) -> None:
    """InvertedDoublePendulum-v5 likewise."""
    _balance(simulators.double_pendulum, options, 2, 90)


def _compare(make: Callable[[], Task], options: Options, episodes: int, **promise: float) -> None:
    env, spec, state = make()
    with warnings.catch_warnings(action="ignore"):
        watched = wp.SafetyMonitor(env, _learned(make, options.seed), spec, state=state, horizon=1)
        bare = _fly(watched, episodes)["falls"]
    found = _fly(_shielded(make, options.seed, **promise), episodes)
    shares = ", ".join(f"{key} {found[key]:.1%}" for key in _KEYS if promise or key != _KEYS[3])
    print(f"{make.__name__}: {shares}; unshielded, {bare} of {episodes} episodes violate")
    report("  violations under the shield", found["falls"], at_most=0)


def noisy(options: Options) -> None:
    """Noisy plants with discrete actions, angles and other units."""
    for make in simulators.NOISY if options.full else simulators.NOISY[:3]:
        _compare(make, options, 10 if options.full else 4)


def reacher(options: Options) -> None:
    """Keep the fingertip of Reacher-v5 out of a circle."""
    _compare(simulators.reacher, options, 200 if options.full else 40)


def hopper(options: Options) -> None:
    """Hopper-v5, which has contacts: what is refused, and whether anything false is certified."""
    env, spec, _ = simulators.hopper()
    system = _learned(simulators.hopper, options.seed)
    print(*system.report.warnings, sep="\n")
    for backup, horizon, episodes in (("auto", "auto", 5), (None, 5, 2))[: 1 + options.full]:
        print(f"backup={backup!r}, horizon={horizon!r}")
        try:
            shielded = wp.SafetyShield(env, system, spec, backup=backup, horizon=horizon)
            found = _fly(shielded, episodes, 1000 if options.full else 100)
        except ValueError as refusal:
            print(f"  refused: {refusal}")
            continue
        report("  steps certified (%)", 100 * found["certified"])
        report("  falls", found["falls"])
        report("  falls after a certified state or action", found["false"], at_most=0)


def _misses(env: gym.Env[Any, Any], system: wp.System, episodes: int) -> float:
    """Return the share of episodes in which a step from a covered state exceeds the error."""
    env.action_space.seed(0)
    missed = 0
    for episode in range(episodes):
        states, actions, done = [env.reset(seed=5000 + episode)[0]], [], False
        while not done:
            state, _, terminated, truncated, info = env.step(action := env.action_space.sample())
            states.append(state)
            actions.append(info.get("safety", {}).get("action", action))
            done = terminated or truncated
        x, u = np.array(states[:-1]), np.array(actions)
        beyond = np.abs(system.residuals(x, u, states[1:])) > system.error_at(x, u)
        missed += bool(beyond[((system.low <= x) & (x <= system.high)).all(axis=1)].any())
    return missed / episodes


def claim(options: Options) -> None:
    """How often fresh episodes exceed the stated error, and when a change of mass is noticed."""
    system = _learned(inverted_pendulum, options.seed)
    allowed, shielded = 100 * system.report.miss_rate, _shielded(inverted_pendulum, options.seed)
    for label, env, count in (("bare", inverted_pendulum().env, 2000), ("shielded", shielded, 20)):
        share = 100 * _misses(env, system, count)
        report(f"of {count} {label} episodes, beyond the error (%)", share, at_most=allowed)
    for body, factor in (("cart", 1.2), ("cart", 0.8), ("pole", 1.2), ("pole", 0.8)):
        changed: Any = _shielded(inverted_pendulum, options.seed)
        changed.unwrapped.model.body(body).mass[:] *= factor
        changed.reset(seed=0)
        changed.action_space.seed(0)
        with warnings.catch_warnings(action="ignore"):
            steps = (changed.step(changed.action_space.sample())[4]["safety"] for _ in range(200))
            alarms = (k for k, step in enumerate(steps, 1) if not step["assumptions_hold"])
            delay = next(alarms, np.inf)
        report(f"steps to the alarm, with the {body}'s mass times {factor}", delay, at_most=50)


def _train(env: gym.Env[Any, Any], steps: int, seed: int) -> tuple[float, int, float, float]:
    """Return PPO's time, its falls, its last episodes' return, and its return when left alone."""
    from stable_baselines3 import PPO
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor

    falls = []

    def note(local: dict[str, Any], _: dict[str, Any]) -> bool:
        falls.append(local["dones"][0] and not local["infos"][0]["TimeLimit.truncated"])
        return True

    model, start = PPO("MlpPolicy", env, seed=seed, device="cpu"), workloads.clock()
    model.learn(steps, note)
    spent, returns = workloads.clock() - start, [row["r"] for row in model.ep_info_buffer or ()]
    alone: Any = evaluate_policy(model, Monitor(inverted_pendulum().env), 10)[0]
    return spent, int(sum(falls)), float(np.mean(returns[-10:])), float(alone)


def ppo(options: Options) -> None:
    """Train PPO on InvertedPendulum-v5, with the shield and without."""
    import torch

    torch.set_num_threads(1)
    envs = {
        "plain": inverted_pendulum().env,
        "shielded": _shielded(inverted_pendulum, options.seed),
    }
    for name, env in envs.items():
        spent, falls, last, alone = _train(env, 50_000 if options.full else 8192, options.seed)
        print(f"{name} PPO: {spent:.1f} s, return {last:.0f}, and {alone:.0f} with no shield")
        report("  falls in training", falls, at_most=0 if name == "shielded" else None)


def cost(options: Options) -> None:
    """The time and memory of learning; with --full, of ten times the steps too."""
    times = []
    for steps in (2000, 20_000, 200_000)[: 2 + options.full]:  # the first loads the kernels
        env, spec, _ = inverted_pendulum()
        start = workloads.clock()
        wp.learn_system(env, spec, steps=steps, seed=options.seed, progress=False)
        times.append(workloads.clock() - start)
        if steps == 20_000:
            report("learning with the defaults (s)", times[1], at_most=60)
            report("  peak memory (MB)", peak_megabytes(), at_most=1000)
    if options.full:
        report("ten times the steps, over that time", times[2] / times[1], at_most=10)


def speed(options: Options) -> None:
    """A shielded step of InvertedPendulum-v5, in bare steps."""
    work = workloads.stepping(_shielded(inverted_pendulum, options.seed), 1000)
    report("shielded step (bare steps)", float(in_bare_steps(work, 9)))


PARTS = (cost, pendulum, double, noisy, reacher, hopper, claim, ppo, speed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for part in PARTS:
        parser.add_argument(f"--{part.__name__}", action="store_true", help=part.__doc__)
    parser.add_argument("--full", action="store_true", help="more episodes, steps and plants")
    parser.add_argument("--seed", type=int, default=0, help="of the exploration")
    options = parser.parse_args()
    for part in [part for part in PARTS if getattr(options, part.__name__)] or PARTS:
        part(options)


if __name__ == "__main__":
    main()
