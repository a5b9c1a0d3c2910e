"""The benchmark on the highway names the assumption behind a crash."""

import numpy as np
import pytest

from benchmarks.worlds import Moment, explain_crash


@pytest.mark.parametrize(
    ("first", "last", "model_holds", "cause"),
    [
        ([9, 4, 20], [4, 1, 20], True, "cut in"),
        ([-9, 0, 30], [-4, 0, 30], True, "from behind"),
        ([9, 0, 20], [4, 0, 5], True, "braked harder"),
        ([9, 0, 20], [4, 0, 20], False, "left its model"),
        ([9, 0, 20], [4, 0, 20], True, "UNEXPLAINED"),
    ],
)
def test_a_crash_is_traced_to_the_car_that_was_hit(first, last, model_holds, cause):
    moments = [
        Moment(np.array([[50, 4, 25], car]), step < 2, model_holds and step < 4)
        for step, car in enumerate(np.linspace(first, last, 5))
    ]
    assert cause in explain_crash(moments)
