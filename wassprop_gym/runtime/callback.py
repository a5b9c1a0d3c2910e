"""Let a kernel call a Python function in the middle of its work."""

import ctypes
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic
def call_address(context: Any, address: Any) -> Any:
    """Call the `Callback` at an address."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.FunctionType(ir.VoidType(), []).as_pointer()
        builder.call(builder.inttoptr(arguments[0], pointer), [])
        return target.get_dummy_value()

    return types.none(address), generate


class Callback:
    """A function without arguments, at a machine address.

    An exception cannot pass through a kernel, so it is kept for `raise_pending`, and the function
    is not called again until then. The kernel must leave a sound answer in place before it calls.
    """

    def __init__(self, function: Callable[[], None]) -> None:
        self._function = function
        self._error: BaseException | None = None
        self._pointer = ctypes.CFUNCTYPE(None)(self._call)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value or 0

    def _call(self) -> None:
        try:
            if self._error is None:
                self._function()
        except BaseException as error:
            self._error = error

    def raise_pending(self) -> None:
        error, self._error = self._error, None
        if error is not None:
            raise error
