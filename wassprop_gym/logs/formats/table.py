"""What every format is read as: named columns, a block of rows at a time."""

import contextlib
import importlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

FREE_BYTES = 256 * 2**20  # any file may expand to this,
MOST_EXPANSION = 100  # and a larger one to this many times its size
WIDEST_MATRIX = 2048  # a wider one holds pictures or scans

Column = Any  # a NumPy array, or an Arrow array of text


class Cells(NamedTuple):
    """Consecutive rows: their numbers in the file, and the columns."""

    numbers: NDArray[np.int64]
    columns: list[Column]


class Table(ABC):
    """`notes` grow while rows are read. With `prefers_points`, 1.234 has three decimals."""

    prefers_points = True
    one_episode = False  # whatever its flags say

    def __init__(self, header: list[str]) -> None:
        self.header = header
        self.notes: list[str] = []

    @abstractmethod
    def read(self, columns: Sequence[int]) -> Iterator[Cells]:
        """Yield these columns. The first sets the rows."""

    def beside(self, column: int) -> list[int]:
        """Return the columns that have a cell for each row of this one."""
        return list(range(len(self.header)))

    def contents(self) -> str:
        """Say what the file holds, to a user who must name its columns."""
        return f"{[cell.strip() for cell in self.header]!r:.400}"


class Part(NamedTuple):
    """A `table` that is opened when needed: a file, one of its episodes, or a `topic` of it."""

    name: str
    path: Path
    table: Callable[[], Table]
    topic: bool = False

    @contextlib.contextmanager
    def blamed(self, named: bool) -> Iterator[None]:
        """Put its name before an error, if it is one of several."""
        try:
            yield
        except ValueError as error:
            raise ValueError(f"in {self.name!r:.80}: " * named + str(error)) from None


def check_expansion(expanded: float, stored: int) -> None:
    """Refuse `stored` bytes that stand for too many."""
    if expanded > max(FREE_BYTES, MOST_EXPANSION * stored):
        raise RefusalError(
            f"the file expands past the limit of {FREE_BYTES >> 20} MiB or {MOST_EXPANSION} times "
            "its size, whichever is more; if it is a real log, store it without compression"
        )


def require(module: str, extra: str) -> None:
    """Give the install line of a format's library, if it is not there."""
    try:
        importlib.import_module(module)
    except ImportError:
        raise RefusalError(
            f"reading this format needs {module}; run: pip install 'wassprop-gym[{extra}]'"
        ) from None


class RefusalError(ValueError):
    """Our own verdict on a file, which `blaming_damage` lets through."""


@contextlib.contextmanager
def blaming_damage(kind: str) -> Iterator[None]:
    """Report a library's failure on a file. Each raises many types, and documents few of them."""
    try:
        yield
    except RefusalError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise RefusalError(
            f"the {kind} is damaged or cut off ({cause:.160}); copy or write it again"
        ) from None
