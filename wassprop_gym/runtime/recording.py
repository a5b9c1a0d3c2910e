"""Record states and actions as a log for `wassprop replay` and `wassprop fit-noise`."""

import os
import warnings
import weakref
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np
from numpy.typing import ArrayLike

from wassprop_gym._base.checks import as_count
from wassprop_gym.dynamics.system import System


class Recorder:
    """Write a CSV log with the columns `episode, x0, ..., u0, ...`.

    A row is a state and the action applied in it, so an episode's last row has no action. A missed
    measurement has empty state cells. Numbers are written with all their digits: they read back bit
    for bit, and a float32 state is still recognised as one.

    Every call hands its text to the operating system at once, so a process that is killed loses
    nothing. The file is created by the first `start`. If the name is taken, as it is for a copy of
    a recorder that has begun, the log goes to `NAME-2.csv`, `NAME-3.csv`, ... with a warning.
    `path` is the file in use.
    """

    def __init__(self, path: str | os.PathLike[str], state_dim: int, action_dim: int) -> None:
        self.path = self._wanted = _as_log_path(path)
        self._state_dim = as_count(state_dim, "state_dim")
        self._action_dim = as_count(action_dim, "action_dim", 0)
        self._episode = -1
        self._last_state: str | None = None  # the cells of the row that waits for its action
        self._file: BinaryIO | None = None
        self._owner: int | None = None  # the process that created the file

    def start(self, state: ArrayLike | None) -> None:
        """Begin an episode in `state`; `None` is a missed measurement."""
        cells = _cells(state, self._state_dim, "state")
        self._write_row(_cells(None, self._action_dim, "action"), self._episode + 1, cells)

    def step(self, action: ArrayLike | None, state: ArrayLike | None) -> None:
        """Record the action applied in the last state, and the state that followed."""
        if self._last_state is None:
            raise ValueError("the recorder has no episode; call start(state) before step")
        applied = _cells(action, self._action_dim, "action") if self._action_dim else ""
        self._write_row(applied, self._episode, _cells(state, self._state_dim, "state"))

    def close(self) -> None:
        """End the episode and release the file. A later `start` continues the same log."""
        if self._file is not None and self._owner == os.getpid():
            self._write("," * self._action_dim + "\n")
            self._file.close()
        self._file, self._last_state = None, None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "path": self._wanted, "_file": None, "_owner": None}

    def _write_row(self, action: str, episode: int, state: str) -> None:
        """Finish the open row with `action`, and open the next one."""
        if self._owner != os.getpid():
            self._create()
        elif self._file is None:
            self._adopt(self.path.open("ab", buffering=0))
        ending = "" if self._last_state is None else f"{action}\n"
        self._write(f"{ending}{episode}{state}")
        self._episode, self._last_state = episode, state

    def _create(self) -> None:
        wanted = self._wanted
        wanted.parent.mkdir(parents=True, exist_ok=True)
        for number in count(1):
            self.path = wanted if number == 1 else wanted.with_stem(f"{wanted.stem}-{number}")
            try:
                self._adopt(self.path.open("xb", buffering=0))
            except FileExistsError:
                continue
            break
        self._owner = os.getpid()
        names = [f"x{i}" for i in range(self._state_dim)]
        names += [f"u{i}" for i in range(self._action_dim)]
        inherited = "" if self._last_state is None else f"{self._episode}{self._last_state}"
        self._write(f"episode,{','.join(names)}\n{inherited}")
        if self.path != wanted:
            warnings.warn(f"{wanted} exists and is kept; recording to {self.path}", stacklevel=4)

    def _adopt(self, file: BinaryIO) -> None:
        self._file = file
        weakref.finalize(self, file.close)

    def _write(self, text: str) -> None:
        assert self._file is not None
        data = text.encode("ascii")
        while data:
            data = data[self._file.write(data) :]


def open_recorders(path: str | os.PathLike[str], system: System, count: int) -> list[Recorder]:
    """Return a recorder per environment. Several write `NAME-env0.csv`, `NAME-env1.csv`, ..."""
    file = _as_log_path(path)
    paths = [file.with_stem(f"{file.stem}-env{env}") if count > 1 else file for env in range(count)]
    return [Recorder(each, system.reading_dim, system.action_dim) for each in paths]


def _as_log_path(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"record must be a file name such as 'run.csv', got {path!r:.80}")
    file = Path(path).expanduser().absolute()
    if file.is_dir():
        raise ValueError(f"record must name a file, but {file} is a folder; add a name: 'run.csv'")
    if file.suffix.lower() == ".npz":
        raise ValueError(
            "record cannot write NPZ, because an archive that is cut short by a crash is "
            f"unreadable; record to {file.with_suffix('.csv').name!r}, which is just as exact"
        )
    return file


def _cells(values: Any, size: int, name: str) -> str:
    """Spell a vector as cells, each with the comma before it."""
    if values is None:
        return "," * size
    if hasattr(values, "detach"):
        values = values.detach().cpu().double().numpy()
    numbers = np.asarray(values, dtype=np.float64).ravel().tolist()
    if len(numbers) != size:
        raise ValueError(f"{name} must have {size} entries to be recorded, got {len(numbers)}")
    return "," + ",".join(map(repr, numbers))
