"""Files that appear whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

StrPath = str | os.PathLike[str]


def require_writable(path: StrPath) -> None:
    """Refuse an output that cannot be written, before the work that would fill it."""
    target = Path(path)
    if target.is_dir():
        raise ValueError(f"cannot write {target}: it is a folder; give the name of a file")
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {target}: there is no folder {target.parent}; create it")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise ValueError(f"cannot write {target}: permission denied; choose another place")


@contextlib.contextmanager
def open_atomic(path: StrPath, mode: str = "w") -> Iterator[IO[Any]]:
    """Open a file that replaces `path` when the block ends, and vanishes if the block fails.

    `mode` is "w" (UTF-8, line ends as written) or "wb". A link is followed and permissions are
    kept. A pipe or a device cannot be replaced, and is written directly.
    """
    require_writable(path)
    options: dict[str, Any] = {} if "b" in mode else {"encoding": "utf-8", "newline": ""}
    if Path(path).exists() and not Path(path).is_file():
        with open(path, mode, **options) as stream:
            yield stream
        return
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name[:64]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, mode.replace("w", "x"), **options) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def write_atomic(path: StrPath, content: str | bytes) -> None:
    """Replace `path` by `content` in one step."""
    with open_atomic(path, "wb" if isinstance(content, bytes) else "w") as stream:
        stream.write(content)
