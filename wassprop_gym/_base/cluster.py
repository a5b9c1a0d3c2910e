"""Reach a Dask cluster."""

from typing import Any

_CONNECT_SECONDS = 10


def connect(scheduler: str) -> Any:
    """Return a client of the scheduler at an address."""
    try:
        import distributed
    except ImportError:
        raise ValueError("a scheduler needs Dask; run: pip install 'wassprop-gym[dask]'") from None
    try:
        return distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise OSError(f"no Dask scheduler answers at {scheduler}; check the address") from error
