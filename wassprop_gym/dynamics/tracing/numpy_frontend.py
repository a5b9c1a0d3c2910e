"""Call a NumPy function on plain numbers, and on traced ones."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import wassprop_gym.dynamics.tracing.functions  # noqa: F401 (fills the table of functions)
from wassprop_gym._checks import Array
from wassprop_gym.dynamics.tracing.arrays import TracedArray, lift, lower
from wassprop_gym.dynamics.tracing.constructors import ALLOCATORS, READERS, replaced
from wassprop_gym.dynamics.tracing.errors import TracingError, UnsupportedError
from wassprop_gym.dynamics.tracing.logic import as_number
from wassprop_gym.dynamics.tracing.tape import Recording, Tape


def flatten_result(result: Any) -> list[Any]:
    """List the entries of a scalar, a vector, or a list or tuple of those."""
    if result is None:
        raise TracingError("it returned None; return the result")
    if isinstance(result, list | tuple):
        return [entry for part in result for entry in flatten_result(part)]
    values = lower(result)
    if values.squeeze().ndim > 1 or values.size == 0:
        raise TracingError(f"it must return a vector, got shape {values.shape}")
    return [as_number(value) for value in values.flat]


class NumpyFunction:
    """A function of NumPy arrays."""

    def __init__(self, function: Callable[..., Any], state_dim: int, action_dim: int) -> None:
        self.function, self.state_dim, self.action_dim = function, state_dim, action_dim

    def _run(self, inputs: Any) -> Any:
        state, action = inputs[: self.state_dim].copy(), inputs[self.state_dim :].copy()
        return self.function(state, action) if self.action_dim else self.function(state)

    def _trace(self, inputs: TracedArray) -> list[Any]:
        return flatten_result(self._run(inputs))

    def __call__(self, point: Array) -> Array:
        return np.array(flatten_result(self._run(point)), dtype=np.float64)

    def _record(self, names: Sequence[str]) -> Recording:
        tape = Tape(self.state_dim, self.action_dim)
        with replaced(names, self.function):
            return tape.finish_with_lines(self._trace(lift(np.array(tape.inputs, dtype=object))))

    def record(self) -> Recording:
        """Trace the function, with as few of NumPy's constructors replaced as it allows."""
        for names in ((), READERS):
            try:
                return self._record(names)
            except UnsupportedError:
                raise
            except Exception:
                continue
        return self._record(READERS + ALLOCATORS)
