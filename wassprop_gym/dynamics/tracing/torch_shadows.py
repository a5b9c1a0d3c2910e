"""Follow PyTorch's primitive operations on real tensors.

The memory of each tensor that depends on the inputs has a shadow: a traced array with one entry per
element. A tensor reads its shadow with its own strides, so views and in-place operations need no
rules, and the user's code meets only ordinary tensors.
"""

from typing import Any

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

from wassprop_gym.dynamics.tracing.arrays import TracedArray, as_traced, is_traced, view_as
from wassprop_gym.dynamics.tracing.errors import (
    BRANCHING,
    CONVERSION,
    RANDOMNESS,
    TracingError,
    unsupported,
)
from wassprop_gym.dynamics.tracing.torch_operations import MOVES, OPERATIONS, SHAPE_ONLY

_UNMARKED_VIEWS = ("_unsafe_view", "unsafe_split")
_REINTERPRETING = ("view.dtype", "_neg_view.default", "resize_.default", "resize_as_.default")
_CLOSED_ON_TRUTHS = ("add", "mul")  # with out=, these compute in their inputs' type
_FILLING = ("copy", "fill", "masked_fill", "index_put")
_SHARED = (
    "a tensor shares its memory with a NumPy array, and both stay in use; convert a copy, with "
    "torch.tensor(array) or tensor.clone().numpy()"
)


def as_numpy(tensor: torch.Tensor) -> Any:
    """Return a copy of a tensor's numbers."""
    dtype = torch.float64 if tensor.is_floating_point() else tensor.dtype
    return tensor.detach().to("cpu", dtype, copy=True).numpy()


def _held(dtype: torch.dtype) -> np.dtype:
    """Return NumPy's name for a type."""
    try:
        return np.dtype(str(dtype).removeprefix("torch."))
    except TypeError:
        raise TracingError(f"it computes in {dtype}; use float32 or float64") from None


def _flat(array: TracedArray) -> list[Any]:
    return list(np.asarray(array).flat)


class Shadows(TorchDispatchMode):
    """Repeat each operation on the shadows of its arguments."""

    def __init__(self) -> None:
        super().__init__()
        # Holding the storage keeps its address from being used again.
        self._memory: dict[int, tuple[torch.UntypedStorage, Any]] = {}
        # Further results that no rule computes, such as the position of a maximum.
        self._untraced: dict[int, tuple[torch.Tensor, str]] = {}
        # Memory shared with NumPy is traced as two copies, which must never be seen to differ.
        self._borrowed: dict[int, tuple[TracedArray, list[Any]]] = {}
        self._surrendered: set[int] = set()
        self.parameter_types: set[torch.dtype] = set()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # guarding against the compiler would import it, which takes seconds

    def _view(self, tensor: torch.Tensor) -> Any:
        entries = self._memory[tensor.untyped_storage().data_ptr()][1]
        strides = [stride * entries.itemsize for stride in tensor.stride()]
        offset = int(tensor.storage_offset()) * entries.itemsize
        view = np.ndarray(tuple(tensor.shape), object, entries, offset, strides)
        return view_as(view, _held(tensor.dtype))

    def _has_shadow(self, tensor: Any) -> bool:
        if not isinstance(tensor, torch.Tensor) or tensor.numel() == 0:
            return False
        address = tensor.untyped_storage().data_ptr()
        if address in self._untraced:
            raise unsupported("torch", f"{self._untraced[address][1]}(...)[1]")
        if address in self._surrendered:
            raise TracingError(_SHARED)
        if address in self._borrowed:
            array, entries = self._borrowed[address]
            if any(now is not then for now, then in zip(_flat(array), entries, strict=True)):
                raise TracingError(_SHARED)
        return address in self._memory

    def follows(self, data: Any) -> bool:
        """Tell whether a tensor in `data` depends on the inputs."""
        return any(self._has_shadow(x) and is_traced(self._view(x)) for x in tree_leaves(data))

    def read(self, tensor: torch.Tensor) -> Any:
        """Return a tensor's shadow, or its numbers if it has none."""
        return self._view(tensor) if self._has_shadow(tensor) else as_numpy(tensor)

    def write(self, tensor: torch.Tensor, entries: Any) -> None:
        """Set a tensor's shadow."""
        if tensor.numel() == 0:
            return
        if tensor.untyped_storage().data_ptr() in self._borrowed:
            raise TracingError(_SHARED)
        if not self._has_shadow(tensor):
            storage = tensor.untyped_storage()
            if not storage.resizable():  # NumPy sees this memory, and would miss the shadow
                raise TracingError(_SHARED)
            whole = tensor.as_strided((storage.nbytes() // tensor.element_size(),), (1,), 0)
            self._memory[storage.data_ptr()] = storage, as_numpy(whole).astype(object)
        entries = as_traced(entries)
        fits = entries.size == tensor.numel()
        self._view(tensor)[...] = entries.reshape(tuple(tensor.shape)) if fits else entries

    def borrow(self, data: Any) -> torch.Tensor:
        """Stand in for `torch.from_numpy`. The tensor holds the constants, and ones elsewhere."""
        array = as_traced(data)
        numbers = [1.0 if is_traced(entry) else float(entry) for entry in _flat(array)]
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            tensor = torch.tensor(np.array(numbers, dtype=array.held)).reshape(array.shape)
            self.write(tensor, array)
            self._borrowed[tensor.untyped_storage().data_ptr()] = array, _flat(array)
        return tensor

    def expose(self, tensor: torch.Tensor) -> bool:
        """Before others see a tensor's memory, drop a shadow of constants. Tell if one remains."""
        address = tensor.untyped_storage().data_ptr()
        if self._has_shadow(tensor) and not is_traced(self._memory[address][1]):
            del self._memory[address]
        return self._has_shadow(tensor)

    def surrender(self, tensor: torch.Tensor) -> Any:
        """Stand in for `tensor.numpy()`. The tensor may not be used again."""
        array, address = self._view(tensor).copy(), tensor.untyped_storage().data_ptr()
        if address in self._borrowed:
            raise TracingError(_SHARED)
        self._surrendered.add(address)
        return array

    def _move(self, operation: Any, arguments: Any, options: Any) -> Any:
        """Run an operation that only moves entries on their serial numbers."""
        entries: list[Any] = [0.0]

        def number(tensor: torch.Tensor) -> torch.Tensor:
            if not tensor.is_floating_point() and not self.follows(tensor):
                return tensor
            entries.extend(np.asarray(self.read(tensor)).flat)
            serials = torch.arange(len(entries) - tensor.numel(), len(entries), dtype=torch.float64)
            return serials.reshape(tensor.shape).to(tensor.device)

        arguments, options = tree_map_only(torch.Tensor, number, (arguments, options))
        return np.array(entries, dtype=object)[
            as_numpy(operation(*arguments, **options)).astype(int)
        ]

    def _record(self, name: str, operation: Any, arguments: Any, options: Any) -> Any:
        """Run an operation on the real tensors, and on their shadows."""
        if name == "_local_scalar_dense":
            raise TracingError(BRANCHING if arguments[0].dtype == torch.bool else CONVERSION)
        if name in ("index", "index_select", "gather") and self.follows(arguments[1:]):
            raise TracingError("indexing by a traced value cannot be traced; use torch.where")
        if name in MOVES:
            entries = self._move(operation, arguments, options)
            return operation(*arguments, **options), entries
        if name not in OPERATIONS:
            raise unsupported("torch", name)
        given = {key: option for key, option in options.items() if key != "out"}
        shadows, given = tree_map_only(torch.Tensor, self.read, (arguments, given))
        result = operation(*arguments, **options)
        dtype = options.get("dtype") or tree_leaves(result)[0].dtype
        tensors = [leaf for leaf in tree_leaves(arguments) if isinstance(leaf, torch.Tensor)]
        promotes = dtype.is_floating_point and not any(t.is_floating_point() for t in tensors)
        if options.get("dtype") or (promotes and name not in _CLOSED_ON_TRUTHS):
            shadows = tree_map_only(np.ndarray, lambda a: a.astype(_held(dtype)), shadows)
        return result, OPERATIONS[name](*shadows, **given)

    def _require_no_overlap(self, name: str, target: Any, sources: Any) -> None:
        """PyTorch notices few writes that overlap what they read, and leaves their order open."""
        written = np.asarray(self._view(target))
        for source in filter(self._has_shadow, tree_leaves(sources)):
            read = np.asarray(self._view(source))
            is_same = read.__array_interface__ == written.__array_interface__
            only_fills = name in _FILLING and not any(source.stride())
            if not (is_same or only_fills) and np.shares_memory(written, read):
                raise TracingError(
                    f"torch.{name} writes to memory that it also reads, in no fixed order; "
                    "read a .clone()"
                )

    def _run_on_constants(self, operation: Any, arguments: Any, options: Any) -> Any:
        result = operation(*arguments, **options)
        changed = arguments[:1] if operation._schema.is_mutable and result is None else result
        for tensor in filter(self._has_shadow, tree_leaves(changed)):
            self.write(tensor, as_numpy(tensor))
        return result

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, options = func.overloadpacket.__name__.removesuffix("_"), kwargs or {}
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise TracingError(f"it calls torch.{name}, so {RANDOMNESS}")
        if func.__name__ in _REINTERPRETING and self._has_shadow(args[0]):
            raise unsupported("torch", func.__name__)
        self.parameter_types |= {a.dtype for a in args if isinstance(a, torch.nn.Parameter)}
        if (name not in OPERATIONS and name not in MOVES) or func._overloadname == "other":
            with self:
                if (parts := func.decompose(*args, **options)) is not NotImplemented:
                    return parts
        is_view = func.is_view or name in _UNMARKED_VIEWS or torch.Tag.inplace_view in func.tags
        if is_view or name in SHAPE_ONLY:
            return func(*args, **options)
        if not self.follows((args, options)):
            return self._run_on_constants(func, args, options)
        target = options.get("out", args[0]) if func._schema.is_mutable else None
        if self._has_shadow(target) and target is not None and target.numel() > 1:
            self._require_no_overlap(name, target, args)
        result, entries = self._record(name, func, args, options)
        first, *others = tree_leaves(result)
        self.write(first, entries)
        for other in others:
            self._untraced[other.untyped_storage().data_ptr()] = other, name
        return result
