"""Call a NumPy function on plain numbers, and on traced ones."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.graph.nodes import TEST
from wassprop_gym.dynamics.tracing.arrays import Recorder, TracedArray, lift, lower
from wassprop_gym.dynamics.tracing.constructors import Constructors, replaced
from wassprop_gym.dynamics.tracing.errors import TracingError, UnsupportedError
from wassprop_gym.dynamics.tracing.functions import run_function
from wassprop_gym.dynamics.tracing.logic import as_number
from wassprop_gym.dynamics.tracing.tables import traceable_tables
from wassprop_gym.dynamics.tracing.tape import Recording, Tape
from wassprop_gym.dynamics.tracing.ufuncs import run_ufunc
from wassprop_gym.dynamics.tracing.watch import swallowing_nothing

Recorder.on_ufunc, Recorder.on_function = run_ufunc, run_function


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
        result = self._run(point)
        is_vector = type(result) is np.ndarray and result.ndim == 1 and len(result) > 0
        is_ready = is_vector and result.dtype.kind == "f"
        return np.array(result if is_ready else flatten_result(result), dtype=np.float64)

    def _record(self, constructors: Constructors) -> tuple[Tape, list[Any]]:
        tape = Tape(self.state_dim, self.action_dim)
        with replaced(constructors, self.function), traceable_tables(self.function):
            return tape, self._trace(lift(np.array(tape.inputs, dtype=object)))

    def record(self, points: Array) -> Recording:
        """Trace the function, with NumPy's constructors replaced as little as it allows.

        A function with conditions needs them replaced, as NumPy's own arrays of objects would not
        convert a truth value to the array's type.
        """
        for constructors in Constructors:
            try:
                tape, results = swallowing_nothing(
                    partial(self._record, constructors), self, points
                )
                has_conditions = any(node.op == TEST for node in tape.nodes)
                if constructors is not Constructors.UNTOUCHED or not has_conditions:
                    return tape.finish_with_lines(results)
            except UnsupportedError:
                raise
            except Exception as error:
                failure = error
        raise failure
