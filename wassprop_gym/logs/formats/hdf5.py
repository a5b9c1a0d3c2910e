"""HDF5, through h5py: arrays over all steps, as in D4RL, or a group per episode, as in Minari."""

import functools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from wassprop_gym.logs.formats.arrays import ArrayTable, Stored, sliced
from wassprop_gym.logs.formats.table import Part, RefusalError, blaming_damage, check_expansion

_KIND = "HDF5 file"
_EPISODE = re.compile(
    r"((?:.*/)?(?:episode|ep|demo|traj|trajectory|rollout|run)[_ -]?(\d{1,18}))/.*"
)
_CACHE_BYTES = 1 << 20


def episodes(path: Path, size: int) -> list[Part]:
    """Return a part for each numbered group, or else one for the file."""
    groups: dict[tuple[int, str], None] = {}

    def visit(name: str) -> None:
        if match := _EPISODE.fullmatch(name):
            groups[int(match[2]), match[1]] = None

    with blaming_damage(_KIND):
        _visit(file := open_file(path), visit)
    unique = len({number for number, _ in groups}) == len(groups)
    names = {group: str(number) if unique else group for number, group in sorted(groups)}
    source = file if len(groups) > 1 else path  # a folder may have more files than can be open
    return [
        Part(name, path, functools.partial(_table, source, group, size))
        for group, name in (names or {"/": ""}).items()
    ]


def _table(source: h5py.File | Path, group: str, size: int) -> ArrayTable:
    with blaming_damage(_KIND):
        file = open_file(source) if isinstance(source, Path) else source
        table = ArrayTable(arrays(file[group], size), size, _KIND)
    table.one_episode = group != "/"
    return table


def arrays(group: h5py.Group, size: int) -> Iterator[Stored]:
    """Yield the arrays under a group, unless any of them lies in another file."""
    names: list[str] = []
    _visit(group, names.append)
    for each in names:
        if isinstance(data := group[each], h5py.Dataset):
            if data.is_virtual or data.external:
                raise _elsewhere(data.name)
            if data.chunks:
                check_expansion(np.prod(data.chunks, dtype=float) * data.dtype.itemsize, size)
            yield sliced(each, data)


def open_file(path: Path) -> h5py.File:
    """Keep the library from remembering every group that it has seen."""
    file = h5py.File(path, "r", locking=False)
    config = file.id.get_mdc_config()
    config.set_initial_size = True
    config.initial_size = config.min_size = config.max_size = _CACHE_BYTES
    file.id.set_mdc_config(config)
    return file


def _visit(group: h5py.Group, take: Callable[[str], None]) -> None:
    def visit(name: bytes, link: Any) -> bytes | None:
        if link.type == h5py.h5l.TYPE_HARD:
            take(name.decode())
        return None if link.type in (h5py.h5l.TYPE_HARD, h5py.h5l.TYPE_SOFT) else name

    if outside := group.id.links.visit(visit, info=True):
        raise _elsewhere(outside.decode(errors="replace"))


def _elsewhere(name: str) -> RefusalError:
    return RefusalError(
        f"{name!r:.80} is a link to another file, which is never followed; copy the data into "
        "this file, or give the other one"
    )
