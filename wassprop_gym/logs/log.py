"""A log that has been checked from end to end, and can then be streamed."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array, as_vector
from wassprop_gym.logs.angles import Wraps
from wassprop_gym.logs.arranging import arrange
from wassprop_gym.logs.layout import Layout
from wassprop_gym.logs.names import key
from wassprop_gym.logs.reading import Contents
from wassprop_gym.logs.records import Records, Spool, has_all, has_any, paired, same
from wassprop_gym.logs.rounding import Digits

_ENOUGH_ROWS = 20  # below this, round numbers such as 0.5 are more likely exact than rounded


class Rows(NamedTuple):
    """Consecutive rows of a log, each a state and the action applied in it. NaN is an empty cell.

    `starts` marks the first row of an episode, and `steps` count from there. `linked` marks a row
    that is one step after the row before it, under a known action. Any other follows a gap, unless
    it is a start. The errors bound the rounding of each cell. `Log.times` reads `clock`.
    """

    numbers: NDArray[np.int64]
    episodes: list[str]
    starts: NDArray[np.bool_]
    steps: NDArray[np.int64]
    linked: NDArray[np.bool_]
    states: Array
    actions: Array
    state_errors: Array
    action_errors: Array
    clock: Array

    def head(self, count: int) -> "Rows":
        return Rows._make(field[:count] for field in self)


class Log:
    """Files or folders in any format. Opening them reads every row, so a bad cell shows at once.

    `resolution` is the step to which states were rounded: one number, or one for each coordinate.
    By default it is inferred from their digits, and 0 takes all numbers as exact. `discrete`
    actions are always exact.

    `missed` counts the rows that lack a coordinate, and `gaps` those that follow a gap. `angles`
    are the coordinates that are known to wrap. `notes` warn of any wrap that is not `explained`.
    A log is `timed` if it has a clock.
    """

    def __init__(
        self,
        paths: str | Path | Sequence[Path],
        layout: Layout,
        resolution: Sequence[float] | None = None,
        *,
        discrete: bool = False,
    ) -> None:
        files = [Path(paths)] if isinstance(paths, str | Path) else list(paths)
        self.name = str(files[0]) + f" and {len(files) - 1} more" * (len(files) > 1)
        self.angles: tuple[int, ...] = ()
        self.explained: set[int] = set()
        self.rows = self.episodes = self.missed = self.gaps = 0
        self._notes: list[str] = []
        try:
            contents = Contents(files, layout, self._notes)
            self._name_columns(contents, layout)
            sizes = contents.records.sizes
            self._digits = Digits(contents.halves[: sum(sizes[:2])])
            self._records, self._aside = Spool(sizes), Spool(sizes)
            steps = arrange(contents, layout, self._aside, self._notes)
            self.timed, self._stamps = contents.timed, contents.stamps
            self._survey(steps, layout)
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}") from None
        self._resolution = None if resolution is None else _as_resolution(resolution, self._dim)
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
    def ranges(self) -> list[Array]:
        """The least and the largest value of each state, and the same for the actions."""
        return np.hsplit(np.array([self._digits.low, self._digits.high]), [self._dim])

    def times(self, clock: Array) -> list[str]:
        """Return the times as the log shows them, for some rows' `clock`. They may be empty."""
        return self._stamps.shown(*clock.T) if self.timed else [""] * len(clock)

    @property
    def notes(self) -> list[str]:
        """What was inferred in reading the log, for the user to check."""
        notes, digits = list(self._notes), self._digits
        with np.errstate(invalid="ignore", over="ignore"):
            errors = digits.errors(np.fmax(np.abs(digits.low), np.abs(digits.high)), self._rounded)
            spans = (digits.high - digits.low)[: self._dim]
        columns = zip(self.state_names + self.action_names, errors, self._rounded, strict=True)
        if listed := [f"{name} by {error:.1g}" for name, error, rounded in columns if rounded]:
            notes.append(
                f"The numbers have few digits, so rounding is allowed for: {', '.join(listed)}. "
                "If they are exact, pass --resolution 0."
            )
        return notes + self._wraps.advice(self.state_names, spans, self.explained)

    def __iter__(self) -> Iterator[Rows]:
        dim, count = self._dim, -1
        numbered = [*map(str, range(self.episodes))] if self.episodes > 1 else [""]
        labels = np.array(self._labels or numbered, dtype=object)
        for rows in self._records:
            starts, linked = rows.first == 1, rows.last == 1
            indices, count = count + np.cumsum(starts), count + int(starts.sum())
            episodes = labels[rows.label.astype(int) if self._labels else indices].tolist()
            errors = self._digits.errors(rows.values, self._rounded)
            if self._resolution is not None:
                errors[:, :dim] = self._resolution / 2
            errors[:, dim:] *= self._rounded[dim:]  # a float32 action is the one applied
            parts = map(np.ascontiguousarray, (rows.state, rows.action, *np.hsplit(errors, [dim])))
            numbers, steps = rows.number.astype(int), rows.step.astype(int)
            states, actions, state_errors, action_errors = parts
            yield Rows(
                *(numbers, episodes, starts, steps, linked),
                *(states, actions, state_errors, action_errors),
                clock=np.c_[rows.time, rows.stamp],
            )

    def between_steps(self) -> Iterator[tuple[NDArray[np.int64], Array, Array]]:
        """Yield the numbers, states and `clock` of rows that were measured, but are not steps."""
        for rows in self._aside:
            yield rows.number.astype(int), rows.state, np.c_[rows.time, rows.stamp]

    def _name_columns(self, contents: Contents, layout: Layout) -> None:
        self._labels, (self._dim, actions, _) = contents.labels, contents.records.sizes
        names = tuple(contents.names[: self._dim + actions])
        self.state_names, self.action_names = names[: self._dim], names[self._dim :]
        if list(map(key, names)) != list(map(key, layout.names)):
            self._notes.append(
                f"The states are {', '.join(self.state_names):.200}, and the actions "
                f"{', '.join(self.action_names) or 'none':.200} (--states, --actions)."
            )
        if listed := ", ".join(contents.roles["unused"]):
            self._notes.append(f"Columns not used: {listed:.300}.")

    def _survey(self, steps: Iterable[Records], layout: Layout) -> None:
        """Count and store the steps, with `first` and `last` now holding `starts` and `linked`."""
        self._wraps = Wraps(self._dim)
        first_gap, partial, repeated, links, blind = 0, 0, 0, 0, np.zeros(1, dtype=bool)
        for rows, before in paired(steps):
            starts = rows.run != before.run
            linked = ~starts & (rows.step == before.step + 1) & has_all(before.action)
            rows.first[:], rows.last[:] = starts, linked
            self._records.append(rows)
            whole, unlinked = has_all(rows.state), ~starts & ~linked
            blind = np.r_[blind[-1], unlinked & ~whole]
            gaps = unlinked & ~blind[:-1]
            first_gap = first_gap if self.gaps else int(before.number[gaps.argmax()])
            later = self.timed & (np.abs(rows.time - before.time) > 0)
            still = same(rows.values, before.values) & ~later
            self._digits.add(rows.values)
            self._wraps.add(before.state, rows.state, linked)
            self.rows, self.episodes = self.rows + len(rows), self.episodes + int(starts.sum())
            self.missed, self.gaps = self.missed + int((~whole).sum()), self.gaps + int(gaps.sum())
            partial += int((has_any(rows.state) & ~whole).sum())
            links += int((linked & whole).sum())
            repeated += int((still & whole & linked).sum())
        if self.rows == self.missed:
            raise ValueError("no row has a whole state; the log needs a row for each step")
        if self.gaps > 1 and not links:
            raise ValueError(
                "no row is one step after another with a known action; check the action columns, "
                "and --time and --period"
            )
        aside = sum(int(has_any(rows.state).sum()) for rows in self._aside)
        remarks = {
            f"{aside:,} row(s) lie between steps, and can only show a violation (--period).": aside,
            f"{self.gaps:,} gap(s) in the times or the actions, the first after row {first_gap}; "
            "the run goes on from the next measurement (--period, --hold).": self.gaps,
            f"{partial:,} row(s) lack some coordinates, so their state is predicted; the values "
            "that they do have are still checked against the limits.": partial,
            f"{repeated:,} row(s) equal the row before, and count as steps; if they were logged "
            "twice, pass --repeats drop.": repeated and layout.repeats is None,
            "Every row starts an episode; check --episode.": self.episodes == self.rows > 2,
        }
        self._notes += [remark for remark, applies in remarks.items() if applies]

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
