"""Write a loop once, for kernels and for Python.

A search that calls only kernels is compiled with them. When a part of it needs Python, such as a
controller that cannot be traced, Python runs the same search and calls the kernels. No kernel ever
calls Python.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numba.extending import intrinsic, overload, typeof_impl
from numpy.typing import NDArray

from wassprop_gym._jit.compile import kernel
from wassprop_gym._jit.references import by_reference

F = TypeVar("F", bound=Callable[..., Any])


class _Driver:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.py_func, self.compiled = function, kernel(function)
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        return self.py_func(*arguments)


@typeof_impl.register(_Driver)
def _type_of_driver(function: _Driver, context: Any) -> Any:
    return typeof_impl(function.compiled, context)


def driver(function: F) -> F:
    """Compile a function when a kernel calls it, and interpret it when Python does.

    It calls entries and other drivers only. It may use a Python object that it gets as an argument,
    under `if argument is not None`: kernels pass None, and Numba drops that branch.
    """
    return cast(F, _Driver(function))


@by_reference
class _Places(NamedTuple):
    sample: Any
    addresses: NDArray[np.int64]


class Roster(_Places):
    """A list of structures of one type, which kernels read with `member`."""

    members: list[Any]

    def __new__(cls, members: Iterable[Any]) -> "Roster":
        listed = list(members)
        addresses = np.array([each._address for each in listed], dtype=np.int64)
        roster = super().__new__(cls, listed[0], addresses)
        roster.members = listed
        return roster

    def put(self, index: int, structure: Any) -> None:
        """Replace a member by one of the same type."""
        self.members[index], self.addresses[index] = structure, structure._address

    def __reduce__(self) -> tuple[Any, ...]:
        return Roster, (self.members,)


def member(roster: Roster, index: int) -> Any:
    return roster.members[index]


@intrinsic
def _structure_at(typing: Any, sample: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[1], arguments[0].type)

    return sample(sample, address), generate


@overload(member)
def _member(roster, index):  # type: ignore[no-untyped-def]  # Numba compares the two signatures
    return lambda roster, index: _structure_at(roster.sample, roster.addresses[index])
