"""Steep systems and long horizons: certified with no domain, and not beaten by the hunters."""

import numpy as np
import pytest

import wassprop_gym as wp
from benchmarks.oracles.random_maps import gaussian_ball
from benchmarks.path_systems import LINEAR, STEEP

TASKS = STEEP | LINEAR


def offline(task, factor):
    spec = wp.ReachAvoid(stay_in=task.walls(factor))
    return wp.certify(task.system(), gaussian_ball(task.start), spec, task.steps, method="path")


@pytest.mark.parametrize("name", TASKS)
def test_the_walls_are_certified_offline_and_in_a_monitor(name):
    task = TASKS[name]
    assert offline(task, 1.0).certified
    assert task.monitor().reset(task.start)["certified"]


@pytest.mark.parametrize("name", TASKS)
def test_a_hunter_that_crosses_nearer_walls_stays_below_the_risk(name):
    task, runs = TASKS[name], 2048
    rate = task.attacked(0.15, runs, "leaning and kicking")[0]
    assert 0 < rate <= offline(task, 0.15).risk + 3 * np.sqrt(rate / runs)


@pytest.mark.parametrize(("wall", "safe"), [(0.03, True), (0.0201, True), (0.019, False)])
def test_a_model_error_adds_up_to_its_series_and_is_never_a_kick(wall, safe):
    system = wp.System(lambda x: 0.5 * x, gaussian_ball([0], 1e-14, 1e-8), error=0.01)
    spec = wp.ReachAvoid(stay_in=wp.Box([-wall], [wall]))
    assert wp.certify(system, gaussian_ball([0]), spec, 20).certified == safe
    assert wp.Monitor(system, spec, horizon=20).reset([0.0])["certified"] == safe


def test_missed_measurements_keep_the_path_from_the_last_one():
    task = LINEAR["random walk"]
    monitor = task.monitor(horizon=50, method="path")
    monitor.reset(task.start)
    for _ in range(50):
        report = monitor.step(None, None)
    assert report["risk"] == pytest.approx(task.monitor().reset(task.start)["risk"], rel=0.1)
