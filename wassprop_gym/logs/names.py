"""Find a column by a name that may be spelled in another way."""

import functools
import re
import unicodedata
from collections.abc import Iterator, Sequence

_UNIT = re.compile(r"(?<=\S)\s*[\[(](?!\d+[\])])[^\[\]()]*[\])]\s*$")
_SEPARATOR = re.compile(r"[/.:]")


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
    pattern = re.compile(re.escape("/".join(parts)) + r"(\d{1,9})")
    found = (pattern.fullmatch("/".join(path(cell))) for cell in header)
    numbered = sorted((int(match[1]), at) for at, match in enumerate(found) if match)
    under = [at for at, cell in enumerate(header) if path(cell)[: len(parts)] == parts]
    return [at for _, at in numbered] or under
