"""Guessed risks steer the search of a linear plant, and never certify."""

import numpy as np
import pytest

from benchmarks.oracles.least_intervention import excesses, navigation_task
from wassprop_gym.envs import navigation


@pytest.mark.parametrize("factor", [0.0, 0.1, 10.0])
def test_wrong_guesses_choose_only_certified_actions(factor):
    shield, start = navigation_task(backup=True)
    assert shield.batch.model.spreads.any()
    shield.batch.model.spreads[...] *= factor
    assert np.isfinite(excesses(shield, start, cases=12, side=9)).all()


def test_the_last_certified_actions_of_a_corner_are_found():
    shield, _ = navigation_task(backup=True)
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 5)] * 2), axis=-1).reshape(-1, 2)
    verdicts = []
    for gap in np.linspace(0.02, 0.12, 21):
        shield.reset(state := np.array([gap, gap, -0.05, 0.0]))
        possible = shield.assess_many(grid).certified.any()
        action = shield.filter([-1.0, -1.0])
        certified = shield.assess(action).certified
        report = shield.step(action, navigation.navigation_map(state, action))
        assert report["action_certified"] == certified >= possible
        verdicts.append(certified)
    assert any(verdicts) and not all(verdicts)
