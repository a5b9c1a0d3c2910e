"""Catch the calls that move numbers in or out of a tensor without a primitive operation."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from wassprop_gym.dynamics.tracing.arrays import TracedArray, is_traced
from wassprop_gym.dynamics.tracing.errors import (
    BRANCHING,
    CONVERSION,
    TracingError,
    WrongLibraryError,
    unsupported,
)
from wassprop_gym.dynamics.tracing.torch_shadows import Shadows

_CONSTRUCTORS = {"tensor": 0, "as_tensor": 0, "asarray": 0, "new_tensor": 1}  # where the data is
_TO_NUMBERS = ("__float__", "__int__", "__index__", "__complex__", "item")
_TO_MEMORY = (
    "apply_",
    "map_",
    "map2_",
    "__dlpack__",
    "__reduce_ex__",
    "untyped_storage",
    "storage",
)


def _stack(data: Any, like: torch.Tensor) -> torch.Tensor:
    """Do what `torch.tensor` does with nested lists, by primitive operations."""
    if isinstance(data, Sequence):
        return torch.stack([_stack(part, like) for part in data])
    return torch.as_tensor(data, dtype=torch.float64, device=like.device).reshape(())


def _listed(data: Any) -> Any:
    is_sequence = isinstance(data, Sequence) and not isinstance(data, str)
    return [_listed(part) for part in data] if is_sequence else data


class Exits(TorchFunctionMode):
    """`reads_precision` says that the function used a default which depends on its float type."""

    def __init__(self, shadows: Shadows) -> None:
        super().__init__()
        self._shadows, self.reads_precision = shadows, False

    def noting_precision(self, name: str, original: Callable[..., Any]) -> Callable[..., Any]:
        """Stand in for `torch.finfo`."""

        def finfo(*arguments: Any) -> Any:
            self.reads_precision = True
            return original(*arguments)

        return finfo

    def _refuse_exit(self, name: str, args: Any) -> None:
        leaves = name == "__array__" and self._shadows.expose(args[0])
        if leaves or (name == "tolist" and self._shadows.follows(args)):
            raise (WrongLibraryError if name == "__array__" else TracingError)(
                f"a traced tensor leaves PyTorch through .{name}() or a NumPy function; use "
                "torch operations throughout, and return the tensor"
            )
        if name == "__bool__" and self._shadows.follows(args):
            raise TracingError(BRANCHING)
        if name in _TO_NUMBERS and self._shadows.follows(args):
            raise TracingError(CONVERSION)
        if name in _TO_MEMORY and (self._shadows.expose(args[0]) or self._shadows.follows(args)):
            raise unsupported("torch", name)
        if name == "new" and self._shadows.follows([a for a in args if isinstance(a, Sequence)]):
            raise TracingError(CONVERSION)

    def _construct(self, func: Any, place: int, args: Any, options: dict[str, Any]) -> Any:
        for key in options.keys() & {"data", "obj"}:
            args = (*args, options.pop(key))
        data = _listed(args[place])
        if isinstance(data, list) and self._shadows.follows(data):
            like = next(leaf for leaf in tree_leaves(data) if isinstance(leaf, torch.Tensor))
            return _stack(data, like).to(func(*args, **options))
        if isinstance(data, TracedArray) or is_traced(data):
            args = (*args[:place], self._shadows.borrow(data), *args[place + 1 :])
            if isinstance(data, list):  # a list shares no memory
                return func(*args, **options).clone()
        return func(*args, **options)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, options = getattr(func, "__name__", ""), dict(kwargs or {})
        if name == "numpy" and self._shadows.expose(args[0]):
            return self._shadows.surrender(args[0])
        self._refuse_exit(name, args)
        if name == "rms_norm" and options.get("eps", args[3] if len(args) > 3 else None) is None:
            self.reads_precision = True
        if name in _CONSTRUCTORS:
            return self._construct(func, _CONSTRUCTORS[name], args, options)
        if name == "__deepcopy__" and self._shadows.follows(args[0]):
            return args[0].clone()
        return func(*args, **options)
