"""Where machine code is kept."""

import functools
import os
import tempfile
from pathlib import Path


@functools.cache
def cache_root() -> Path | None:
    """Return a writable folder for machine code, outside the (perhaps read-only) installation."""
    base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    root = Path(os.path.expanduser(base)) / "wassprop-gym"
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError:
        return None
    return root
