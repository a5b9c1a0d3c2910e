"""Bags: entries are followed by their names, and topics are put on one clock."""

import numpy as np
import pytest
from mcap.writer import Writer
from rosbags import typesys

from tests.cart_logs import (
    ARRAY,
    cart_messages,
    command,
    joints,
    read,
    simulate,
    stamped,
    write_parquet,
    write_ros,
)

RUN = simulate(episodes=1, length=300)
BAG = {"states": "p,v", "actions": "/cmd"}


def assert_reads(path, run=RUN, **flags):
    log, steps = read(path, **flags)
    np.testing.assert_array_equal(steps, run.steps())
    assert log.gaps == 0


def with_commands(states):
    for at, ((slide, lift), action) in enumerate(zip(RUN.states, RUN.actions, strict=True)):
        yield from states(at, 100 + 0.1 * at, slide, lift)
        yield 100.003 + 0.1 * at, "/cmd", ARRAY, command(action)


def restarted(at, time, slide, lift):
    yield joints(time, slide=slide, lift=lift) if at < 150 else joints(time, lift=lift, slide=slide)


def three_publishers(at, time, slide, lift):
    yield joints(time - 0.03, finger=9)
    yield joints(time, slide=slide)
    yield joints(time + 0.001, lift=lift)


@pytest.mark.parametrize("storage", ["ros1", "SQLITE3", "MCAP"])
def test_joints_are_followed_by_their_names(tmp_path, storage):
    path = write_ros(tmp_path / "bag", with_commands(restarted), storage)
    for states in ("/joint_states.position", "position[0],position[1]", "slide,position[lift]"):
        assert_reads(path, states=states, actions="/cmd")


def test_joints_of_several_publishers(tmp_path):
    path = write_ros(tmp_path / "bag", with_commands(three_publishers), "MCAP")
    assert_reads(path, states="slide,lift", actions="/cmd")
    with pytest.raises(ValueError, match=r"position\.finger' or '/joint_states\.position\.slide"):
        read(path, states="position[0]")


def test_entries_that_lack_their_names_are_refused(tmp_path):
    def states(at, time, slide, lift):
        *head, fields = joints(time, slide=slide, lift=lift)
        yield *head, fields | {"name": ["lift"]} if at == 7 else fields

    with pytest.raises(ValueError, match="row 14: the entries of /joint_states.position lack"):
        read(write_ros(tmp_path / "bag", with_commands(states), "MCAP"), states="slide,lift")


def test_transforms_are_followed_by_their_frames(tmp_path):
    def states(at, time, slide, lift):
        def frame(name, x, y):
            moved = {"translation": {"x": x, "y": y}, "rotation": {}}
            return stamped(time, child_frame_id=name, transform=moved)

        frames = [frame("cart", slide, lift), frame("camera", 9, 9)]
        yield time, "/tf", "tf/msg/Tree", {"transforms": frames[:: -1 if at % 3 else 1]}

    names = "cart.transform.translation.x,cart.transform.translation.y"
    assert_reads(
        write_ros(tmp_path / "b", with_commands(states), "ros1"), states=names, actions="/cmd"
    )


def test_named_lists_in_parquet_and_in_arrays(tmp_path):
    rows = [
        joints for at, state in enumerate(RUN.states) for *_, joints in restarted(at, 0, *state)
    ]
    columns = {key: [list(row[key]) for row in rows] for key in ("name", "position")}
    write_parquet(tmp_path / "log", columns | {"a": RUN.actions[:, 0]})
    assert_reads(tmp_path / "log", states="position", actions="a")
    files = [tmp_path / "a.npz", tmp_path / "b.npz"]
    for path, order in zip(files, (1, -1), strict=True):
        np.savez(
            path, qpos=RUN.states[:, ::order], u=RUN.actions, joint_names=["slide", "lift"][::order]
        )
    np.testing.assert_array_equal(read(files, states="qpos")[1], np.vstack([RUN.steps()] * 2))


def test_list_that_is_empty_at_first(tmp_path):
    messages = [joints(99.9), (99.91, "/cmd", ARRAY, command([])), *with_commands(restarted)]
    assert_reads(write_ros(tmp_path / "bag", messages, "MCAP"), states="position", actions="/cmd")


@pytest.mark.parametrize("start", [0.0, 1.7e9])
@pytest.mark.parametrize("first_stamp", [0.0, 0.1, 500.0])
@pytest.mark.parametrize("slower", [1, 1.05, 2])
def test_commands_follow_a_simulator_that_slows(tmp_path, start, first_stamp, slower):
    recorded = start + RUN.time + (slower - 1) * np.maximum(RUN.time - 18, 0)
    messages = cart_messages(RUN, recorded, first_stamp + RUN.time)
    assert_reads(write_ros(tmp_path / "bag", messages, "MCAP"), **BAG)


@pytest.mark.parametrize("clock", [500.0, 1.7e9])
def test_first_stamp_that_was_never_set(tmp_path, clock):
    messages = cart_messages(RUN, stamps=(clock + RUN.time) * (RUN.step > 0))
    assert_reads(write_ros(tmp_path / "bag", messages, "MCAP"), **BAG)


def test_simulator_that_resets_its_clock(tmp_path):
    run = simulate()
    messages = cart_messages(run, 1.7e9 + 2 * run.time + run.episode, 0.1 * run.step)
    assert_reads(write_ros(tmp_path / "bag", messages, "MCAP"), run, episode="none", **BAG)


@pytest.mark.parametrize(
    ("storage", "mode"), [("SQLITE3", "FILE"), ("SQLITE3", "MESSAGE"), ("MCAP", "STORAGE")]
)
def test_compressed_bags(tmp_path, storage, mode):
    assert_reads(write_ros(tmp_path / "bag", cart_messages(RUN), storage, mode), **BAG)


def test_bag_in_several_files_is_one_recording(tmp_path):
    messages, folder = list(cart_messages(RUN)), tmp_path / "a"
    write_ros(folder, messages[:301], "SQLITE3")
    second = (write_ros(tmp_path / "b", messages[301:], "SQLITE3") / "b.db3").rename(
        folder / "b.db3"
    )
    listing = (folder / "metadata.yaml").read_text().replace("  - a.db3", "  - a.db3\n  - b.db3")
    (folder / "metadata.yaml").write_text(listing)
    assert_reads(folder, **BAG)
    second.write_bytes(second.read_bytes()[:-5])
    with pytest.raises(ValueError, match="cut off"):
        read(folder, **BAG)
    second.unlink()
    with pytest.raises(FileNotFoundError, match=r"b\.db3"):
        read(folder, **BAG)


def write_typed(path, name, encoding, definition):
    """Write states of two float64 fields under any schema."""
    with open(path, "wb") as stream:
        writer = Writer(stream)
        writer.start("ros2")
        channel = writer.register_channel(
            "/s", "cdr", writer.register_schema(name, encoding, definition.encode())
        )
        for at, state in enumerate(RUN.states):
            writer.add_message(channel, at * 10**8, b"\0\1\0\0" + state.astype("<f8").tobytes(), 0)
        writer.finish()
    return path


def test_idl_schema(tmp_path):
    parts = {
        "cart/msg/State": '#include "cart/msg/Pair.idl"\n'
        "module cart { module msg { struct State { cart::msg::Pair pair; }; }; };",
        "cart/msg/Pair": "module cart { module msg { struct Pair { double p; double v; }; }; };",
    }
    idl = "".join(f"{'=' * 80}\nIDL: {name}\n{text}\n" for name, text in parts.items())
    steps = read(write_typed(tmp_path / "log", "cart/msg/State", "ros2idl", idl), states="p,v")[1]
    np.testing.assert_array_equal(steps, RUN.steps()[:, [0, 1, 3, 4]])


def test_name_of_a_type_is_never_compiled(tmp_path, monkeypatch):
    monkeypatch.setattr(typesys.store.Typestore, "register", lambda *_: pytest.fail("compiled"))
    path = write_typed(
        tmp_path / "log", "cart/msg/State(print())", "ros2msg", "float64 p\nfloat64 v"
    )
    with pytest.raises(ValueError, match="not readable.*a name that is not one"):
        read(path, states="p,v")
