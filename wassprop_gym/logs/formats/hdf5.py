"""HDF5, through h5py: arrays over all steps, as in D4RL, or a group per episode, as in Minari."""

import re
from collections.abc import Iterator, Sequence
from typing import IO, Any

import h5py
import numpy as np

from wassprop_gym.logs.formats.arrays import ArrayTable, Stored, sliced
from wassprop_gym.logs.formats.table import (
    Cells,
    RefusalError,
    Table,
    blaming_damage,
    check_expansion,
)
from wassprop_gym.logs.layout import BLOCK_ROWS

_KIND = "HDF5 file"
_EPISODE = re.compile(
    r"((?:.*/)?(?:episode|ep|demo|traj|trajectory|rollout|run)[_ -]?(\d{1,18}))/(.*)"
)
_CACHE_BYTES = 1 << 20


def open_hdf5(stream: IO[bytes], size: int, *, matlab: bool) -> Table:
    """Open the file, unless any part of it lies in another one."""
    with blaming_damage(_KIND):
        file = h5py.File(stream, "r")
        _limit_cache(file)
        groups: dict[tuple[int, str], None] = {}
        flat: list[str] = []

        def visit(name: bytes, link: Any) -> bytes | None:
            if link.type not in (h5py.h5l.TYPE_HARD, h5py.h5l.TYPE_SOFT):
                return name
            if match := _EPISODE.fullmatch(name.decode()):
                groups[int(match[2]), match[1]] = None
            elif link.type == h5py.h5l.TYPE_HARD:
                flat.append(name.decode())
            return None

        if outside := file.id.links.visit(visit, info=True):
            raise _elsewhere(outside.decode(errors="replace"))
        if groups:
            return EpisodeTable(file, sorted(groups), size)
        return ArrayTable(_arrays(file, flat, size, matlab=matlab), size, _KIND)


def _limit_cache(file: h5py.File) -> None:
    """Keep the library from remembering every group that it has seen."""
    config = file.id.get_mdc_config()
    config.set_initial_size = True
    config.initial_size = config.min_size = config.max_size = _CACHE_BYTES
    file.id.set_mdc_config(config)


def _elsewhere(name: str) -> RefusalError:
    return RefusalError(
        f"{name!r:.80} is a link to another file, which is never followed; copy the data into "
        "this file, or give the other one"
    )


def _arrays(
    group: h5py.Group, names: list[str], size: int, *, matlab: bool = False
) -> Iterator[Stored]:
    for name in names:
        data = group[name]
        if not isinstance(data, h5py.Dataset):
            continue
        if data.is_virtual or data.external:
            raise _elsewhere(data.name)
        if data.chunks:
            check_expansion(np.prod(data.chunks, dtype=float) * data.dtype.itemsize, size)
        wide = matlab and data.ndim == 2 and data.shape[1] > data.shape[0]
        yield _transposed(name, data) if wide else sliced(name, data)


def _transposed(name: str, data: h5py.Dataset) -> Stored:
    def blocks() -> Iterator[Any]:
        return (data[:, at : at + BLOCK_ROWS].T for at in range(0, data.shape[1], BLOCK_ROWS))

    return Stored(name, data.shape[::-1], data.dtype, blocks)


class EpisodeTable(Table):
    """The arrays of numbered groups, end to end. The last column is the group's number."""

    def __init__(self, file: h5py.File, groups: list[tuple[int, str]], size: int) -> None:
        self._file, self._groups, self._size = file, groups, size
        self._names: list[str] = []
        first = file[groups[0][1]]
        first.visit(self._names.append)
        self._first = ArrayTable(_arrays(first, self._names, size), size, _KIND)
        self._homes = self._first.homes()
        super().__init__(self._first.header + ["episode"] * ("episode" not in self._first.header))

    def contents(self) -> str:
        return self._first.contents()

    def beside(self, column: int) -> list[int]:
        return [*self._first.beside(column), *range(len(self._homes), len(self.header))]

    def read(self, columns: Sequence[int]) -> Iterator[Cells]:
        stored = [at for at in columns if at < len(self._homes)]
        names, first = list(dict.fromkeys(self._homes[at] for at in stored)), 0
        for number, group in self._groups:
            table = self._episode(group, names)
            places = [table.header.index(self._first.header[at]) for at in stored]
            for numbers, cells in table.read(places):
                found = dict(zip(stored, cells, strict=True))
                label = np.full(len(numbers), number)
                yield Cells(first + np.arange(len(numbers)), [found.get(c, label) for c in columns])
                first += len(numbers)
                check_expansion(first * len(columns), self._size)

    def _episode(self, name: str, names: list[str]) -> ArrayTable:
        with blaming_damage(_KIND):
            group = self._file[name]
            table = ArrayTable(
                _arrays(group, [n for n in names if n in group], self._size), self._size, _KIND
            )
        wanted = {
            c for c, home in zip(self._first.header, self._homes, strict=True) if home in names
        }
        if set(table.header) != wanted:
            raise RefusalError(
                f"{name!r} has other columns than the first episode, in {table.contents()}; "
                "store every episode alike"
            )
        return table
