"""A verdict with targets ends at the arrival, and the commands say so where that matters."""

import pytest

from tests.command_line import wassprop

SCENARIO = """\
steps = 6
dynamics = { kind = "linear", A = [[0.5]] }
initial = { low = [7.9], high = [8.1] }
noise = { mean = [0], covariance = 1e-10, radius = 1e-6 }
reach = [{ low = [1.5], high = [2.5] }]
"""


@pytest.mark.parametrize(("floor", "crashes"), [(0.7, True), (0.0, False)])
def test_a_violation_after_the_arrival_is_named(tmp_path, floor, crashes):
    scenario, stored = tmp_path / "s.toml", str(tmp_path / "s.json")
    scenario.write_text(SCENARIO + f"stay_in = {{ low = [{floor}], high = [9] }}\n")
    for run in wassprop("certify", str(scenario), "--json", stored), wassprop("verify", stored):
        assert run.status == 0 and ("after the arrival is NOT proved" in run.out) == crashes
