"""A recorded log reads back exactly, and nothing that was recorded is ever lost."""

import copy
import pickle

import numpy as np
import pytest

from wassprop_gym.logs.layout import Layout
from wassprop_gym.logs.log import Log
from wassprop_gym.runtime.recording import Recorder


def read(path, actions=("u0",)):
    log = Log(path, Layout(("x0", "x1"), actions))
    (rows,) = log
    return log, rows


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_log_reads_back_exactly_and_keeps_the_precision(tmp_path, kind):
    values = np.random.default_rng(0).standard_normal((30, 3)).astype(kind)
    with Recorder(tmp_path / "run.csv", 2, 1) as recorder:
        recorder.start(values[0, :2])
        for action, state in zip(values[:-1, 2:], values[1:, :2], strict=True):
            recorder.step(action, state)
    log, rows = read(recorder.path)
    np.testing.assert_array_equal(rows.states, values[:, :2])
    np.testing.assert_array_equal(rows.actions[:-1], values[:-1, 2:])
    assert log.float32 == (kind is np.float32)
    assert not log.notes


def test_rows_episodes_and_missed_measurements(tmp_path):
    recorder = Recorder(tmp_path / "new" / "run.csv", 2, 1)
    recorder.start([1, 2])
    recorder.step(0, None)
    recorder.step([1], [3, 4])
    recorder.start(None)
    recorder.close()
    recorder.close()
    recorder.start([5, 6])
    recorder.close()
    assert recorder.path.read_text().splitlines() == [
        "episode,x0,x1,u0",
        "0,1.0,2.0,0.0",
        "0,,,1.0",
        "0,3.0,4.0,",
        "1,,,",
        "2,5.0,6.0,",
    ]


def test_missed_measurement_without_actions_is_no_empty_row(tmp_path):
    with Recorder(tmp_path / "run.csv", 2, 0) as recorder:
        recorder.start([1, 2])
        recorder.step(None, None)
        recorder.step(0, [3, 4])
    assert read(recorder.path, ())[0].missed == 1


def test_everything_is_in_the_file_without_a_close(tmp_path):
    recorder = Recorder(tmp_path / "run.csv", 2, 1)
    recorder.start([1, 2])
    recorder.step([0.5], [3, 4])
    assert read(recorder.path)[1].states.tolist() == [[1, 2], [3, 4]]


def test_unused_recorder_touches_nothing(tmp_path):
    Recorder(tmp_path / "run.csv", 2, 1).close()
    assert not list(tmp_path.iterdir())


def test_existing_file_is_kept(tmp_path):
    (tmp_path / "run.csv").write_text("precious")
    with pytest.warns(UserWarning, match=r"recording to .*run-2\.csv"):
        Recorder(tmp_path / "run.csv", 2, 1).start([1, 2])
    assert (tmp_path / "run.csv").read_text() == "precious"
    assert read(tmp_path / "run-2.csv")[0].rows == 1


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
def test_copy_continues_in_a_file_of_its_own(tmp_path, clone):
    first = Recorder(tmp_path / "run.csv", 2, 1)
    first.start([1, 2])
    clone(first).close()
    second = clone(first)
    with pytest.warns(UserWarning, match="exists and is kept"):
        second.step(1, [5, 6])
    first.step(0, [3, 4])
    assert read(first.path)[1].states.tolist() == [[1, 2], [3, 4]]
    assert read(second.path)[1].states.tolist() == [[1, 2], [5, 6]]


def test_misuse_is_refused_and_leaves_the_log_whole(tmp_path):
    for path, message in [(tmp_path / "run.npz", r"record to 'run\.csv'"), (tmp_path, "folder")]:
        with pytest.raises(ValueError, match=message):
            Recorder(path, 2, 1)
    with pytest.raises(TypeError, match="record must be a file name"):
        Recorder(True, 2, 1)
    recorder = Recorder(tmp_path / "run.csv", 2, 1)
    with pytest.raises(ValueError, match="call start"):
        recorder.step(0, [1, 2])
    recorder.start([1, 2])
    with pytest.raises(ValueError, match="state must have 2 entries"):
        recorder.step(0, [1, 2, 3])
    recorder.step(1, [3, 4])
    assert read(recorder.path)[1].actions[0] == 1
