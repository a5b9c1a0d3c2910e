"""One run of a cart, and the ways in which recorders and data sets would store it."""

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
    log = LogOptions(**flags).open(Path(path))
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


def write_minari(folder, run, nested=False):
    """Return the folder of a data set that Minari itself wrote."""
    from gymnasium import spaces
    from minari.data_collector import EpisodeBuffer
    from minari.dataset.minari_storage import MinariStorage

    seen, acts = (spaces.Box(-np.inf, np.inf, (n,), np.float64) for n in (2, 1))
    seen = spaces.Dict(observation=seen, desired_goal=seen) if nested else seen
    folder.mkdir(exist_ok=True)
    storage = MinariStorage.new(folder / "data", seen, acts, data_format="hdf5")
    for number in np.unique(run.episode).tolist():
        states, actions = run.states[run.episode == number], run.actions[run.episode == number][:-1]
        ends = np.arange(len(actions)) == len(actions) - 1
        observations = {"observation": states, "desired_goal": 0 * states} if nested else states
        steps = {"rewards": 1.0 * ends, "terminations": ends & False, "truncations": ends}
        storage.update_episodes([EpisodeBuffer(number, None, None, observations, actions, **steps)])
    return folder


def write_bag(path, run, latency=0.003, **options):
    """Write stamped states that arrive late, bare commands, and chatter, with mcap_ros2."""
    from mcap_ros2.writer import Writer

    fields = "std_msgs/Header header\nint32 episode\nfloat64 p\nfloat64 v"
    with open(path, "wb") as stream, Writer(stream, **options) as writer:
        state = writer.register_msgdef("cart/msg/State", fields + HEADER)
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
