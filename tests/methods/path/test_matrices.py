"""The matrix bounds against NumPy's eigenvalues, and the Gaussian level against SciPy's tail."""

import numpy as np
import pytest
from scipy.stats import norm

from wassprop_gym._jit.compile import entry
from wassprop_gym.methods.path.funnel import enough_deviations
from wassprop_gym.methods.path.matrices import dominate


@entry
def _dominate(matrix, other, scale, rounds, scratch):
    dominate(matrix, other, scale, rounds, scratch)


@entry
def _deviations(level, directions, gaussian):
    return enough_deviations(level, directions, gaussian)


def dominated(matrix, other, scale, rounds):
    result = matrix.copy()
    _dominate(result, other, scale, rounds, np.zeros((3, *matrix.shape)))
    return result


@pytest.mark.parametrize("rounds", [0, 1, 2, 6])
def test_the_result_dominates_both_in_any_units_and_rank(rounds):
    rng = np.random.default_rng(rounds)
    for _ in range(200):
        dim = rng.integers(1, 9)
        units, scale = 10 ** rng.uniform(-6, 6, (dim, 1)), 10 ** rng.uniform(-4, 4)
        roots = (units * rng.normal(size=(dim, rng.integers(1, dim + 1))) for _ in range(2))
        first, second = (root @ root.T for root in roots)
        result = dominated(first, second, scale, rounds)
        sizes = np.sqrt(np.outer(result.diagonal(), result.diagonal()))
        for part in (first, scale * second):
            assert np.linalg.eigvalsh((result - part) / sizes)[0] > -1e-14


def test_rounds_come_near_the_larger_entry_of_diagonal_matrices():
    result = dominated(np.diag([4.0, 1, 0]), np.diag([1.0, 3, 2]), 1.0, 6)
    assert result == pytest.approx(np.diag([4, 3, 2]), abs=1e-3)


@pytest.mark.parametrize("level", [0.5, 1e-2, 1e-6, 1e-100])
@pytest.mark.parametrize("directions", [1.0, 40.0, 1e6])
def test_the_deviations_cover_every_direction_and_little_more(level, directions):
    exact = norm.isf(level / directions / 2)
    assert exact <= _deviations(level, directions, True) <= max(exact, 2) + 0.2
    assert (
        2 * directions * np.exp(-(_deviations(level, directions, False) ** 2) / 2) <= level * 1.001
    )
