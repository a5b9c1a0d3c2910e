"""What a replay leaves behind: a table of bounds, and a summary."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from pydantic_core import to_json

from wassprop_gym._base.checks import Array
from wassprop_gym.files.cells import text_cell
from wassprop_gym.files.text import printable
from wassprop_gym.logs.log import Log
from wassprop_gym.workflows.replay import SCALARS, VECTORS, Replayed

_PLAIN_TIMES = re.compile(r"(?:(?:-[\d.]+(?:e[+-]?\d+)?|\d[\w .:/+-]*)?\n)*+", re.ASCII)


class BoundsWriter:
    """Write one row of bounds for each row of a log. Copied text cannot become a formula."""

    def __init__(
        self, stream: IO[str], log: Log, state_names: Sequence[str], estimated: bool
    ) -> None:
        self._stream, self._log, self._estimated = stream, log, estimated
        vectors = [f"{key}_{name}" for key in VECTORS for name in state_names]
        names = ["episode", "step", "measured", *SCALARS, *vectors, "estimated", "gap", "covered"]
        stream.write(",".join(map(_copied, names + ["time"] * log.timed)) + "\n")

    def write(self, block: Replayed) -> None:
        bounds, rows = block.bounds, block.rows
        labels = {label: _copied(label) for label in set(rows.episodes)}
        columns = [[labels[label] for label in rows.episodes]]
        columns += map(_cells, [rows.steps, ~block.missed, *(bounds[key] for key in SCALARS)])
        means = list(map(_cells, bounds["mean"].T))
        for key in VECTORS:
            columns += map(_cells_like, bounds[key].T, bounds["mean"].T, means)
        columns += map(
            _cells,
            [np.full(len(rows.steps), self._estimated), block.gap, block.covered],
        )
        if self._log.timed:
            columns.append(_copied_times(self._log.times(rows.clock)))
        self._stream.write("\n".join(map(",".join, zip(*columns, strict=True))) + "\n")


def _copied(text: str) -> str:
    """Keep text from becoming a formula, also where a spreadsheet splits cells at semicolons."""
    parts = printable(text).split(";")
    cell = ";".join(f"'{part}" if part.startswith('"') else text_cell(part) for part in parts)
    return '"' + cell.replace('"', '""') + '"' if "," in cell or '"' in cell else cell


def _copied_times(times: list[str]) -> list[str]:
    """Most times need no care, which one search of them all tells."""
    text = "\n".join(times) + "\n"
    if text.count("\n") == len(times) and _PLAIN_TIMES.fullmatch(text):
        return times
    return [
        time if _PLAIN_TIMES.fullmatch(time.replace("\n", ",") + "\n") else _copied(time)
        for time in times
    ]


def _cells(column: NDArray[Any]) -> list[str]:
    """Spell numbers as JSON does, which is exact, and several times as fast as `repr`."""
    cells = to_json(column.tolist()).decode()[1:-1].split(",") if len(column) else []
    for at in np.flatnonzero(~np.isfinite(column)).tolist():
        cells[at] = repr(column[at].item())
    return cells


def _cells_like(column: Array, other: Array, spelled: list[str]) -> list[str]:
    """Spell a column that mostly equals one that is `spelled` already, as spelling is slow."""
    cells, differing = spelled.copy(), np.flatnonzero(column != other)
    for at, cell in zip(differing.tolist(), _cells(column[differing]), strict=True):
        cells[at] = cell
    return cells


class Summary:
    """How many rows were missed, uncertified, violated or after an alarm, and the worst risk.

    The rows of a gap have no bound, and count only if they show a violation. Those that leave a
    fit's data, or are at their edge, are counted on their own. With the uncertified ones, these
    make up the `unproved` rows, which the table shows as not certified.
    """

    def __init__(self, log: Log) -> None:
        self._log, self.rows = log, 0
        self.counts: Counter[str] = Counter()
        self.first: dict[str, str] = {}
        self.explanations: dict[str, str] = {}
        self.risk, self.riskiest = -np.inf, ""

    @property
    def holds(self) -> bool:
        events = "uncertified", "uncovered", "edge", "abandoned"
        unproved = any(self.counts[event] for event in events)
        return not (unproved or self.fails or self.counts["unknown"] == self.rows)

    @property
    def fails(self) -> bool:
        """Whether something went wrong, beyond a lack of proof."""
        return bool(self.counts["violated"] or self.counts["alarm"])

    def add(self, block: Replayed) -> None:
        bounds = block.bounds
        events = {
            "missed": block.missed,
            "unproved": ~bounds["certified"],
            "uncertified": block.uncertified,
            "abandoned": block.abandoned,
            "unknown": block.gap,
            "uncovered": block.uncovered,
            "edge": block.edge,
            "violated": bounds["violated"],
            "alarm": np.logical_not(bounds["assumptions_hold"]),
        }
        for name, happened in events.items():
            self.counts[name] += int(happened.sum())
            if happened.any() and name not in self.first:
                self.first[name] = self._place(block, int(happened.argmax()))
        risks = np.where(block.covered, bounds["risk"], -np.inf)
        if risks.max() > self.risk:
            self.risk, self.riskiest = float(risks.max()), self._place(block, int(risks.argmax()))
        self.explanations |= block.explanations
        self.rows += len(risks)

    def add_violation(self, row: int, time: str) -> None:
        """Count a violation in a row of the file that is not a step."""
        self.counts["violated"] += 1
        self.first.setdefault("violated", f"row {row}, between two steps{_when(time)}")

    def _place(self, block: Replayed, at: int) -> str:
        episode, (time,) = block.rows.episodes[at], self._log.times(block.rows.clock[[at]])
        within = f" of episode {episode:.60}" if episode else ""
        return f"step {block.rows.steps[at]}{within}{_when(time)}"


def _when(time: str) -> str:
    return f" (time {time})" if time else ""
