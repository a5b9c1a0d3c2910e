"""Several files or a folder make one log, as its episodes or as its topics."""

import shutil

import numpy as np
import pytest

from tests.cart_logs import NAMES, read, simulate, table, write_parquet

RUN = simulate(episodes=12, length=20)
ONE = simulate(episodes=1, length=200)


def write(folder, files):
    for name, columns in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(table(columns))
    return [folder / name for name in files]


def episode(number, names="pva", **more):
    columns = {name: RUN.columns[name][RUN.episode == number] for name in names}
    return {"time": 0.1 * np.arange(20), **columns, **more}


def test_files_are_episodes_in_the_order_of_their_numbers(tmp_path):
    files = {f"run{k}.csv": episode(k, "pva"[:: -1 if k % 2 else 1]) for k in range(12)}
    paths = write(folder := tmp_path / "logs", files)
    write_parquet(paths[3], episode(3, episode=np.zeros(20, int)))
    (folder / "notes.txt").write_text("dry floor")
    (folder / "run0-bounds.csv").write_text("episode,step\n0,0\n")
    for log in (
        folder,
        paths,
        [*paths, paths[0]],
        shutil.make_archive(tmp_path / "a", "zip", folder),
    ):
        log, steps = read(log, **NAMES)
        np.testing.assert_array_equal(steps, RUN.steps())
    assert next(iter(log)).episodes[::20][2:5] == ["run2", "run3:0", "run4"]
    assert any("not used: notes.txt" in note for note in log.notes)


@pytest.mark.parametrize("names", ["pv", "pa", ""])
@pytest.mark.parametrize("order", [1, -1])
def test_file_that_lacks_a_column_is_named(tmp_path, names, order):
    paths = write(tmp_path, {"a.csv": episode(0), "b.csv": episode(1, names)})
    with pytest.raises(ValueError, match="'b' has other columns than 'a'"):
        read(paths[::order], **NAMES)


def test_files_are_topics(tmp_path):
    time, (p, v, a) = ONE.time, ONE.columns.values()
    topics = {"motor": {"t": time + 0.002, "x": a}, "cart": {"t": time, "x": p, "v": v}}
    write(tmp_path, {f"log_7_{name}_0.csv": columns for name, columns in topics.items()})
    np.testing.assert_array_equal(
        read(tmp_path, states="cart.x,v", actions="motor.x")[1], ONE.steps()
    )
    write(
        tmp_path,
        {"log_7_goal_0.csv": {"t": time, "v": v}, "log_7_motor_0.csv": {"t": time, "a": a}},
    )
    with pytest.raises(ValueError, match=r"'v' stands in 2 of .*as in cart\.v"):
        read(tmp_path, states="v", actions="a")


def test_each_folder_of_topics_is_an_episode(tmp_path):
    for k in range(12):
        write(tmp_path / f"run{k}", {"state.csv": episode(k, "pv"), "cmd.csv": episode(k, "a")})
    np.testing.assert_array_equal(read(tmp_path, **NAMES)[1], RUN.steps())


def test_topics_whose_clocks_restart(tmp_path):
    p, v, a = RUN.columns.values()
    write(
        tmp_path,
        {"s.csv": {"t": 0.1 * RUN.step, "p": p, "v": v}, "u.csv": {"t": 0.1 * RUN.step, "a": a}},
    )
    np.testing.assert_array_equal(read(tmp_path, **NAMES)[1], RUN.steps())


@pytest.mark.parametrize("clock", [{"time": 1e3 + ONE.time}, {"time": ONE.time % 10}, {}])
def test_topics_on_different_clocks_are_refused(tmp_path, clock):
    p, v, a = ONE.columns.values()
    write(tmp_path, {"s.csv": {"time": ONE.time, "p": p, "v": v}, "u.csv": clock | {"a": a}})
    with pytest.raises(ValueError, match="cannot be joined"):
        read(tmp_path, **NAMES)


def test_matrices_in_files_of_their_own(tmp_path):
    np.save(tmp_path / "states.npy", ONE.states)
    np.save(tmp_path / "actions.npy", ONE.actions[:-1])
    np.testing.assert_array_equal(read(tmp_path)[1], ONE.steps())
    np.save(tmp_path / "actions.npy", ONE.actions[:-5])
    with pytest.raises(ValueError, match="cannot be joined"):
        read(tmp_path)
