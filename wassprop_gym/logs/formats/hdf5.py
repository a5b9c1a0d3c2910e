"""HDF5, through h5py: arrays over all steps, as in D4RL, or a group per episode, as in Minari."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from wassprop_gym.logs.formats.arrays import ArrayTable, Stored, in_blocks
from wassprop_gym.logs.formats.table import Part, RefusalError, blaming_damage, check_expansion

_KIND = "HDF5 file"
_EPISODE = re.compile(
    r"((?:.*/)?(?:episode|ep|demo|traj|trajectory|rollout|run)[_ -]?(\d{1,18}))/(.*)"
)
_CACHE_BYTES = 1 << 20

Form = tuple[str, tuple[int, ...], np.dtype[Any]]  # an array's name, shape and type


def episodes(path: Path, size: int) -> list[Part]:
    """Return a part for each numbered group, or else one for the file."""
    groups, loose, known = defaultdict[tuple[int, str], list[Form]](list), [], dict[Form, Form]()
    with blaming_damage(_KIND):
        for form in forms(file := open_file(path), size):
            if match := _EPISODE.fullmatch(form[0]):
                form = match[3], *form[1:]  # thousands of episodes share a few
                groups[int(match[2]), match[1]].append(known.setdefault(form, form))
            else:
                loose.append(form)
    unique = len({number for number, _ in groups}) == len(groups)
    source = file if len(groups) > 1 else path  # a folder may have more files than can be open
    return [
        Part(str(number) if unique else group, path, partial(_table, source, group, own, size))
        for (number, group), own in sorted(groups.items())
    ] or [Part("", path, partial(_table, source, "", loose, size))]


def _table(source: h5py.File | Path, group: str, own: list[Form], size: int) -> ArrayTable:
    with blaming_damage(_KIND):
        file = open_file(source) if isinstance(source, Path) else source

    def blocks(name: str) -> Iterator[NDArray[Any]]:
        stored = h5py.h5d.open(file.id, f"{group}/{name}".encode())
        return in_blocks(h5py.Dataset(stored, readonly=True))

    table = ArrayTable([Stored(*form, partial(blocks, form[0])) for form in own], size, _KIND)
    table.one_episode = bool(group)
    return table


def forms(file: h5py.File, size: int) -> Iterator[Form]:
    """Describe every array, unless any lies in another file. The low level is much the faster."""
    links: list[tuple[bytes, int]] = []
    file.id.links.visit(lambda name, link: links.append((name, link.type)), info=True)
    for name, kind in links:
        if kind not in (h5py.h5l.TYPE_HARD, h5py.h5l.TYPE_SOFT):
            raise _elsewhere(name)
        data = h5py.h5o.open(file.id, name) if kind == h5py.h5l.TYPE_HARD else None
        if isinstance(data, h5py.h5d.DatasetID):
            storage, dtype = data.get_create_plist(), data.dtype
            if storage.get_layout() == h5py.h5d.VIRTUAL or storage.get_external_count():
                raise _elsewhere(name)
            if storage.get_layout() == h5py.h5d.CHUNKED:
                check_expansion(math.prod(storage.get_chunk()) * dtype.itemsize, size)
            yield name.decode(), data.shape or (), dtype


def open_file(path: Path) -> h5py.File:
    """Keep the library from remembering every group that it has seen."""
    file = h5py.File(path, "r", locking=False)
    config = file.id.get_mdc_config()
    config.set_initial_size = True
    config.initial_size = config.min_size = config.max_size = _CACHE_BYTES
    file.id.set_mdc_config(config)
    return file


def _elsewhere(name: bytes) -> RefusalError:
    return RefusalError(
        f"{name.decode(errors='replace')!r:.80} is a link to another file, which is never "
        "followed; copy the data into this file, or give the other one"
    )
