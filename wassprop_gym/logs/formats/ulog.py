"""PX4's ULog, through pyulog. A column is `TOPIC.FIELD`, and `time` is in seconds."""

import contextlib
import functools
import io
from pathlib import Path
from typing import Any

from wassprop_gym.logs.formats.arrays import ArrayTable, sliced
from wassprop_gym.logs.formats.table import Part, blaming_damage, require

_KIND = "ULog"


class _Whole(io.BufferedReader):
    """Notes a last message that ends early, which pyulog would pass over."""

    cut = False

    def read(self, size: int | None = -1, /) -> bytes:
        data = super().read(size)
        self.cut |= len(data) < (size or 0) and (bool(data) or size != 3)  # 3 bytes start a message
        return data


def topics(path: Path, size: int) -> list[Part]:
    """A topic's second instance is `TOPIC_1`."""
    require("pyulog", "ulog")
    from pyulog import ULog

    with blaming_damage(_KIND), _Whole(io.FileIO(path)) as stream:
        with contextlib.redirect_stdout(io.StringIO()):
            log = ULog(stream)
        if stream.cut or log.file_corruption:
            raise EOFError("a message is not whole; `ulog2csv` saves the others")
    named = {each.name + f"_{each.multi_id}" * bool(each.multi_id): each for each in log.data_list}
    return [
        Part(n, path, functools.partial(_table, n, each.data, size), True)
        for n, each in named.items()
    ]


def _table(topic: str, fields: dict[str, Any], size: int) -> ArrayTable:
    arrays = [sliced(f"{topic}.{field}", cells) for field, cells in fields.items()]
    return ArrayTable([*arrays, sliced("time", fields["timestamp"] / 1e6)], size, _KIND)
