"""Kernels that are linked once, and optimised together, mean what Python means."""

import itertools
import math

import numpy as np
import pytest

from wassprop_gym._jit.compile import interpreted, kernel, row_kernel, summing_kernel
from wassprop_gym._jit.compilers import compile_entry


def compiled(function):
    return compile_entry(function, False, error_model="numpy")


def test_nan_and_infinity_in_comparisons_and_choices():
    def judge(a, b):
        flags = a < b, a <= b, a > b, a >= b, a == b, a != b
        return flags, min(a, b), max(a, b), min(a, 1, b), max(0, b, a), a**2, a - b, a * b

    inner = kernel(judge)
    machine = compiled(lambda a, b: inner(a, b))
    for case in itertools.product([math.nan, math.inf, -math.inf, -2.0, 0.0, 3.0], repeat=2):
        np.testing.assert_equal(machine(*case), judge(*case), str(case))


@row_kernel
def _scaled_sum(rows, scale):
    if scale < 0:
        raise ValueError("negative")
    return rows.sum() * scale + rows.strides[0], rows[-1]


@kernel
def _relay(table, scale):
    total, row = _scaled_sum(table[1], scale)
    return total + row[1]


def test_calls_pass_views_and_exceptions():
    machine, cube = compiled(lambda a, s: _relay(a[1:], s) + 1), np.arange(24.0).reshape(3, 4, 2)
    total, row = interpreted(_scaled_sum)(cube[2], 2)
    assert machine(cube, 2) == total + row[1] + 1
    with pytest.raises(ValueError, match="negative"):
        machine(cube, -1)


def test_the_freedom_to_reorder_sums_does_not_leak_into_a_caller():
    half = summing_kernel(lambda a: 0.5 * a)
    rounded = kernel(lambda a, big: (half(a) + big) - big)
    assert compiled(lambda a, big: rounded(a, big))(1.0, 1e20) == 0


def test_constant_arguments_share_one_compile():
    times = kernel(lambda x, n: x * n)
    assert compiled(lambda x: times(x, 2) + times(x, 3))(1.0) == 5
    assert len(times.callee.signatures) == 1
