"""The short lowering means what Python means."""

import itertools
import math

import numpy as np
import pytest

from wassprop_gym._jit import shortcuts
from wassprop_gym._jit.compile import interpreted, kernel, row_kernel

FIELDS = [("flag", "?"), ("size", "f8"), ("count", "i4"), ("index", "i8")]
ENDS = range(-6, 7)


def compiled(function):
    return shortcuts.compile_entry(function, False, error_model="numpy")


def assert_same(function, cases):
    machine = compiled(function)
    for case in cases:
        ours, theirs = ([x.copy() if hasattr(x, "copy") else x for x in case] for _ in range(2))
        np.testing.assert_equal(machine(*ours), function(*theirs), str(case))
        for first, second in zip(ours, theirs, strict=True):
            np.testing.assert_equal(first, second, str(case))


def test_indices_may_be_negative_and_may_leave_a_view():
    def pick(a, i, j):
        row, total = a[i], a[i, j, -1] + a[-1][j][i] + a[np.uint64(1), 0, j]
        row[j, 1] += total
        a[j, i] = 7
        for k in range(i, 2):
            total += a[k, k - 1, k + 1] * k
        return total + len(row) + row.shape[1] + row.size

    cube = np.arange(60.0).reshape(3, 4, 5)
    assert_same(pick, [(cube, i, j) for i in range(-3, 3) for j in range(-3, 3)])


def test_slices_are_clipped():
    def cut(a, b, i, j):
        total = len(a[i:j]) + 10 * len(a[i:]) + 100 * len(a[:j]) + 1000 * len(b[1, i:j])
        for value in b[2, i:j]:
            total += value
        for index, value in enumerate(b[:, 1]):
            total += index * value
        a[i:j] = 1.5
        b[i:] = 2
        b[0][:] = total
        return total

    table = np.arange(12.0).reshape(3, 4)
    assert_same(cut, [(table[0], table, i, j) for i in ENDS for j in ENDS])


def test_ranges_in_both_directions_with_breaks_and_later_uses():
    def count(a, low, high):
        total, last, span = 0, -9, range(low, high)
        for last in span:
            high -= 1
            for k in range(last, -1, -1):
                total = 3 * total % 1009 + a[k]
                if total % 7 == 0:
                    break
        for k in range(high, low, -1):
            total += a[k] * k
        for k in range(low, high, 2):
            total += k
        for k in span:
            total += a[k]
        return total, last

    assert_same(count, [(np.arange(20), low, high) for low in ENDS for high in ENDS])


@pytest.mark.parametrize("align", [False, True])
def test_records_keep_their_types(align):
    def update(rows, flags):
        first, total = rows[0], 0.0
        for row in rows:
            row["flag"], row["size"] = not row["flag"], row["count"] + first["size"]
            row["count"] += row["flag"]
            flags[row["index"]] = row["size"] > 2
            total += row["size"] if flags[0] else 1
        for flag in flags:
            total += flag
        return total

    rows = np.array([(True, 0.5, 1, -1), (False, 2.5, -3, 0), (True, 1, 4, 1)], FIELDS)
    assert_same(update, [(rows.astype(np.dtype(FIELDS, align=align)), np.ones(3, bool))])


def test_nan_and_infinity_in_comparisons_and_choices():
    def judge(a, b):
        flags = a < b, a <= b, a > b, a >= b, a == b, a != b
        return flags, min(a, b), max(a, b), min(a, 1, b), max(0, b, a), a**2, a - b, a * b

    assert_same(judge, itertools.product([math.nan, math.inf, -math.inf, -2.0, 0.0, 3.0], repeat=2))


def test_values_swap_and_outlive_their_loop():
    def shuffle(a, b, turns):
        pair = kept = (a[0], b[0])
        for turn in range(turns):
            kept = pair
            a, b = b, a
            pair = (a[turn], kept[0])
            a[turn], b[turn] = b[turn] + 1, a[turn]
        return pair, kept, a[0]

    assert_same(shuffle, [(np.arange(4.0), -np.arange(1.0, 5.0), turns) for turns in range(5)])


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
