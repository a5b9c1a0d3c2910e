"""A log that has been checked from end to end, and can then be streamed."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._checks import Array, as_vector
from wassprop_gym.logs.archive import ArchiveLog
from wassprop_gym.logs.delimited import DelimitedLog
from wassprop_gym.logs.layout import Block, Layout
from wassprop_gym.logs.rounding import Digits

_ENOUGH_ROWS = 20  # below this, round numbers such as 0.5 are more likely exact than rounded


class Rows(NamedTuple):
    """Consecutive rows of a log, each a state and the action applied in it.

    `starts` marks the first row of an episode. A missed measurement is a row of NaN in `states`,
    and an episode's last action may be NaN. The errors bound the rounding of each cell.
    """

    numbers: NDArray[np.int64]
    episodes: list[str]
    starts: NDArray[np.bool_]
    states: Array
    actions: Array
    state_errors: Array
    action_errors: Array


class Log:
    """A CSV or NPZ log. Opening it reads every row once, so a bad cell is found before any work.

    `resolution` is the step to which states were rounded: one number, or one for each coordinate.
    By default it is inferred from their digits, and 0 takes all numbers as exact. `discrete`
    actions are always exact.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        layout: Layout,
        resolution: Sequence[float] | None = None,
        *,
        discrete: bool = False,
    ) -> None:
        self.path, self._dim = Path(path), len(layout.states)
        self._resolution = None if resolution is None else _as_resolution(resolution, self._dim)
        self.rows = self.episodes = self.missed = 0
        self._digits = Digits(self._dim + len(layout.actions))
        if self.path.exists() and not self.path.is_file():
            raise ValueError(f"{path} is a folder or a pipe; give the name of a CSV or NPZ file")
        with self._naming_errors():
            with self.path.open("rb") as stream:
                zipped = stream.read(4) in (b"PK\x03\x04", b"PK\x05\x06")
            self._source = (ArchiveLog if zipped else DelimitedLog)(self.path, layout)
            self._survey()
        self._rounded = self._choose_rounded(discrete)

    @property
    def float32(self) -> bool:
        """Whether the states are float32 numbers in full, with no other rounding."""
        inferred = self._resolution is None and not self._rounded[: self._dim].any()
        return bool(inferred and self._digits.float32[: self._dim].all())

    @property
    def actions_rounded(self) -> bool:
        return bool(self._rounded[self._dim :].any())

    @property
    def notes(self) -> list[str]:
        """What was assumed in reading the log, for the user to check."""
        notes = list(self._source.notes)
        if self._source.ignored:
            notes.append(f"Columns not used: {', '.join(self._source.ignored):.300}.")
        if self.episodes == self.rows > 2:
            notes.append(
                "Every row starts an episode; if episodes alternate, sort the log by them."
            )
        largest = np.fmax(np.abs(self._digits.low), np.abs(self._digits.high))
        with np.errstate(invalid="ignore"):
            errors = self._digits.errors(largest, self._rounded)
        columns = zip(self._source.names, errors, self._rounded, strict=True)
        if listed := [f"{name} by {error:.1g}" for name, error, rounded in columns if rounded]:
            notes.append(
                f"The numbers have few digits, so rounding is allowed for: {', '.join(listed)}. "
                "If they are exact, pass --resolution 0."
            )
        return notes

    def __iter__(self) -> Iterator[Rows]:
        dim = self._dim
        with self._naming_errors():
            for (numbers, episodes, values), starts in self._blocks():
                errors = self._digits.errors(values, self._rounded)
                if self._resolution is not None:
                    errors[:, :dim] = self._resolution / 2
                errors[:, dim:] *= self._rounded[dim:]  # a float32 action is the one applied
                parts = (*np.hsplit(values, [dim]), *np.hsplit(errors, [dim]))
                yield Rows(numbers, episodes, starts, *parts)

    @contextlib.contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self.path}: {error}") from None

    def _blocks(self) -> Iterator[tuple[Block, NDArray[np.bool_]]]:
        """Mark where episodes start, and blank the states that are only partly there."""
        previous = None
        for block in self._source.blocks():
            labels = block.episodes
            starts = np.array([a != b for a, b in zip([previous, *labels], labels, strict=False)])
            previous, states = labels[-1], block.values[:, : self._dim]
            states[np.isnan(states).any(axis=1)] = np.nan
            yield block, starts

    def _survey(self) -> None:
        number, actions = 0, np.zeros(len(self._source.names) - self._dim)  # of the row before
        for (numbers, _, values), starts in self._blocks():
            applied = np.vstack([actions, values[:-1, self._dim :]])
            for row, at in np.argwhere(np.isnan(applied) & ~starts[:, None])[:1]:
                raise ValueError(
                    f"row {numbers[row - 1] if row else number}, column "
                    f"{self._source.names[self._dim + at]!r}: the action is empty, but its episode "
                    "goes on; a row holds a state and the action applied in it, so fill it in, or "
                    "mark where episodes end with an episode column"
                )
            number, actions = numbers[-1], values[-1, self._dim :]
            self._digits.add(values)
            self.rows += len(values)
            self.episodes += int(starts.sum())
            self.missed += int(np.isnan(values[:, 0]).sum())
        if self.rows == self.missed:
            raise ValueError("no row has a whole state; the log needs a row for each step")

    def _choose_rounded(self, discrete: bool) -> NDArray[np.bool_]:
        """Tell which columns to treat as printed with few digits."""
        states = self._digits.rounded(1 if self.rows - self.missed >= _ENOUGH_ROWS else 3)
        states = states[: self._dim] & (self._resolution is None)
        # Actions are often round by choice, all the more in a log with exact states.
        actions = self._digits.rounded(2 if states.any() else 4)[self._dim :]
        exact = discrete or (self._resolution is not None and not self._resolution.any())
        return np.concatenate([states, actions & (not exact)])


def _as_resolution(resolution: Sequence[float], dim: int) -> Array:
    steps = as_vector(resolution, "--resolution")
    if len(steps) not in (1, dim) or (steps < 0).any():
        raise ValueError(
            f"--resolution must be one number, or {dim} separated by commas, none of them "
            f"negative; got {steps.tolist()}"
        )
    return steps
