"""What commit af42cc1 stored opens whole. Never write these fixtures again.

`systems_as_read.json` has what that release itself made of its systems.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import wassprop_gym as wp
from tests.systems import manual_cart
from wassprop_gym.files import journal
from wassprop_gym.files.problem_table import describe_problem
from wassprop_gym.files.tables import spell

FIXTURES = Path(__file__).parents[1] / "fixtures"
FOLDER = FIXTURES / "release_af42cc1"
AS_READ = json.loads((FOLDER / "systems_as_read.json").read_text())
JOURNALS = [
    (FIXTURES / "release_0_1_0" / "cart_sweep.csv.journal", 2),
    (FOLDER / "unfinished.csv.journal", 2),
    (FOLDER / "finished.csv.journal", 3),
]


@pytest.mark.parametrize("name", ["box_start", "fitted_noise", "learned", "unproved", "world"])
def test_a_certificate_opens_whole_and_verifies(name):
    written = json.loads((path := FOLDER / f"certificate_{name}.json").read_text())
    result = wp.verify_certificate(path)
    assert result.unsupported == () and result.holds >= written["claims"]["holds"]
    assert spell(describe_problem(result.stored.problem)) == written["inputs"]
    assert result.estimated == written["estimated"] == (name in ("fitted_noise", "learned"))


@pytest.mark.parametrize("name", ["written", "learned", "fitted_noise"])
def test_a_system_opens_whole_and_survives_saving_again(name, tmp_path):
    then, (x, u) = AS_READ[name], np.split(np.array(AS_READ["points"]), [2], axis=1)
    wp.save_system(first := wp.load_system(FOLDER / f"system_{name}.json"), tmp_path / "again.json")
    for system in (first, wp.load_system(tmp_path / "again.json")):
        np.testing.assert_allclose(system(x, u), then["next"], rtol=1e-12)
        np.testing.assert_allclose(system.error_at(x, u), then["error"], rtol=1e-12)
        np.testing.assert_allclose(system.noise.center.covariance, then["covariance"], rtol=1e-12)
        assert system.noise.radius == then["radius"] and system.estimated == then["estimated"]
        assert list(system.angles) == then["angles"] and [*map(str, system.low)] == then["low"]
        assert (system.report and system.report.transitions) == (then["report"] and 1500)


def sweep(table):
    system, spec = manual_cart()
    start = wp.AmbiguityBall(wp.GaussianMixture.normal([0, 0], 1e-4), 1e-4)
    options = {"actions": [[0.0]], "method": "linearized", "table": table, "workers": 1}
    return wp.sweep(system, start, spec, 1, {"x0": [0.0, 4.0]}, **options)


@pytest.mark.parametrize(("fixture", "count"), JOURNALS)
def test_a_journal_opens_whole_and_is_kept(fixture, count, tmp_path):
    path = Path(shutil.copy(fixture, tmp_path / "table.csv.journal"))
    with journal.open_journal(path, "a problem", False) as opened:
        lines = [json.loads(line) for line in fixture.read_text().splitlines()[1 : count + 1]]
        assert not opened.outcomes and len(opened.outdated) == count
        for line, outcome in zip(lines, opened.outdated.values(), strict=True):
            assert line.items() <= outcome.model_dump().items()
    assert (tmp_path / "table.csv.journal.old").read_bytes() == fixture.read_bytes()


def test_points_from_other_code_are_computed_again(tmp_path):
    table, path = tmp_path / "table.csv", tmp_path / "table.csv.journal"
    assert sweep(table).holds.tolist() == [True, False] and sweep(table).resumed == 2
    heading, *points = path.read_text().replace('"holds": false', '"holds": true').splitlines(True)
    path.write_text(json.dumps(json.loads(heading) | {"code": "other"}) + "\n" + "".join(points))
    again = sweep(table)
    assert (again.resumed, again.outdated, again.holds.tolist()) == (0, 2, [True, False])
