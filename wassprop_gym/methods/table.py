"""The table of methods. To add one, write a module with `Method`'s two functions, and list it here.

A home is imported when it is first used, so that the command line's help can read the table.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Literal, NamedTuple, cast

if TYPE_CHECKING:
    from wassprop_gym.methods.interface import Method

Use = Literal["certify", "propagate", "online"]


class Entry(NamedTuple):
    """A method's module below `methods`, and why only `certify` can use it, if that is so."""

    home: str
    offline_only: str = ""


METHODS = {
    "auto": Entry("least"),
    "linearized": Entry("linearized.method"),
    "quantized": Entry("quantized.method"),
    "path": Entry("path.method"),
    "grid": Entry("grid.method", "it works back from a fixed last step, and gives no balls"),
}


def require_method(method: str, use: Use = "online") -> None:
    """Refuse a name that is not in the table, or a method that does not serve this use."""
    served = [name for name, entry in METHODS.items() if use == "certify" or not entry.offline_only]
    if not isinstance(method, str) or method not in served:
        message = f"method must be one of {', '.join(map(repr, served))}, got {method!r:.60}"
        if isinstance(method, str) and method in METHODS:
            message += f"; only certify can use that, because {METHODS[method].offline_only}"
        raise ValueError(message)


def find_method(method: str, use: Use) -> "Method":
    """Return the home of a method."""
    require_method(method, use)
    return cast("Method", import_module(f"wassprop_gym.methods.{METHODS[method].home}"))
