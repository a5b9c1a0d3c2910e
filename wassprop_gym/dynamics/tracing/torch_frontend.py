"""Call a PyTorch function on plain tensors, and on tensors with a traced shadow."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.tracing.arrays import TracedArray, lift
from wassprop_gym.dynamics.tracing.constructors import substituted
from wassprop_gym.dynamics.tracing.errors import TracingError, WrongLibraryError
from wassprop_gym.dynamics.tracing.numpy_frontend import NumpyFunction, flatten_result
from wassprop_gym.dynamics.tracing.tape import Recording, Tape
from wassprop_gym.dynamics.tracing.torch_exits import Exits
from wassprop_gym.dynamics.tracing.torch_shadows import Shadows, as_numpy
from wassprop_gym.dynamics.tracing.watch import swallowing_nothing


def _entries(result: Any, read: Callable[[torch.Tensor], Any]) -> list[Any]:
    if isinstance(result, list | tuple):
        return [entry for part in result for entry in _entries(part, read)]
    return flatten_result(read(result) if isinstance(result, torch.Tensor) else result)


@dataclass
class TorchFunction:
    """A function of tensors of one precision, with or without a leading batch axis."""

    function: Callable[..., Any]
    state_dim: int
    action_dim: int
    dtype: torch.dtype
    device: torch.device
    batched: bool

    def _run(self, inputs: torch.Tensor) -> Any:
        inputs = inputs[None] if self.batched else inputs
        state, action = inputs[..., : self.state_dim].clone(), inputs[..., self.state_dim :].clone()
        with torch.no_grad():
            return self.function(state, action) if self.action_dim else self.function(state)

    def _tensor(self, point: Any) -> torch.Tensor:
        return torch.tensor(point, dtype=self.dtype, device=self.device)

    def __call__(self, point: Array) -> Array:
        return np.array(_entries(self._run(self._tensor(point)), as_numpy), dtype=np.float64)

    def _is_meant_for_float32(self, shadows: Shadows, point: Array) -> bool:
        """Float64 runs many functions that their authors call in PyTorch's default precision."""
        if self.dtype != torch.float64 or torch.get_default_dtype() != torch.float32:
            return False
        try:
            replace(self, dtype=torch.float32)(point)
        except Exception:
            return False
        return torch.float64 not in shadows.parameter_types

    def _record(self, point: Array) -> tuple[Recording, bool]:
        """Return the trace, and whether the function is meant for another precision."""
        tape, shadows = Tape(self.state_dim, self.action_dim), Shadows()
        inputs, exits = self._tensor(point), Exits(shadows)
        shadows.write(inputs, lift(np.array(tape.inputs, dtype=object)))
        with substituted(torch, ["finfo"], self.function, exits.noting_precision), exits, shadows:
            result = self._run(inputs)
        recording = tape.finish_with_lines(_entries(result, shadows.read))
        return recording, exits.reads_precision and self._is_meant_for_float32(shadows, point)

    def record(self, points: Array) -> Recording:
        """Trace the function along the call at `points[0]`, which it has accepted."""
        recording, misread = swallowing_nothing(partial(self._record, points[0]), self, points)
        if misread:
            raise WrongLibraryError("it depends on its precision; give its eps as a number")
        return recording


class MixedFunction(NumpyFunction):
    """A function of NumPy arrays that turns them into tensors along the way."""

    def _trace(self, inputs: TracedArray) -> list[Any]:
        shadows = Shadows()

        def borrowing(name: str, original: Callable[..., Any]) -> Callable[..., Any]:
            return lambda a: shadows.borrow(a) if a.dtype == object else original(a)

        with (
            substituted(torch, ["from_numpy"], self.function, borrowing),
            torch.no_grad(),
            Exits(shadows),
            shadows,
        ):
            result = self._run(inputs)
        return _entries(result, shadows.read)


def _require_evaluation_mode(module: torch.nn.Module) -> None:
    """Refuse before the first call, which would change the module's running statistics."""
    for layer in module.modules():
        if layer.training and getattr(layer, "track_running_stats", False):
            raise TracingError(
                f"cannot trace {type(layer).__name__} in training mode; call .eval() on the module"
            )


def _takes_one_tensor(module: torch.nn.Module) -> bool:
    try:
        inspect.signature(module.forward).bind(None, None)
    except TypeError:
        return True
    return False


def _call_module(module: torch.nn.Module, joined: bool, *inputs: torch.Tensor) -> Any:
    _require_evaluation_mode(module)  # it may be called again after its training has resumed
    return module(torch.cat(inputs, dim=-1)) if joined else module(*inputs)


def torch_functions(
    function: Callable[..., Any], state_dim: int, action_dim: int
) -> Iterator[TorchFunction | MixedFunction]:
    """Offer the ways to call `function`. A module of one input gets `x` and `u` joined."""
    device, dtypes = torch.device("cpu"), [torch.float64, torch.float32]
    if isinstance(function, torch.nn.Module):
        _require_evaluation_mode(function)
        if (parameter := next(function.parameters(), None)) is not None:
            device = parameter.device
            dtypes.sort(key=lambda dtype: dtype != parameter.dtype)
        function = partial(_call_module, function, action_dim > 0 and _takes_one_tensor(function))
    else:
        yield MixedFunction(function, state_dim, action_dim)
    for batched in (False, True):
        for dtype in dtypes:
            yield TorchFunction(function, state_dim, action_dim, dtype, device, batched)
