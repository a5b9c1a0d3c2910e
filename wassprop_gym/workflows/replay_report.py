"""What a replay leaves behind: a table of bounds, and a summary."""

import csv
from collections import Counter
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from wassprop_gym.files.cells import text_cell
from wassprop_gym.files.text import printable
from wassprop_gym.workflows.replay import SCALARS, VECTORS, Replayed


class BoundsWriter:
    """Write one row of bounds for each row of a log. Copied text cannot become a formula."""

    def __init__(self, stream: IO[str], state_names: Sequence[str], estimated: bool) -> None:
        self._writer, self._estimated = csv.writer(stream, lineterminator="\n"), estimated
        vectors = [f"{key}_{name}" for key in VECTORS for name in state_names]
        names = ["episode", "step", "measured", *SCALARS, *vectors, "estimated"]
        self._writer.writerow(map(_copied, names))

    def write(self, block: Replayed) -> None:
        labels = {label: _copied(label) for label in set(block.rows.episodes)}
        columns = [~block.missed, *(block.bounds[key] for key in SCALARS)]
        columns += [column for key in VECTORS for column in block.bounds[key].T]
        columns.append(np.full(len(block.steps), self._estimated))
        episodes = map(labels.get, block.rows.episodes)
        self._writer.writerows(zip(episodes, block.steps, *map(_cells, columns), strict=True))


def _copied(text: str) -> str:
    """Keep text from becoming a formula, also where a spreadsheet splits cells at semicolons."""
    parts = printable(text).split(";")
    return ";".join(f"'{part}" if part.startswith('"') else text_cell(part) for part in parts)


def _cells(column: NDArray[Any]) -> Any:
    return (np.where(column, "true", "false") if column.dtype == bool else column).tolist()


class Summary:
    """How many rows were missed, uncertified, violated or after an alarm, and the worst risk."""

    def __init__(self) -> None:
        self.rows = 0
        self.counts: Counter[str] = Counter()
        self.first: dict[str, str] = {}
        self.risk, self.riskiest, self.risk_spent = -np.inf, "", 0.0

    @property
    def holds(self) -> bool:
        return not (self.counts["uncertified"] or self.counts["violated"] or self.counts["alarm"])

    def add(self, block: Replayed) -> None:
        bounds = block.bounds
        events = {
            "missed": block.missed,
            "uncertified": np.logical_not(bounds["certified"]),
            "violated": bounds["violated"],
            "alarm": np.logical_not(bounds["assumptions_hold"]),
        }
        for name, happened in events.items():
            self.counts[name] += int(happened.sum())
            if happened.any():
                self.first.setdefault(name, _place(block, int(happened.argmax())))
        worst = int(bounds["risk"].argmax())
        if bounds["risk"][worst] > self.risk:
            self.risk, self.riskiest = float(bounds["risk"][worst]), _place(block, worst)
        self.risk_spent = float(bounds["risk_spent"].max(initial=self.risk_spent))
        self.rows += len(block.steps)


def _place(block: Replayed, at: int) -> str:
    episode = block.rows.episodes[at]
    return f"step {block.steps[at]}" + (f" of episode {episode:.60}" if episode else "")
