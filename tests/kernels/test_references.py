"""A structure reaches a kernel as one pointer, and reads as it does in Python."""

import copy
import gc
import pickle
from typing import Any, NamedTuple

import numpy as np
import pytest

from wassprop_gym._jit.compile import allocating_entry, bind, entry, kernel, summing_kernel
from wassprop_gym._jit.driving import Roster, driver, member
from wassprop_gym._jit.references import by_reference

RECORD = np.dtype([("flag", "?"), ("size", "f8")], align=True)


@by_reference
class Part(NamedTuple):
    values: Any
    scale: float


@by_reference
class Whole(NamedTuple):
    absent: Any
    parts: tuple[Part, Part]
    spare: Part
    strided: Any
    records: Any
    count: int
    use_spare: bool
    out: Any


@kernel
def _choose(whole, index):
    return whole.spare if whole.use_spare else whole.parts[index]


@kernel
def _length(values):
    return 0 if values is None else len(values)


@summing_kernel
def _total(part):
    total = 0.0
    for value in part.values:
        total += value
    return part.scale * total


@entry
def _fill(whole, index):
    whole.out[0] = _total(_choose(whole, index))
    whole.out[1] = whole.strided[1, 2] + whole.strided.size
    whole.out[2] = whole.records[1]["size"] + whole.count + _length(whole.absent)


@allocating_entry
def _doubled(part):
    return 2 * part.values


def make():
    parts = Part(np.arange(100.0), -0.5), Part(np.ones(3), np.float64(2))
    strided = np.arange(24.0).reshape(6, 4).T[::2]
    records = np.array([(True, 1.0), (False, 7.0)], RECORD)
    return Whole(None, parts, Part(np.ones(1), 9.0), strided, records, -3, False, np.zeros(3))


def test_fields_of_every_kind_are_read_and_written():
    whole = make()
    fill = bind(_fill, whole, 0)
    for index, total in enumerate([-2475, 6]):
        fill(whole, index)
        assert whole.out.tolist() == [total, whole.strided[1, 2] + 12, 4]
    fill(whole._replace(use_spare=True), 0)
    assert whole.out[0] == 9


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda whole: pickle.loads(pickle.dumps(whole))])
def test_a_copy_has_its_own_memory(clone):
    whole = make()
    _fill(whole, 0)
    twin, out = clone(whole), whole.out
    del whole
    gc.collect()
    _fill(twin, 1)
    assert (out[0], twin.out[0]) == (-2475, 6)


def test_a_kernel_that_allocates_leaves_the_arrays_alive():
    part = Part(np.arange(3.0), 1.0)
    assert [_doubled(part).tolist() for _ in range(3)] == [[0, 2, 4]] * 3


def test_a_field_that_no_kernel_can_read_is_named():
    with pytest.raises(TypeError, match="not 'text'"):
        _doubled(Part("text", 1.0))


@entry
def _first(part):
    return part.scale * part.values[0]


@driver
def _sum_firsts(roster, visited):
    total = 0.0
    for index in range(len(roster.addresses)):
        total += _first(member(roster, index))
        if visited is not None:
            visited.append(index)
    return total


def test_a_driver_reads_a_roster_alike_in_python_and_in_a_kernel():
    roster, visited = Roster(Part(np.ones(1), scale) for scale in (1.0, 2.0)), []
    roster.put(1, Part(np.full(1, 3.0), 4.0))
    assert _sum_firsts(roster, visited) == entry(lambda r: _sum_firsts(r, None))(roster) == 13
    assert visited == [0, 1]
