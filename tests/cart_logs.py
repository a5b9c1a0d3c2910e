"""One run of a cart, and the ways in which recorders and data sets would store it."""

import struct
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from wassprop_gym.cli.log_options import LogOptions
from wassprop_gym.logs.transitions import read_steps

SCENARIO = """\
state_names = ["p", "v"]
action_names = ["a"]

[dynamics]
kind = "linear"
A = [[1.0, 0.1], [0.0, 0.9]]
B = [[0.0], [0.1]]

[noise]
mean = [0, 0]
covariance = 1e-4
radius = 0.001

[monitor]
horizon = 3

[stay_in]
low = [-3]
high = [3]
dims = [0]
"""
NAMES = {"states": "p,v", "actions": "a"}
JOINTS, ARRAY = "sensor_msgs/msg/JointState", "std_msgs/msg/Float64MultiArray"
STATE = "std_msgs/Header header\nint32 episode\nfloat64 p\nfloat64 v"
HEADER = """
================================================================================
MSG: std_msgs/Header
builtin_interfaces/Time stamp
string frame_id
"""


class Run(NamedTuple):
    """A row for each step. Each action lasts `hold` steps."""

    episode: np.ndarray
    step: np.ndarray
    states: np.ndarray
    actions: np.ndarray

    @property
    def last(self):
        return np.r_[self.step[1:] == 0, True]

    @property
    def time(self):
        return 0.1 * np.arange(len(self.step))

    @property
    def columns(self):
        return {"p": self.states[:, 0], "v": self.states[:, 1], "a": self.actions[:, 0]}

    def steps(self, known=True):
        """Return `[x, u, x']` for the steps from the rows that are `known`."""
        at = np.flatnonzero(~self.last & known)
        return np.hstack([self.states[at], self.actions[at], self.states[at + 1]])


def simulate(episodes=4, length=60, hold=1):
    rng = np.random.default_rng(0)
    states, actions = np.zeros((length, episodes, 2)), np.zeros((length, episodes, 1))
    state = rng.uniform(-0.5, 0.5, (episodes, 2))
    for step in range(length):
        if step % hold == 0:
            action = rng.uniform(-1, 1, (episodes, 1)) - 0.5 * state[:, :1]
        states[step], actions[step] = state, action
        state = state @ [[1, 0], [0.1, 0.9]] + action * [0, 0.1] + rng.normal(0, 0.01, state.shape)
    episode, step = np.divmod(np.arange(episodes * length), length)
    return Run(episode, step, *(np.concatenate(x.swapaxes(0, 1)) for x in (states, actions)))


def table(columns, order=slice(None), delimiter=","):
    """Spell columns as CSV, with the rows in `order`. NaN is an empty cell."""
    cells = [np.asarray(column)[order].tolist() for column in columns.values()]
    rows = [columns, *zip(*cells, strict=True)]
    return "".join(delimiter.join("" if c != c else str(c) for c in row) + "\n" for row in rows)


def merged(*topics):
    """Join topics, each a dict of columns with `time`, into rows sorted by that time."""
    names = dict.fromkeys(name for topic in topics for name in topic)
    columns = {
        name: np.concatenate([each.get(name, np.nan * each["time"]) for each in topics])
        for name in names
    }
    return table(columns, np.argsort(columns["time"], kind="stable"))


def read(path, text=None, **flags):
    """Return the log and its steps `[x, u, x']`."""
    if text is not None:
        Path(path).write_text(text, encoding="utf-8")
    log = LogOptions(**flags).open(path if isinstance(path, list) else Path(path))
    return log, np.hstack(read_steps(log)[:3])


def write_parquet(path, columns, **options):
    import pyarrow as pa
    import pyarrow.parquet as pq

    pq.write_table(pa.table(columns), path, **options)


def write_hdf5(path, arrays, **options):
    import h5py

    with h5py.File(path, "w", **options) as file:
        for name, array in arrays.items():
            file[name] = array


def write_minari(folder, run, nested=False, kind="hdf5"):
    """Return the folder of a data set that Minari itself wrote."""
    from gymnasium import spaces
    from minari.data_collector import EpisodeBuffer
    from minari.dataset.minari_storage import MinariStorage

    seen, acts = (spaces.Box(-np.inf, np.inf, (n,), np.float64) for n in (2, 1))
    seen = spaces.Dict(observation=seen, desired_goal=seen) if nested else seen
    folder.mkdir(exist_ok=True)
    storage = MinariStorage.new(folder / "data", seen, acts, data_format=kind)
    for number in np.unique(run.episode).tolist():
        states, actions = run.states[run.episode == number], run.actions[run.episode == number][:-1]
        ends = np.arange(len(actions)) == len(actions) - 1
        observations = {"observation": states, "desired_goal": 0 * states} if nested else states
        steps = {"rewards": 1.0 * ends, "terminations": ends & False, "truncations": ends}
        storage.update_episodes([EpisodeBuffer(number, None, None, observations, actions, **steps)])
    return folder


def write_ulog(path, run):
    """pyulog writes only what it has read, so this follows PX4's description of the format."""

    def message(kind, data):
        return struct.pack("<Hc", len(data), kind) + data

    parts = [b"ULog\x01\x12\x35\x01" + bytes(8)]
    for name, fields in (
        ("cart", "double p;double v;int32_t episode"),
        ("motor", "double[1] control"),
    ):
        parts.append(message(b"F", f"{name}:uint64_t timestamp;{fields};".encode()))
    parts += [message(b"A", b"\0\0\0cart"), message(b"A", b"\0\1\0motor")]
    for at, (episode, _, state, action) in enumerate(zip(*run, strict=True)):
        parts.append(message(b"D", struct.pack("<HQddi", 0, at * 10**5, *state, episode)))
        parts.append(message(b"D", struct.pack("<HQd", 1, at * 10**5 + 300, *action)))
    path.write_bytes(b"".join(parts))


def stamped(seconds, **fields):
    sec, nanosec = divmod(round(seconds * 1e9), 10**9)
    return {"header": {"stamp": {"sec": sec, "nanosec": nanosec}, "frame_id": ""}, **fields}


def command(action):
    return {"layout": {"dim": [], "data_offset": 0}, "data": np.array(action, float)}


def joints(time, **positions):
    fields = {
        "position": np.array([*positions.values()], float),
        "velocity": np.zeros(0),
        "effort": np.zeros(0),
    }
    return time, "/joint_states", JOINTS, stamped(time, name=list(positions), **fields)


def cart_messages(run, recorded=None, stamps=None):
    """Yield stamped states and bare commands, as `(time of recording, topic, type, fields)`."""
    recorded = 1.7e9 + run.time if recorded is None else recorded
    for at, (episode, _, (p, v), action) in enumerate(zip(*run, strict=True)):
        state = stamped((recorded if stamps is None else stamps)[at], episode=episode, p=p, v=v)
        yield recorded[at], "/cart/state", "cart/msg/State", state
        yield recorded[at] + 0.003, "/cmd", ARRAY, command(action)


def write_ros(path, messages, storage, compression=None):
    """Write a ROS 1 bag, or the folder of a ROS 2 bag, with rosbags."""
    from rosbags import rosbag1, rosbag2, typesys

    first = storage == "ros1"
    store = typesys.get_typestore(typesys.Stores["ROS1_NOETIC" if first else "LATEST"])
    store.register(typesys.get_types_from_msg(STATE, "cart/msg/State"))
    store.register(
        typesys.get_types_from_msg("geometry_msgs/TransformStamped[] transforms", "tf/msg/Tree")
    )
    if first:
        writer, options = (
            rosbag1.Writer(path),
            [rosbag1.Writer.CompressionFormat[compression or "BZ2"]],
        )
    else:
        writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[storage])
        options = [rosbag2.CompressionMode[compression or "NONE"], rosbag2.CompressionFormat.ZSTD]
    if compression:
        writer.set_compression(*options)

    def built(kind, fields):
        def value(name, node, detail):
            if node.name == "NAME":
                return built(detail, fields[name])
            nested = node.name == "SEQUENCE" and detail[0][0].name == "NAME"
            return (
                [built(detail[0][1], each) for each in fields[name]]
                if nested
                else fields.get(name, 0)
            )

        return store.types[kind](*(value(name, *spec) for name, spec in store.fielddefs[kind][1]))

    connections, serialize = {}, store.serialize_ros1 if first else store.serialize_cdr
    with writer:
        for time, topic, kind, fields in messages:
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=store)
            writer.write(
                connections[topic], round(time * 1e9), serialize(built(kind, fields), kind)
            )
    return path


def write_bag(path, run, latency=0.003, **options):
    """Write stamped states that arrive late, bare commands, and chatter, with mcap_ros2."""
    from mcap_ros2.writer import Writer

    with open(path, "wb") as stream, Writer(stream, **options) as writer:
        state = writer.register_msgdef("cart/msg/State", STATE + HEADER)
        command = writer.register_msgdef("cart/msg/Command", "float64[] data")
        text = writer.register_msgdef("std_msgs/msg/String", "string data")
        for at, ((p, v), action) in enumerate(zip(run.states, run.actions, strict=True)):
            now = 1_700_000_000 * 10**9 + at * 10**8
            header = {"stamp": SimpleNamespace(sec=now // 10**9, nanosec=now % 10**9)}
            message = {"header": header, "episode": int(run.episode[at]), "p": p, "v": v}
            writer.write_message("/cart/state", state, message, now + at % 7 * 10**7)
            writer.write_message("/cmd", command, {"data": list(action)}, now + int(latency * 1e9))
            if at % 50 == 0:
                writer.write_message("/chatter", text, {"data": "hello"}, now)
