"""Find columns by names that may be spelled in another way."""

import functools
import re
import unicodedata
from collections.abc import Iterator, Sequence

from wassprop_gym.logs.layout import Layout

_UNIT = re.compile(r"(?<=\S)\s*[\[(](?!\d+[\])])[^\[\]()]*[\])]\s*$")
_SEPARATOR = re.compile(r"[/.:]")


class Entry(str):
    """The name of a list's named entry, as `position.lift`. `indexed` is `position[1]`."""

    indexed: str

    def __new__(cls, name: str, indexed: str) -> "Entry":
        entry = super().__new__(cls, name)
        entry.indexed = indexed
        return entry


@functools.lru_cache(maxsize=1 << 14)
def key(name: str) -> str:
    """Reduce a name to what tells it from others: `X_0`, `x[0]` and `x 0` all become `x0`."""
    letters = unicodedata.normalize("NFKC", name).casefold()
    return "".join(letter for letter in letters if letter.isprintable() and letter not in " _[]")


@functools.lru_cache(maxsize=1 << 14)
def path(name: str) -> tuple[str, ...]:
    """Split `/odom.pose.x [m]` into `odom`, `pose` and `x`. A number joins the part before it."""
    joined = re.sub(r"[/.:(](\d+)\)?$", r"\1", key(_UNIT.sub("", name)))
    return tuple(filter(None, _SEPARATOR.split(joined)))


def leaf(name: str) -> str:
    """Return a name's last part. The field `data` of a ROS message goes by its topic."""
    parts = path(name) or ("",)
    return parts[-2] if parts[-1] == "data" and len(parts) > 1 else parts[-1]


def positions(header: Sequence[str], name: str) -> list[int]:
    """Return where `name` stands. The closest spelling wins, and the end of a path comes last."""
    return next(filter(None, _matches(header, name)), [])


def _matches(header: Sequence[str], name: str) -> Iterator[list[int]]:
    yield [at for at, cell in enumerate(header) if cell.strip() == name]
    yield [at for at, cell in enumerate(header) if key(cell) == key(name)]
    if parts := path(name):
        yield [at for at, cell in enumerate(header) if path(cell) == parts]
        for ending in (parts, (*parts, "data")):
            yield [at for at, cell in enumerate(header) if path(cell)[-len(ending) :] == ending]


def family(header: Sequence[str], stem: str) -> list[int]:
    """Return the columns `stem0, stem1, ...` by number, or else `stem` and all that is under it."""
    if not (parts := path(stem)):
        return []
    entries = [at for at, cell in enumerate(header) if cell.startswith(f"{stem}[")]
    if entries and "][" in header[entries[0]]:  # a list of lists
        return entries
    pattern = re.compile(re.escape("/".join(parts)) + r"(\d{1,9})")
    found = (pattern.fullmatch("/".join(path(cell))) for cell in header)
    numbered = sorted((int(match[1]), at) for at, match in enumerate(found) if match)
    under = [at for at, cell in enumerate(header) if path(cell)[: len(parts)] == parts]
    return [at for _, at in numbered] or under


def locate(header: Sequence[str], name: str, layout: Layout) -> list[int]:
    """Return the column of this name or number, or all the columns of a matrix or a message."""
    found = positions(header, name)
    if not found and any(isinstance(cell, Entry) for cell in header):
        found = positions([getattr(cell, "indexed", "") for cell in header], name)
        found = found or positions(header, re.sub(r"\[(.*?)\]", r".\1", name))
    if len(found) > 1:
        first, second = (header[at].strip() for at in found[:2])
        mend = "rename one" if first == second else f"write {first!r} or {second!r} in full"
        raise ValueError(
            f"columns {found[0] + 1} and {found[1] + 1} are both called {name!r}; {mend}"
        )
    if not found and name.isdecimal():
        at = int(name) - layout.first_position
        return [at] if 0 <= at < len(header) else []
    if found := found or family(header, name):
        return found
    stems = list(dict.fromkeys(stem for cell in header for stem in _stems(cell)))
    ends = positions(stems, name)
    return family(header, stems[ends[0]]) if len(ends) == 1 else []


def _stems(name: str) -> list[str]:
    """Return the messages and matrices that a column is in."""
    return [name[: cut.start()] for cut in re.finditer(r"(?<=.)([/.\[]|\d(?=\d*$))", name)]


def locate_one(header: Sequence[str], name: str, layout: Layout, flag: str) -> int:
    found = locate(header, name, layout)
    if len(found) != 1:
        raise ValueError(
            f"there is no column {name!r} among {[cell.strip() for cell in header]!r:.300}; "
            f"correct {flag}"
        )
    return found[0]
