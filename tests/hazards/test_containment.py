"""A specification that is said to forbid no more than another is held against sampled states."""

import numpy as np
import pytest

import wassprop_gym as wp
from tests.random_regions import MAKERS
from wassprop_gym.hazards import pack_spec
from wassprop_gym.hazards.containment import forbids_no_more
from wassprop_gym.regions.kinds import KINDS

STEPS = 12


def bent(x):
    return x + 0.3 * np.sin(x[::-1])


def is_shown(new, old, elapsed, angles=()):
    packed = (pack_spec(spec, 2, None, angles) for spec in (new, old))
    return forbids_no_more(*packed, elapsed, STEPS)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("role", ["avoid", "stay_in"])
@pytest.mark.parametrize(("of", "angles"), [(None, ()), (bent, ()), (None, (0,))])
def test_no_state_violates_only_the_new_one(kind, role, of, angles):
    rng, verdicts, refuted = np.random.default_rng(0), [], []
    states = rng.uniform(-5, 5, (1500, 2))
    shape = MAKERS[kind](rng, 2, bounded=True).with_function(of)
    for trial in range(12):
        path = 0.1 * rng.normal(size=(6, shape.size)).cumsum(axis=0)
        offsets, growth = (path if trial % 2 else path[0]), 0.02
        old = wp.Moving(shape, offsets, growth=growth)
        later = path[2:] - path[1] if trial % 2 else offsets
        later = later + (trial % 3 > 0) * 0.03 * rng.normal(size=later.shape)
        start = wp.Moving(shape, offsets).at(2)
        new = wp.Moving(start, later, growth=growth * rng.choice([0.5, 1, 2]) if trial else growth)
        new, old = wp.ReachAvoid(**{role: new}), wp.ReachAvoid(**{role: old})
        verdicts.append(is_shown(new, old, 2, angles))
        steps = (0, 1, 3, 5, STEPS)
        before = np.array([old.violated(states, 2 + step, angles) for step in steps])
        after = np.array([new.violated(states, step, angles) for step in steps])
        assert after.any() and not before.all()
        refuted.append((after & ~before).any())
    assert not np.any(np.logical_and(verdicts, refuted))
    assert any(verdicts) and any(refuted)  # so saying always yes fails, as does always no


def test_targets_order_and_dropped_obstacles_do_not_matter():
    wall, post = wp.Box([3], [4], dims=[0]), wp.Circle([0, 2], 1)
    old = wp.ReachAvoid([wall, post], reach=wp.Circle([1, 1], 0.1))
    assert is_shown(wp.ReachAvoid([post, wall], reach=wp.Circle([0, 0], 1, of=bent)), old, 1)
    assert is_shown(wp.ReachAvoid(post), old, 1)
    assert not is_shown(old, wp.ReachAvoid(post), 1)
    assert not is_shown(wp.ReachAvoid(post.with_function(bent)), old, 1)
    assert not is_shown(wp.ReachAvoid(stay_in=post), old, 1)


def test_a_forecast_may_round_but_not_slip():
    def forecast(step, slip=0.0):
        return wp.ReachAvoid(wp.Moving(wp.Circle([0.3 + 0.1 * step + slip, 7], 1), [0.1, 0]))

    assert all(is_shown(forecast(step + 1), forecast(step), 1) for step in range(50))
    assert not is_shown(forecast(1, 1e-10), forecast(0), 1)
    assert not is_shown(forecast(0), forecast(0), 1)
