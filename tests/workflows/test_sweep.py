"""Sweeps: the table and the map, any number of workers, Dask, and going on after a kill."""

import csv
import json
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import psutil
import pytest
from PIL import Image

from tests.command_line import refusal, wassprop, write_scenario
from wassprop_gym.certificates.certify import certify
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.files.journal import open_journal
from wassprop_gym.files.scenario import load_scenario
from wassprop_gym.plots.sweep import plot_sweep
from wassprop_gym.workflows.sweep import sweep

VARY = {"x0": [2.0, 1.0], "x1": [0.0, 1.0, -2.0], "noise_radius": [0.001, 0.1]}
FLAGS = ["--method=linearized", "--vary=x0=2,1", "--vary=x1=0,1,-2", "--vary=noise_radius=.001,.1"]


def run_sweep(scenario, vary=VARY, **options):
    inputs = (scenario.system, scenario.initial, scenario.spec, scenario.steps)
    return sweep(*inputs, vary, **{"max_risk": 0.05, "method": "linearized", **options})


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A scenario, the result of one worker, and its table."""
    folder = tmp_path_factory.mktemp("sweep")
    scenario, table = load_scenario(write_scenario(folder)), folder / "table.csv"
    return scenario, run_sweep(scenario, table=table, workers=1), table


def copy_journal(finished, folder, change=lambda lines: lines):
    lines = finished[2].with_suffix(".csv.journal").read_bytes().splitlines(keepends=True)
    (folder / "table.csv.journal").write_bytes(b"".join(change(lines)))
    return folder / "table.csv"


def test_each_row_is_what_certify_finds(finished):
    scenario, result, table = finished
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert result.holds.shape == (2, 3, 2) and {row["holds"] for row in rows} == {"true", "false"}
    for row, risk in zip(rows, result.risk.ravel(), strict=True):
        center = GaussianMixture.normal([float(row["x0"]), float(row["x1"])], 0.001)
        noise = AmbiguityBall(scenario.system.noise.center, float(row["noise_radius"]))
        inputs = (scenario.system.with_noise(noise), AmbiguityBall(center, 0.01), scenario.spec, 6)
        found = certify(*inputs, max_risk=0.05, method="linearized")
        assert float(row["risk"]) == risk == pytest.approx(found.risk, rel=1e-9)
        assert float(row["reach_probability"]) == pytest.approx(found.reach_probability)
        assert row["holds"] == str(found.holds).lower()


def test_two_workers_write_the_same_table_as_one(finished, tmp_path):
    table, picture = tmp_path / "table.csv", tmp_path / "map.png"
    flags = [*FLAGS, "--table", table, "--plot", picture, "--workers", 2]
    run = wassprop("sweep", write_scenario(tmp_path), *flags)
    assert run.status == 1 and f"{finished[1].holds.sum()} of 12 points hold." in run.out
    assert table.read_bytes() == finished[2].read_bytes()
    assert Image.open(picture).format == "PNG"


@pytest.mark.slow
def test_a_dask_cluster_writes_the_same_table(finished, tmp_path):
    from distributed import LocalCluster

    table = tmp_path / "table.csv"
    with LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address=None,
        local_directory=tmp_path,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        flags = [*FLAGS, "--table", table, "--scheduler", cluster.scheduler_address]
        assert wassprop("sweep", write_scenario(tmp_path), *flags).status == 1
        assert cluster.scheduler.n_tasks >= 12
    assert table.read_bytes() == finished[2].read_bytes()


def test_without_dask_the_error_says_how_to_get_it(finished, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ValueError, match=r"wassprop-gym\[dask\]"):
        run_sweep(finished[0], scheduler="never contacted")


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
def test_a_killed_sweep_leaves_no_worker_and_repeats_no_point(tmp_path):
    table, journal = tmp_path / "table.csv", tmp_path / "table.csv.journal"
    flags = ["sweep", write_scenario(tmp_path), "--vary", "x0=2:3:300", "--table", table]
    flags += ["--workers", "1"]
    with subprocess.Popen([sys.executable, "-m", "wassprop_gym", *flags]) as process:
        try:
            wait_until(lambda: journal.exists() and journal.read_bytes().count(b"\n") > 5)
            workers = psutil.Process(process.pid).children(recursive=True)
        finally:
            process.kill()
    kept = journal.read_bytes()
    assert workers and not table.exists()
    run = wassprop(*flags)
    done = kept.count(b"\n") - 1
    assert run.status == 0 and f"300 of 300 points hold ({done} taken from the journal)" in run.out
    assert journal.read_bytes().startswith(kept)
    points = [json.loads(line)["point"][0] for line in journal.read_text().splitlines()[1:-1]]
    assert len(points) == len(set(points)) == 300
    wait_until(lambda: all(map(has_ended, workers)))


def test_a_torn_or_damaged_line_costs_only_its_point(finished, tmp_path):
    table = copy_journal(
        finished, tmp_path, lambda lines: [*lines[:3], b"\0\0\xff\n", *lines[4:8], lines[8][:30]]
    )
    counts = []
    result = run_sweep(finished[0], table=table, workers=1, progress=lambda *at: counts.append(at))
    assert result.resumed == 6 and counts == [(done, 12) for done in range(7, 13)]
    assert table.read_bytes() == finished[2].read_bytes()
    assert run_sweep(finished[0], table=table).resumed == 12


def test_another_grid_reuses_the_points_that_it_shares(finished, tmp_path):
    table = copy_journal(finished, tmp_path)
    result = run_sweep(finished[0], VARY | {"x1": [-2.0, 0.0]}, table=table)
    assert result.resumed == 8
    np.testing.assert_array_equal(result.risk, finished[1].risk[:, [2, 0]])


def test_a_changed_scenario_neither_reuses_nor_discards_unfinished_work(finished, tmp_path):
    table = copy_journal(finished, tmp_path, lambda lines: lines[:5])
    before = (tmp_path / "table.csv.journal").read_bytes()
    flags = ["sweep", write_scenario(tmp_path, ("radius = 0.5", "radius = 0.6")), *FLAGS]
    assert "--restart" in refusal(*flags, "--table", table)
    assert (tmp_path / "table.csv.journal").read_bytes() == before
    run = wassprop(*flags, "--table", table, "--restart", "--workers", 1)
    assert run.status == 1 and "journal" not in run.out
    assert table.read_bytes() != finished[2].read_bytes()


def test_a_finished_journal_gives_way_but_a_foreign_file_does_not(finished, tmp_path):
    copy_journal(finished, tmp_path)
    with open_journal(path := tmp_path / "table.csv.journal", "other", False) as journal:
        assert not journal.outcomes
    path.write_text("my notes\n")
    with pytest.raises(ValueError, match="not a sweep's journal"):
        run_sweep(finished[0], table=tmp_path / "table.csv")
    assert path.read_text() == "my notes\n"


def test_a_journal_of_a_later_format_is_kept_and_named(finished, tmp_path):
    later = b'{"format": "wassprop-gym sweep journal", "version": 3}\n'
    table = copy_journal(finished, tmp_path, lambda lines: [later, *lines[1:]])
    with pytest.raises(ValueError, match=r"version is 3.*upgrade"):
        run_sweep(finished[0], table=table)
    assert (tmp_path / "table.csv.journal").read_bytes().startswith(later)


def test_two_sweeps_cannot_share_a_table(finished, tmp_path):
    with (
        open_journal(tmp_path / "table.csv.journal", "other", False),
        pytest.raises(ValueError, match="another sweep is writing"),
    ):
        run_sweep(finished[0], table=tmp_path / "table.csv", restart=True)


def test_names_cannot_become_formulas_and_estimates_are_marked(finished, tmp_path):
    table, vary = (
        copy_journal(finished, tmp_path),
        dict(zip(["=1+1", "$^$", "noise_radius"], VARY.values(), strict=True)),
    )
    result = run_sweep(
        finished[0], vary, table=table, state_names=["=1+1", "$^$"], noise_estimated=True
    )
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert rows[-1]["'=1+1"] == "1.0" and rows[-1]["$^$"] == "-2.0"
    assert rows[-1]["noise_estimated"] == rows[-1]["estimated"] == "true"
    plot_sweep(result, tmp_path / "map.svg", title="$^$")
    assert "the noise radius is an estimate" in (tmp_path / "map.svg").read_text()


def test_the_map_shows_a_cell_only_if_all_its_hidden_points_hold(finished, tmp_path):
    def proved_area(holds):
        plot_sweep(replace(finished[1], holds=holds), tmp_path / "map.png")
        pixels = np.asarray(Image.open(tmp_path / "map.png").convert("RGB"))
        return (pixels == (0x8F, 0xC3, 0xE6)).all(axis=-1).mean()

    holds = np.ones((2, 3, 2), dtype=bool)
    assert proved_area(holds) > 0.1
    holds[..., 1] = False
    assert proved_area(holds) < 0.002


def test_a_single_point_is_drawn(finished, tmp_path):
    vary = {name: values[:1] for name, values in VARY.items()}
    result = run_sweep(finished[0], vary, table=copy_journal(finished, tmp_path))
    plot_sweep(result, tmp_path / "map.svg")
    assert "1 of 1 points hold" in (tmp_path / "map.svg").read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--vary noise_raduis=0,1", "did you mean 'noise_radius'?"),
        ("--vary x0", "NAME=LOW:HIGH:COUNT"),
        ("--vary x0=1:2", "NAME=LOW:HIGH:COUNT"),
        ("--vary x0=0:1:3:log", "positive"),
        ("--vary x0=1,nan", "NaN"),
        ("--vary x0=1,1", "twice"),
        ("--vary x0=1 --vary x0=2", "twice"),
        ("--vary initial_radius=-1,1", "non-negative"),
        ("--vary x0=0:1:10000000000", "above the limit"),
        ("--vary x0=0:1:5000 --vary x1=0:1:5000", "above the limit"),
        ("--vary x0=1 --workers 0", "workers"),
        ("--vary x0=1 --plot map.pdf", ".png or .svg"),
    ],
)
def test_bad_sweeps_are_refused_before_any_work(tmp_path, flags, message):
    scenario = write_scenario(tmp_path)
    assert message in refusal("sweep", scenario, "--table", tmp_path / "a.csv", *flags.split())
    assert list(tmp_path.iterdir()) == [scenario]
