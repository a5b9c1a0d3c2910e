"""The record of a sweep's finished points, from which a killed sweep goes on.

It is JSON, one line at a time: a heading that names the problem and the code, then one line per
point, and a closing line each time a sweep ends. Only the process that holds the lock writes.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import json
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import filelock

from wassprop_gym.files.atomic import require_writable
from wassprop_gym.files.syntax import parse_json
from wassprop_gym.files.tables import (
    ExtendedNumber,
    Items,
    Probability,
    Table,
    check_version,
    located,
    spell,
    validate,
)

_KIND = "wassprop-gym sweep journal"
VERSION = 2
_CLOSING = b'{"finished": true}\n'
_LONGEST_LINE = 2**16

Point = tuple[float, ...]


class Outcome(Table):
    """What was proved at one point of a sweep."""

    point: Items[float]
    holds: bool
    risk: Probability
    reach_probability: Probability
    mean_safe: bool
    mean_reached: bool
    final_radius: ExtendedNumber
    method: str
    bound: str


def _line(content: dict[str, Any]) -> bytes:
    return json.dumps(spell(content), allow_nan=False).encode() + b"\n"


def _read_outcome(line: bytes) -> Outcome:
    """A line of version 1 has no `bound`: it comes from the balls, or from the grid."""
    content = parse_json(line.decode())
    if isinstance(content, dict):
        content.setdefault("bound", "grid" if content.get("method") == "grid" else "balls")
    return validate(Outcome, content)


@functools.cache
def _code() -> str:
    """Hash the package's source, and the releases of the libraries that compute its bounds."""
    releases = [importlib.metadata.version(name) for name in ("numba", "numpy", "scipy")]
    digest = hashlib.sha256(" ".join(releases).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _read_heading(heading: bytes, path: Path) -> dict[str, Any] | None:
    """Return a heading of any version up to ours, or None if it is no heading."""
    try:
        content = parse_json(heading.decode())
    except ValueError:
        return None
    if not isinstance(content, dict) or content.get("format") != _KIND:
        return None
    with located(path):
        check_version(content, VERSION)
    return content if heading.endswith(b"\n") else None


def _lines(stream: IO[bytes]) -> Iterator[bytes]:
    return iter(lambda: stream.readline(_LONGEST_LINE), b"")


class Journal:
    """Finished points by their coordinates. Without a stream they are kept in memory only.

    `outdated` has the points that other code had written, which prove nothing now.
    """

    def __init__(self, stream: IO[bytes] | None = None) -> None:
        self.outcomes: dict[Point, Outcome] = {}
        self.outdated: dict[Point, Outcome] = {}
        self._stream = stream

    def _write(self, line: bytes) -> None:
        if self._stream is not None:
            self._stream.write(line)
            self._stream.flush()

    def add(self, outcome: Outcome) -> None:
        """Record a point. Once this returns, killing the process cannot lose it."""
        self.outcomes[tuple(outcome.point)] = outcome
        self._write(_line(outcome.model_dump()))

    def _resume(self, stream: IO[bytes]) -> None:
        """Read the points. A torn or damaged line costs only its own point."""
        line = b"\n"
        for line in _lines(stream):
            with contextlib.suppress(ValueError):
                outcome = _read_outcome(line)
                self.outcomes[tuple(outcome.point)] = outcome
        if not line.endswith(b"\n"):
            self._write(b"\n")


def _refuse_to_discard(stream: IO[bytes], heading: bytes, path: Path) -> None:
    """Let another sweep's journal go only if that sweep ended, or finished no point."""
    last = _CLOSING
    for last in _lines(stream):  # noqa: B007
        pass
    opening = _line({"format": _KIND})[:-2]
    if not (heading.startswith(opening) or opening.startswith(heading)):
        raise ValueError(f"{path} is not a sweep's journal; move it, or name another table")
    if last != _CLOSING:
        raise ValueError(
            f"{path} holds an unfinished sweep of another scenario, or with other options; undo "
            "the change to resume it, name another table, or discard it with --restart "
            "(restart=True)"
        )


@contextlib.contextmanager
def open_journal(path: Path, fingerprint: str, restart: bool) -> Iterator[Journal]:
    """Lock the journal of the problem with this fingerprint, and go on where it stops.

    One from other code may rest on a bound that has since been mended. It is copied aside.
    """
    require_writable(path)
    heading = _line(
        {"format": _KIND, "version": VERSION, "fingerprint": fingerprint, "code": _code()}
    )
    lock = filelock.FileLock(path.with_name(f".{path.name}.lock"), timeout=0)
    try:
        lock.acquire()  # The system frees it when the process dies.
    except filelock.Timeout:
        raise ValueError(
            f"another sweep is writing {path}; wait for it, or name another table"
        ) from None
    with contextlib.ExitStack() as stack:
        stack.callback(lock.release)
        stream = stack.enter_context(open(path, "a+b"))
        stream.seek(0)
        journal, found = Journal(stream), stream.readline(_LONGEST_LINE)
        named = None if restart else _read_heading(found, path)
        if named is not None and (named.get("code"), named.get("fingerprint")) == (
            _code(),
            fingerprint,
        ):
            journal._resume(stream)
        else:
            if named is not None and named.get("code") != _code():
                shutil.copyfile(path, f"{path}.old")
                journal._resume(stream)
                journal.outdated, journal.outcomes = journal.outcomes, {}
            elif not restart:
                _refuse_to_discard(stream, found, path)
            stream.truncate(0)
            journal._write(heading)
        yield journal
        journal._write(_CLOSING)
