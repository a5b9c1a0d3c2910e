"""The kernels' matrix routines, against NumPy."""

import numpy as np
import pytest

from wassprop_gym._base.linalg import spectral_norm, transform
from wassprop_gym._jit.compile import entry


@entry
def _apply(matrix, symmetric, scratch):
    transform(matrix, symmetric, symmetric, scratch[0])
    return spectral_norm(matrix, scratch[0], scratch[1])


@pytest.mark.parametrize("size", [1, 2, 7, 8, 21])
@pytest.mark.parametrize("density", [0.2, 1])
def test_products_and_norms(size, density):
    rng = np.random.default_rng(size)
    matrix, root = rng.normal(size=(2, size, size))
    matrix *= rng.random((size, size)) < density
    result, exact = root @ root.T, np.linalg.norm(matrix, 2)
    assert exact <= _apply(matrix, result, np.zeros((2, size, size))) <= 1.01 * exact
    np.testing.assert_allclose(result, matrix @ root @ root.T @ matrix.T, atol=1e-11)
    assert (result == result.T).all()
