"""Call a PyTorch function on plain tensors, and on tensors with a traced shadow."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from wassprop_gym._checks import Array
from wassprop_gym.dynamics.tracing.arrays import TracedArray, lift
from wassprop_gym.dynamics.tracing.constructors import substituted
from wassprop_gym.dynamics.tracing.errors import TracingError
from wassprop_gym.dynamics.tracing.numpy_frontend import NumpyFunction, flatten_result
from wassprop_gym.dynamics.tracing.tape import Recording, Tape
from wassprop_gym.dynamics.tracing.torch_shadows import Exits, Shadows, as_numpy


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
    _accepted: Array | None = None

    def _run(self, inputs: torch.Tensor) -> Any:
        inputs = inputs[None] if self.batched else inputs
        state, action = inputs[..., : self.state_dim].clone(), inputs[..., self.state_dim :].clone()
        with torch.no_grad():
            return self.function(state, action) if self.action_dim else self.function(state)

    def _tensor(self, point: Any) -> torch.Tensor:
        return torch.tensor(point, dtype=self.dtype, device=self.device)

    def __call__(self, point: Array) -> Array:
        result = np.array(_entries(self._run(self._tensor(point)), as_numpy), dtype=np.float64)
        self._accepted = point
        return result

    def record(self) -> Recording:
        """Trace the function along a call that it has accepted."""
        tape, shadows = Tape(self.state_dim, self.action_dim), Shadows()
        inputs = self._tensor(self._accepted)
        shadows.write(inputs, lift(np.array(tape.inputs, dtype=object)))
        with Exits(shadows, self.dtype), shadows:
            result = self._run(inputs)
        return tape.finish_with_lines(_entries(result, shadows.read))


class MixedFunction(NumpyFunction):
    """A function of NumPy arrays that turns them into tensors of `dtype` along the way."""

    def __init__(
        self, function: Callable[..., Any], state_dim: int, action_dim: int, dtype: torch.dtype
    ) -> None:
        super().__init__(function, state_dim, action_dim)
        self._dtype = dtype

    def _trace(self, inputs: TracedArray) -> list[Any]:
        shadows = Shadows()

        def replace(name: str, original: Callable[..., Any]) -> Callable[..., Any]:
            return lambda array: (
                shadows.borrow(array, self._dtype)
                if isinstance(array, TracedArray)
                else original(array)
            )

        with (
            substituted(torch, ["from_numpy"], self.function, replace),
            torch.no_grad(),
            Exits(shadows, self._dtype),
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


def torch_functions(
    function: Callable[..., Any], state_dim: int, action_dim: int
) -> Iterator[TorchFunction | MixedFunction]:
    """Offer the ways to call `function`. A module of one input gets `x` and `u` joined."""
    device, call = torch.device("cpu"), function
    if isinstance(function, torch.nn.Module):
        _require_evaluation_mode(function)
        device = next((parameter.device for parameter in function.parameters()), device)
        if action_dim and _takes_one_tensor(function):

            def call(state: torch.Tensor, action: torch.Tensor) -> Any:
                return function(torch.cat([state, action], dim=-1))

    for batched in (False, True):
        for dtype in (torch.float64, torch.float32):
            yield TorchFunction(call, state_dim, action_dim, dtype, device, batched)
    if not isinstance(function, torch.nn.Module):
        for dtype in (torch.float64, torch.float32):
            yield MixedFunction(function, state_dim, action_dim, dtype)
