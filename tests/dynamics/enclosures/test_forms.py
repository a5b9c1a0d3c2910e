"""Enclosures by linear forms, against the functions themselves and against plain intervals."""

import numpy as np
import pytest

from benchmarks.oracles.random_formulas import (
    ACTIVATIONS,
    LIPSCHITZ,
    OPERATIONS,
    composition,
    network,
    points_in,
)
from tests.dynamics.enclosures.test_enclosures import check_enclosures, random_map, single
from wassprop_gym.dynamics.enclosures import forms, intervals
from wassprop_gym.dynamics.enclosures.intervals import enclose, max_bends
from wassprop_gym.dynamics.tracing import trace

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setattr(intervals, "_NETWORK_BENDS", 0)


@pytest.mark.usefixtures("always")
@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation(name):
    check_enclosures(single(name), 3, np.random.default_rng(0), 25)


@pytest.mark.usefixtures("always")
@pytest.mark.parametrize("seed", range(30))
def test_compositions_with_much_or_little_room_for_symbols(seed, monkeypatch):
    monkeypatch.setattr(forms, "_MOST_SYMBOLS", (100, 2)[seed % 2])
    check_enclosures(*random_map(seed), np.random.default_rng(seed), 25)


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize(("half", "most"), [(0.01, 1.3), (0.1, 3.5), (2.0, np.inf)])
def test_a_deep_network_is_enclosed_near_its_sampled_range(activation, half, most, monkeypatch):
    rng = np.random.default_rng(0)
    f, centers = network(rng, [4, 24, 24, 24, 4], activation)[0], rng.normal(size=(20, 4))
    graph, values = trace(f, 4), f(centers + half * rng.uniform(-2, 2, (500, 20, 4)).clip(-1, 1))
    monkeypatch.setattr(intervals, "_CHUNK", 7 * len(graph.nodes))
    low, high = enclose(graph, centers - half, centers + half)
    assert ((low <= values) & (values <= high)).all()
    assert np.median((high - low) / np.ptp(values, axis=0)) < most
    monkeypatch.setattr(intervals, "_NETWORK_BENDS", 1000)
    least, greatest = enclose(graph, centers - half, centers + half)
    assert ((least <= low) & (high <= greatest)).all()


@pytest.mark.parametrize("seed", range(20))
def test_bends_bound_how_far_a_midpoint_is_from_its_chord(seed):
    rng = np.random.default_rng(seed)
    f, center, half = composition(rng, 2, LIPSCHITZ), rng.normal(size=2), (0.05, 0.5)[seed % 2]
    x, y = (points_in(rng, center - half, center + half, 2000) for _ in range(2))
    [bends] = max_bends(trace(f, 2), [center - half], [center + half])
    assert (abs(f((x + y) / 2) - (f(x) + f(y)) / 2) <= 2 * bends + 1e-14).all()


def test_the_bend_of_a_square_is_exact():
    np.testing.assert_allclose(max_bends(trace(np.square, 1), [[1.0]], [[3.0]]), [[0.5]])
