"""Logs as people save them read like clean ones, or fail with the place and the cause."""

import gzip
import tracemalloc
import zipfile

import numpy as np
import pytest

from wassprop_gym.logs import engine
from wassprop_gym.logs.layout import BLOCK_ROWS, Layout
from wassprop_gym.logs.log import Log
from wassprop_gym.logs.records import Records, Spool

NAN = np.nan
CLEAN = "episode,x0,x1,u0\na,0.5,-1.25,1\na,,,0.75\na,1250.5,2e-05,\nb,3,4,-1\nb,5,6,\n"
STATES = np.array([[0.5, -1.25], [NAN, NAN], [1250.5, 2e-5], [3, 4], [5, 6]])
ACTIONS = np.array([[1], [0.75], [NAN], [-1], [NAN]])
EPISODES = np.array(list("aaabb"))
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def opened(tmp_path):
    def open_log(content, states=("x0", "x1"), actions=("u0",), resolution=None, **options):
        path = tmp_path / "log.npz"
        if isinstance(content, dict):
            np.savez_compressed(path, **content)
        else:
            path = tmp_path / "log.csv"
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Log(path, Layout(states, actions, **options), resolution)

    return open_log


def column(log, field):
    return np.concatenate([getattr(rows, field) for rows in log])


def assert_reads_as_clean(log):
    np.testing.assert_array_equal(column(log, "states"), STATES)
    np.testing.assert_array_equal(column(log, "actions"), ACTIONS)
    assert column(log, "starts").tolist() == [True, False, False, True, False]
    assert (log.rows, log.episodes, log.missed) == (5, 2, 1)


def each_line(change, text=CLEAN):
    return "".join(change(line) + "\n" for line in text.splitlines())


SAVED = {
    "clean": CLEAN,
    "semicolons and decimal commas": SEMICOLONS,
    "semicolons and points": CLEAN.replace(",", ";"),
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "quoted decimal commas": each_line(lambda s: '"' + s.replace(";", '","') + '"', SEMICOLONS),
    "thousands": SEMICOLONS.replace("1250,5", "1.250,5"),
    "thousands by space": SEMICOLONS.replace("1250,5", "1\u202f250,5"),
    "padding": CLEAN.replace(",", " , "),
    "typographic minus": CLEAN.replace(",-", ",\u2212"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-be"),
    "code page": ("Prüfstand 3 °C\n" + SEMICOLONS.replace(";3;", ";3\xa0;")).encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "zeros after a power cut": CLEAN + "\0" * 9,
    "full-width digits": CLEAN.replace("3,4", "\uff13,\uff14"),
    "whole episodes with a point": CLEAN.replace("a,", "1,").replace("1,,,", "1.0,,,"),
    "old mac": CLEAN.replace("\n", "\r"),
    "title": 'Run 7, "dry,,\n\nLog of x0 x1 u0 today\n' + CLEAN,
    "separator hint": "sep=;\n" + SEMICOLONS,
    "commented header": "# " + CLEAN,
    "letter case": CLEAN.replace("episode,x0,x1,u0", "EPISODE,X_0,x[1], U0 "),
    "order": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "extra columns": each_line(lambda line: f'note,{line},"a,\nb",').replace('"a,\nb"', "c", 1),
    "padded quotes": each_line(lambda line: line + ',  "a, b"'),
    "code fence": f"```csv\n{CLEAN}```\n",
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n , \n"),
    "trailing delimiters": CLEAN.replace("\n", ",,\n").replace("u0,,", "u0"),
    "short last row": CLEAN[:-2],
    "words for nothing": CLEAN.replace("a,,,", "a,NaN,null,").replace("2e-05,", "2e-05,#N/A"),
    "units": CLEAN.replace("u0\n", "u0\n,m,m/s,1\n"),
    "units in the header": CLEAN.replace("x0,x1,u0", "x0 [m],x1 (m/s),u0 [1/s]"),
    "comments": CLEAN.replace("b,3", "# the battery was changed\nb,3"),
    "header again": CLEAN.replace("b,3", "episode,x0,x1,u0\nb,3"),
    "merged episode cells": CLEAN.replace("a,,,", ",,,").replace("b,5", ",5"),
    "numbered from one": CLEAN.replace("x0,x1,u0", "x1,x2,u1"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_read_like_a_clean_log(opened, form):
    assert_reads_as_clean(opened(SAVED[form]))


def test_savetxt_output_with_named_missing_text(opened, tmp_path):
    table = np.c_[[0, 0, 0, 1, 1], STATES, ACTIONS]
    np.savetxt(tmp_path / "plain.txt", table, header="episode x0 x1 u0")
    assert_reads_as_clean(opened((tmp_path / "plain.txt").read_text(), missing="NaN"))


def test_columns_have_the_scenarios_names_or_the_recorders(opened):
    names = {"states": ("höhe", "v"), "actions": ("V",)}
    assert_reads_as_clean(opened(CLEAN, **names))
    named = CLEAN.replace("episode,x0,x1,u0", "run,HÖHE,v,V").encode("cp1252")
    assert_reads_as_clean(opened(named, episode="Run", **names))


def test_other_code_pages_are_named_not_guessed(opened):
    text = CLEAN.replace("x0", "угол").encode("cp1251")
    with pytest.raises(ValueError, match=r"not UTF-8.*--encoding"):
        opened(text, states=("угол", "x1"))
    assert_reads_as_clean(opened(text, states=("угол", "x1"), encoding="cp1251"))
    log = opened(CLEAN.replace("b,", "é,").encode("cp1252"))
    assert column(log, "episodes")[-1] == "é"
    assert "Windows-1252" in log.notes[0]


def test_unused_columns_are_listed(opened):
    assert "Columns not used: volts." in opened("volts,x0,x1,u0\n0,1,2,3\n").notes


def test_three_decimals_or_thousands(opened):
    text = "x0;x1;u0\n1,250;2;1\n3;4,500;\n"
    with pytest.raises(ValueError, match=r"row 2, column 'x0': '1,250' may have.*--decimal"):
        opened(text)
    assert column(opened(text, decimal=","), "states").tolist() == [[1.25, 2], [3, 4.5]]
    assert column(opened(text, decimal="."), "states").tolist() == [[1250, 2], [3, 4500]]
    assert column(opened(text.replace("4,500", "4,5")), "states")[0, 0] == 1.25


def by_flags(opened, text, states="1", **options):
    return column(opened(text, tuple(states), (), flagged=("states",), **options), "states")


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0,5\n1,25\n-2,75\n", [[0.5], [1.25], [-2.75]]),
        ("1\n1,5\nNaN\n2,5\n", [[1], [1.5], [NAN], [2.5]]),
        ("1,5e-3\n2,5e-3\n", [[0.0015], [0.0025]]),
        ("1.234,5\n2.345,25\n", [[1234.5], [2345.25]]),
        ("1,234.5\n2,345.25\n", [[1234.5], [2345.25]]),
        ("1 234,5\n2 345,25\n", [[1234.5], [2345.25]]),
        ("1,5 100,25\n2,5 200,5\n", [[1.5, 100.25], [2.5, 200.5]]),
    ],
)
def test_commas_that_may_be_inside_numbers_are_asked_about(opened, text, values):
    names = tuple("xy"[: len(values[0])])
    with pytest.raises(ValueError, match=rf"inside the numbers.*{len(names)} name\(s\) to --col"):
        by_flags(opened, text)
    np.testing.assert_array_equal(by_flags(opened, text, names, columns=names), values)
    if "," not in text.rpartition(".")[0]:
        found = by_flags(opened, text, decimal=",")
        np.testing.assert_array_equal(found, np.array(values)[:, :1])


@pytest.mark.parametrize(
    ("text", "states"),
    [("1,5\n-0,5\n", "12"), ("1,50\n2,05\n", "12"), ("1,5,2,3\n", "12"), ("0,1,05,2,25\n", "234")],
)
def test_decimal_commas_are_not_taken_for_more_columns(opened, text, states):
    with pytest.raises(ValueError, match=r"inside the numbers.*pass --decimal '\.'"):
        by_flags(opened, text, states)
    assert by_flags(opened, text, states, decimal=".").shape[1] == len(states)


@pytest.mark.parametrize(
    ("text", "states", "values"),
    [
        ("0,5\n1,7\n", "12", [[0, 5], [1, 7]]),
        ("0,5\n1,7\n", "2", [[5], [7]]),
        ("5,0,1\n7,1,0\n", "1", [[5], [7]]),
        ("5, 1\n7, 0\n", "1", [[5], [7]]),
        ("5,-1\n7,1\n", "1", [[5], [7]]),
        ("0.5,1\n1.25,0\n", "1", [[0.5], [1.25]]),
        ('"0,5"\n"1,25"\n', "1", [[0.5], [1.25]]),
        ("0,5;1,5\n1,25;2\n", "1", [[0.5], [1.25]]),
        ("x\n0,5\n1\n1,25\n", "x", [[0.5], [1], [1.25]]),
        ("a,b\n0,5\n1,25\n", "1", [[0], [1]]),
    ],
)
def test_commas_with_one_reading_need_no_flag(opened, text, states, values):
    assert by_flags(opened, text, states).tolist() == values


@pytest.mark.parametrize("above", ["", "x\n"])
def test_a_first_row_is_not_skipped_as_a_header_or_as_units(opened, above):
    assert by_flags(opened, above + "\uff10\uff0e\uff15\n2.5\n").tolist() == [[0.5], [2.5]]
    for cell in ("inf", "-Infinity", "#DIV/0!", "#VALUE!"):
        with pytest.raises(ValueError, match="not a finite number"):
            by_flags(opened, f"{above}{cell}\n2.5\n3.5\n")


def test_empty_row_or_missed_measurement(opened):
    text = "x0,x1\n,\n1,2\n\n,\n3,4\n,\n"
    with pytest.raises(ValueError, match=r"row 5 is empty.*--empty-rows"):
        opened(text, actions=())
    assert opened(text, actions=(), empty_rows="skip").rows == 2
    assert column(opened(text, actions=(), empty_rows="missed"), "numbers").tolist() == [3, 5, 6]
    timed = opened("t,x0\n0,1\n,\n1,\n2,5\n", states=("x0",), actions=())
    assert (timed.rows, timed.missed) == (3, 1)


@pytest.mark.parametrize("text", ["oops", "inf", "1e999", "1_0", "1.2.3", "=1+1", "2²", "-"])
def test_bad_cell_is_reported_by_row_and_column(opened, text):
    with pytest.raises(ValueError, match=r"log\.csv: row 7, column 'x1': .* not a finite number"):
        opened("Title\n\n" + CLEAN.replace("b,3,4", f"b,3,{text}"))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("x0,x1,u0\n", {}, "no row has a whole state"),
        ("1,2,3\n4,5,6\n", {}, "no header above row 1.*--columns"),
        ("Title\n" + CLEAN.replace("x1", "y"), {}, "no column 'x1' among .*'y'.*--states"),
        (CLEAN, {"episode": "run"}, "no column 'run'"),
        (CLEAN, {"states": ("x0", "X0")}, "asked for twice"),
        ("x0,x1,u0,x1\n1,2,3,4\n", {}, "columns 2 and 4 are both called 'x1'"),
        (CLEAN.replace(".", ","), {}, "row 2 has more cells.*decimal commas"),
        (SEMICOLONS.replace("3;4", "3.125;4"), {}, "row 5, column 'x0'.*decimal mark is a comma"),
        (CLEAN.replace("b,3,4,-1", "b,3"), {}, "row 5 has only 2 of"),
        (CLEAN + "Total,1259,8.75,\n", {}, "row 7 is marked 'Total'"),
        (CLEAN.replace("b,3", '"b,3'), {}, "row 5 .*quotation mark"),
        (b"\x7fELF\x02\x01\x01\0abcdefghijklmnopqrstuvwxyz" * 9, {}, "neither text nor"),
        ("x0,x1,u0\n1,2,3\nx0,x1,u0\n1,2,3\n", {}, "row 3 repeats the header"),
        (CLEAN, {"encoding": "rot13"}, "--encoding"),
        (CLEAN, {"decimal": ";"}, "--decimal must be"),
        (CLEAN, {"resolution": [1, 2, 3]}, "--resolution must be"),
        (b"PK\x03\x04 cut off", {}, "damaged or cut off"),
        ({"x0": [1.0], "u0": [1.0]}, {}, "no column 'x1'"),
        ({"states": STATES.T, "actions": ACTIONS}, {}, r"states \(2, 5\).*a row for each step"),
        ({"x": [["1", "2"]], "u0": [1]}, {}, "'x0': it has the type <U1; store real numbers"),
        ({"x": np.ones((4, 2)), "u0": [1.0]}, {}, "'u0' has 1 rows, but 'x0' has 4"),
        ({"x": [[1, 2], [3, np.inf]], "u0": [1, 1]}, {}, "row 1, column 'x1': 'inf'"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_bad_log_names_the_cause(opened, content, options, message):
    with pytest.raises(ValueError, match=message):
        opened(content, **options)


def test_empty_action_is_a_gap_also_at_the_end_of_a_block(opened):
    log = opened("x0,x1,u0\n" + "1,2,3\n" * (BLOCK_ROWS - 1) + "1,2,\n1,2,3\n")
    assert np.flatnonzero(~column(log, "linked")).tolist() == [0, BLOCK_ROWS]
    assert any(f"the first after row {BLOCK_ROWS + 1}" in note for note in log.notes)


def test_coordinates_that_were_measured_are_kept(opened):
    log = opened(CLEAN.replace("a,,,", "a,7,,"))
    np.testing.assert_array_equal(column(log, "states")[1], [7, NAN])
    assert log.missed == 1


@pytest.mark.parametrize(
    "arrays",
    [
        {"X0": STATES[:, 0], "x1": STATES[:, 1:], "u0": ACTIONS[:, 0], "Episode": EPISODES},
        {"x": STATES.astype(">f8"), "u": ACTIONS, "episode": EPISODES.astype("S"), "seed": 3},
        {"states": STATES, "actions": ACTIONS, "episodes": EPISODES, "frames": np.ones((5, 4, 4))},
        {"log": np.rec.fromarrays([EPISODES, *STATES.T, *ACTIONS.T], names="episode,x0,x1,u0")},
        {"run/x": STATES, "run/u": ACTIONS, "run/episode": EPISODES, "__MACOSX/x": STATES},
        {
            "states": np.asfortranarray(STATES),
            "actions": ACTIONS[:-1],
            "episode": [0.0] * 3 + [1] * 2,
        },
    ],
)
def test_archives_read_like_a_clean_log(opened, arrays):
    assert_reads_as_clean(opened(arrays))


class Trap:
    def __reduce__(self):
        return pytest.fail, ("the archive was unpickled",)


def test_archives_are_never_unpickled(opened):
    with pytest.raises(ValueError, match=r"'u0' has the type object.*never unpickled"):
        opened({"x": [[1, 2]], "u0": np.array([Trap()])})
    with pytest.raises(ValueError, match="never unpickled"):
        opened({"log": np.rec.fromarrays([[1], [2], [3], [Trap()]], names="x0,x1,u0,info")})
    assert opened({"x": [[1, 2]], "u0": [1], "info": np.array([Trap()])}).rows == 1


def test_engine_draws_no_progress_bar_among_the_results():
    setting = "current_setting('enable_progress_bar')::DOUBLE"
    assert engine.streaming(16).sql(f"SELECT {setting}").fetchall() == [(0,)]
    records = Spool((1, 0, 0), [Records.blank((1, 0, 0))])
    assert (
        engine.query(f"SELECT * REPLACE ({setting} AS x0) FROM records", records).sample().state
        == 0
    )


def test_workbook_is_recognised(tmp_path):
    with zipfile.ZipFile(tmp_path / "log.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    with pytest.raises(ValueError, match="save the sheet as CSV"):
        Log(tmp_path / "log.xlsx", Layout(("x0",)))


@pytest.mark.parametrize("suffix", ["csv", "npz"])
def test_long_logs_stream_in_flat_memory(tmp_path, suffix):
    def peak(blocks):
        values, path = np.arange(blocks * BLOCK_ROWS) / 7, tmp_path / f"log.{suffix}"
        if suffix == "npz":
            np.savez(path, x0=values)
        else:
            np.savetxt(path, values, header="x0")
        tracemalloc.start()
        total = sum(rows.states.sum() for rows in Log(path, Layout(("x0",))))
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert total == pytest.approx(values.sum())
        return used

    assert peak(8) <= 1.2 * peak(4)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("spelling", ["{:.1f}", "{:.4f}", "{:.3g}", "{:.6e}", "{!s}", "{:.15g}"])
def test_inferred_rounding_covers_the_true_error(opened, spelling, kind):
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((300, 2)) * 10.0 ** rng.integers(-2, 3, (300, 2))
    lines = [",".join(map(spelling.format, row)) for row in truth.astype(kind)]
    log = opened("\n".join(["x0,x1", *lines]), actions=())
    errors, limits = np.abs(column(log, "states") - truth), column(log, "state_errors")
    assert (errors <= limits + 1e-14 * np.abs(truth)).all()
    assert limits.max() <= 20 * errors.max()


@pytest.mark.parametrize(("spelling", "error"), [("{:.2f}", 0.005), ("{:.2g}", 0.05)])
def test_saturated_column_keeps_its_number_of_decimals(opened, spelling, error):
    values = np.random.default_rng(0).standard_normal(300).clip(-1, 1)
    log = opened("\n".join(["x0", *map(spelling.format, values)]), ("x0",), ())
    assert column(log, "state_errors").max() == pytest.approx(error, rel=1e-3)


def test_round_numbers_in_a_short_log_and_round_actions_are_exact(opened):
    assert column(opened("x0,x1,u0\n0.1,1,0.3\n0.2,2,0.7\n"), "state_errors").max() < 1e-6
    lines = [f"{k / 7},{k / 9},{k % 3 / 4}" for k in range(50)]
    assert not opened("\n".join(["x0,x1,u0", *lines])).actions_rounded


def test_resolution_replaces_the_inferred_rounding(opened):
    assert "--resolution 0" in opened(CLEAN).notes[0]
    assert not column(opened(CLEAN, resolution=[0]), "state_errors").any()
    assert (column(opened(CLEAN, resolution=[1, 4]), "state_errors") == [0.5, 2]).all()
