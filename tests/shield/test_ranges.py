"""Faces that are skipped by their range change no verdict."""

import numpy as np
import pytest

import wassprop_gym as wp
from wassprop_gym.clearance.strides import Stride, clear_stride, empty_sections
from wassprop_gym.clearance.verdict import empty_verdict, open_verdict
from wassprop_gym.estimation.scene import scene_of

NOISE = wp.AmbiguityBall(wp.GaussianMixture.normal(np.zeros(3), 1e-6), 1e-4)


def random_spec(rng):
    places = rng.uniform(-3, 3, (4, 2))
    avoid = [
        wp.Circle(places[0], 0.3, dims=[0, 1]),
        wp.Box(places[1], places[1] + 0.4, dims=[1, 2]),
        wp.Ellipsoid(places[2], [0.1, 0.3], dims=[0, 2]),
        wp.During(wp.Circle(places[3], 0.5, dims=[0, 1]), 10, 25),
    ]
    room = wp.Box([-3] * 3, [3] * 3) if rng.random() < 0.5 else wp.Circle([0, 0, 0], 4)
    return wp.ReachAvoid(avoid, stay_in=room)


@pytest.mark.parametrize("seed", range(4))
def test_a_path_fails_at_the_same_step_as_when_every_face_is_checked(seed):
    rng, failures = np.random.default_rng(seed), []
    monitor = wp.Monitor(wp.System(lambda x: x, NOISE), random_spec(rng))
    scene, sections = scene_of(monitor.batch.envs[0].spec, 0), empty_sections(41, 3, 0)

    def first_failure(path, remembers):
        verdict = empty_verdict(3)
        open_verdict(verdict)
        verdict.head["ratio"] = 0.0  # as in a check for a verdict alone, which skips the most
        for k in range(1, len(path)):
            verdict.head["begun"] &= remembers
            stride = Stride(k - 1, k, k, k, 1, True)
            clear_stride(
                scene.hazards, *path[k - 1 : k + 1], sections, stride, verdict, scene.clearance
            )
            if verdict.head[0]["least"] < 0:
                return k
        return 0

    for _ in range(60):
        sections.sure[:] = np.cumsum(rng.uniform(0, 0.015, (41, 3)), axis=0)
        path = rng.uniform(-2, 2, 3) + np.cumsum(rng.normal(0, 0.15, (41, 3)), axis=0)
        failures.append(first_failure(path, True))
        assert failures[-1] == first_failure(path, False)
    assert 0 in failures and sum(step > 5 for step in failures) > 10
