"""What the user says about a log."""

import math
from dataclasses import dataclass

BLOCK_ROWS = 4096
NONE = "none"

_MOST_DELAY = 10
_CHOICES = {
    "decimal": (".", ","),
    "empty_rows": ("skip", "missed"),
    "repeats": ("keep", "drop", "first", "last"),
    "backward": ("sort", "restart"),
}


@dataclass(frozen=True)
class Layout:
    """Each field is the command line's flag of that name. `None` leaves a choice to the file.

    `states` and `actions` are looked for first, and then the names that are usual in data sets.
    `model` has a model's names for them, if there is one. `flagged` lists which of "states" and
    "actions" were named for this file, and not just by the model.
    """

    states: tuple[str, ...] | None = None
    actions: tuple[str, ...] | None = ()
    model: tuple[tuple[str, ...], tuple[str, ...]] | None = None
    flagged: tuple[str, ...] = ()
    columns: tuple[str, ...] | None = None
    episode: str | None = None
    next_states: tuple[str, ...] | None = None
    time: str | None = None
    period: float | None = None
    hold: float | None = None
    delay: float | None = None
    repeats: str | None = None
    backward: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    missing: str | None = None
    empty_rows: str | None = None

    def __post_init__(self) -> None:
        for field, choices in _CHOICES.items():
            if (given := getattr(self, field)) not in (None, *choices):
                flag, listed = field.replace("_", "-"), " or ".join(map(repr, choices))
                raise ValueError(f"--{flag} must be {listed}, got {given!r}")
        try:
            "".encode(self.encoding or "ascii")
        except LookupError:
            raise ValueError(f"--encoding {self.encoding!r} is unknown; try cp1252") from None
        if self.period is not None and not 0 < self.period < math.inf:
            raise ValueError(f"--period must be a positive time, got {self.period}")
        if self.hold is not None and not self.hold >= 0:
            raise ValueError(f"--hold must be a number of steps, 0 or more, got {self.hold}")
        if self.delay is not None and not abs(self.delay) <= _MOST_DELAY:
            raise ValueError(f"--delay must be within {_MOST_DELAY} steps of 0, got {self.delay}")

    @property
    def names(self) -> tuple[str, ...]:
        return (*(self.states or ()), *(self.actions or ()))

    @property
    def positional(self) -> bool:
        """Whether the columns are given by their numbers."""
        return bool(self.names) and all(map(str.isdecimal, self.names))

    @property
    def first_position(self) -> int:
        """Columns count from 1, unless a flag names column 0."""
        return 0 if "0" in (*self.names, self.time, self.episode) else 1

    def unnamed_header(self, width: int) -> list[str]:
        """Name the columns of a file that does not. As many names as columns are taken in order."""
        if len(self.names) == width and not self.positional:
            return list(self.names)
        return [f"column {at + self.first_position}" for at in range(width)]
