"""Shields behind a sensor, an unknown mass and a delay: how useful, how sound and how fast.

Run: python -m benchmarks.hidden [room] [alarms] [attack] [speed] [--episodes 5000]
"""

import argparse
import time
from dataclasses import replace

import numpy as np

import wassprop_gym as wp
from benchmarks.measure import report
from benchmarks.oracles import machines
from benchmarks.oracles.machines import CART, LOADED, PENDULUM, drive
from benchmarks.oracles.sensed_tasks import SENSED, Tactic, attack

RISK = 0.01
TACTICS = Tactic(0.0, 100.0), Tactic(0.3, 250.0), Tactic(1.0, 1.0)


def room(episodes: int) -> None:
    rng, count = np.random.default_rng(0), min(episodes, 200)
    for name, machine in (("cart", CART), ("pendulum", PENDULUM)):
        shield = machine.shield()
        drives = [drive(machine, shield, rng) for _ in range(count)]
        report(
            f"{name} behind a sensor: episodes promised throughout",
            sum(each.promised for each in drives) / len(drives),
        )
        report("  missed readings in a row that it allows", shield.missed)
        report(
            f"  median of the farthest it comes, of {machine.limit}",
            np.median([each.farthest for each in drives]),
        )
    shield = CART.shield(LOADED)
    for mass in (0.8, 1.2):
        drives = [
            drive(CART, shield, rng, machines.with_mass(mass, rng)) for _ in range(count // 4)
        ]
        report(
            f"delayed cart of mass {mass}: episodes promised throughout",
            sum(each.promised for each in drives) / len(drives),
        )
        report("  least of the farthest it comes, of 3", min(each.farthest for each in drives))


def alarms(episodes: int) -> None:
    rng, shield, early = np.random.default_rng(0), CART.shield(), []
    for _ in range(min(episodes, 1000)):
        shield.reset_assumptions()
        run = drive(CART, shield, rng, machines.weak_brakes(rng))
        early.append(run.alarm is not None and run.states[: run.alarm + 1, 0].max() < CART.limit)
    report("half-strength brakes: the alarm comes before the wall", np.mean(early))
    for name, task in SENSED.items():
        outcome = attack(task, episodes, Tactic(1.0, 1.0), seed=1)
        report(
            f"{name}: false alarms in an episode, under drift",
            outcome.alarms / episodes,
            at_most=1e-3,
        )


def under_attack(episodes: int) -> None:
    for name, task in SENSED.items():
        for tactic in TACTICS:
            outcome = attack(task, episodes, tactic)
            print(f"\n{name}: {episodes} episodes of {task.plant.steps} steps, {tactic}")
            report("promised at the start", outcome.promised / episodes, at_least=1)
            report("crashes", outcome.crashed / episodes, at_most=RISK)
            report("alarms", outcome.alarms / episodes)
        blind = attack(replace(task, told=0.01), episodes, TACTICS[1], false_alarm=0)
        report(
            "crashes of a shield that is told a hundredth of the radii", blind.crashed / episodes
        )


def _step_seconds(machine: machines.Machine, shield: wp.Shield, seed: int) -> float:
    """Time the shield alone, under random actions."""
    rng, total = np.random.default_rng(seed), 0.0
    x, width = np.zeros(2), shield.system.reading_dim
    shield.reset(x[:width])
    for action in rng.uniform(-machine.thrust, machine.thrust, (machine.steps, 1)):
        began = time.perf_counter()
        action = shield.filter(action)
        total += time.perf_counter() - began
        x = machine.f(x, action) + rng.normal(size=2) * machine.deviations
        reading = x[:width] + machine.sensor * rng.normal(size=width) * (width == 1)
        began = time.perf_counter()
        shield.step(action, reading)
        total += time.perf_counter() - began
    return total / machine.steps


def speed(episodes: int) -> None:
    for name, machine in (("cart", CART), ("pendulum", PENDULUM)):
        shields = machine.shield(), machine.shield(machine.system(sensed=False))
        rounds = np.array(
            [[_step_seconds(machine, each, seed) for each in shields] for seed in range(60)]
        )
        report(
            f"{name}: a step with a sensor over one with the exact state",
            np.median(rounds[:, 0] / rounds[:, 1]),
        )


def main() -> None:
    parts = {"room": room, "alarms": alarms, "attack": under_attack, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--episodes", type=int, default=5000)
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options.episodes)


if __name__ == "__main__":
    main()
