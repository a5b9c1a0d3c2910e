"""False alarms, detection delays and cost of the assumption test."""

import time

import numpy as np

from benchmarks.measure import report
from benchmarks.oracles import alarm_runs
from wassprop_gym import envs
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.envs.episodes import noisy_pendulum

DELAYS = {("doubled", 0): 30, ("biased", 0): 80, ("doubled", 10_000): 90, ("biased", 10_000): 240}


def added_share(rounds: int = 1000, steps: int = 20) -> float:
    """Return what the test adds to a monitored `Pendulum-v1` step at horizon 10.

    Short episodes with the test and without it take turns, so that both meet the same machine.
    """
    pair = [envs.monitor(noisy_pendulum(), false_alarm=level) for level in (0.001, 0)]
    backup, ratios = envs.model_of(pair[0]).backup, []
    assert backup is not None
    for seed in range(rounds):
        times = np.zeros(2)
        for index in (seed % 2, 1 - seed % 2):
            observation, info = pair[index].reset(seed=seed)
            for _ in range(steps):
                action = np.float32(backup(envs.pendulum_state(observation)))
                start = time.perf_counter()
                observation, _, _, _, info = pair[index].step(action)
                times[index] += time.perf_counter() - start
            assert info["safety"]["assumptions_hold"], "after an alarm the test costs nothing"
        ratios.append(times[0] / times[1])
    return float(np.median(ratios)) - 1


def main() -> bool:
    print("False alarms in 1,000 runs of 1,000 steps, with noise at the edge of the ball:")
    met = [
        report(f"  {name}", alarm_runs.count_false_alarms(name, 1000, 1000), at_most=5)
        for name in alarm_runs.AT_THE_EDGE
    ]
    print("Median steps to the alarm, over 201 runs:")
    for (change, good_steps), limit in DELAYS.items():
        delay = alarm_runs.median_delay(change, good_steps, 201)
        met.append(report(f"  {change} after {good_steps:,} good steps", delay, at_most=limit))
    print("Least single kick that raises the alarm at step 100, in deviations:")
    for radius in (0.1, 0.01, 0):
        noise = AmbiguityBall(alarm_runs.NOISE.center, radius * alarm_runs.DEVIATION)
        report(f"  radius {radius:g}", alarm_runs.least_alarming_kick(100, noise))
    met.append(report("percent added to a monitored step", 100 * added_share(), at_most=15))
    return all(met)


if __name__ == "__main__":
    raise SystemExit(not main())
