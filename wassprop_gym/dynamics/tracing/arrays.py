"""What a NumPy function receives in the place of numbers: scalars and arrays that record.

Both know the type that the real value has, as `held`. To NumPy they are objects.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from wassprop_gym.dynamics.tracing.casts import DOUBLE, cast
from wassprop_gym.dynamics.tracing.errors import (
    BRANCHING,
    CONVERSION,
    KeyedError,
    TracingError,
    called_by_user,
    unsupported,
)
from wassprop_gym.dynamics.tracing.logic import Condition, Truth, Value, tape_of
from wassprop_gym.dynamics.tracing.tape import Form

Values = NDArray[Any]  # an object array of `Value`


def each(rule: Callable[..., Any], *arrays: Any) -> Values:
    """Apply a rule to single entries, with broadcasting."""
    return np.asarray(np.frompyfunc(rule, len(arrays), 1)(*arrays), dtype=object)


def meant_type(dtype: Any) -> np.dtype:
    """Read a type that the user gives, which may be the `dtype` of a traced array."""
    return np.dtype((np.dtype(dtype).metadata or {}).get("held", dtype))


def type_of(data: Any) -> np.dtype:
    """Return the type that `np.asarray(data)` has in a call on numbers."""
    if isinstance(data, Scalar):
        return data.held
    if isinstance(data, np.ndarray) and (dtype := meant_type(data.dtype)).kind != "O":
        return dtype
    if not isinstance(data, list | tuple | np.ndarray):
        return np.asarray(data).dtype
    types = set(map(type_of, data.flat if isinstance(data, np.ndarray) else data))
    return np.result_type(*types) if types else DOUBLE


def _unwrap(dtype: np.dtype, entry: Any) -> Value:
    if isinstance(entry, Scalar):
        return entry.value if entry.held == dtype else cast(entry.value, dtype)
    if isinstance(entry, np.ndarray) and entry.size == 1:
        return _unwrap(dtype, np.asarray(entry).item())
    if isinstance(entry, int | float | np.bool_ | np.integer | np.floating):
        return cast(float(entry), dtype)
    raise TracingError(f"it must compute with real numbers of regular shape, got {entry!r:.60}")


def _wrap(dtype: np.dtype, value: Value) -> Any:
    value = cast(value, dtype)
    return Scalar(value, dtype) if isinstance(value, Form | Condition) else dtype.type(value)


def lower(data: Any, dtype: np.dtype | None = None) -> Values:
    """Read anything array-like as an array of forms, conditions and constants of one type."""
    values = each(partial(_unwrap, type_of(data)), np.asarray(data, dtype=object))
    return values if dtype is None else each(lambda value: cast(value, dtype), values)


def lift(values: Values, dtype: np.dtype | None = None) -> "TracedArray":
    """Undo `lower`. Without a type, the result holds truth values or else float64."""
    if dtype is None:
        dtype = np.dtype(bool) if all(isinstance(v, Truth) for v in values.flat) else DOUBLE
    return view_as(each(partial(_wrap, dtype), values), dtype)


def view_as(entries: NDArray[Any], dtype: np.dtype) -> "TracedArray":
    """View an object array as a traced array of this type."""
    array = entries.view(TracedArray)
    array.held = dtype
    return array


def as_traced(data: Any) -> "TracedArray":
    """Read anything array-like as a traced array. An object array shares its memory with it."""
    if not isinstance(data, np.ndarray) or data.dtype != object:
        return lift(lower(data), type_of(data))
    return data if isinstance(data, TracedArray) else view_as(data, type_of(data))


def is_traced(data: Any) -> bool:
    """Tell whether anything in `data` depends on the inputs."""
    if isinstance(data, np.ndarray):
        return data.dtype == object and any(map(is_traced, np.asarray(data).flat))
    return any(map(is_traced, data)) if isinstance(data, list | tuple) else isinstance(data, Scalar)


def plain(data: Any) -> Any:
    """Turn the arrays in `data`, which hold only constants, into ordinary ones."""
    if type(data) in (list, tuple):
        return type(data)(map(plain, data))
    return lower(data).astype(type_of(data)) if isinstance(data, TracedArray) else data


def stand_in(data: Any) -> Any:
    """Return numbers of the same type and shape, on which NumPy shows what type a result has."""
    if type(data) in (list, tuple):
        return type(data)(map(stand_in, data))
    if isinstance(data, Scalar):
        return data.held.type(1)
    if not isinstance(data, np.ndarray) or data.dtype != object:
        return data
    if type_of(data).kind != "f" and not is_traced(data):
        return plain(as_traced(data))
    return np.ones_like(np.asarray(data), dtype=type_of(data))


class Recorder:
    """NumPy's two dispatch protocols. `numpy_frontend` says which functions answer them."""

    on_ufunc: ClassVar[Callable[..., Any]]
    on_function: ClassVar[Callable[..., Any]]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return Recorder.on_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return Recorder.on_function(function, arguments, options)


class Scalar(Recorder, NDArrayOperatorsMixin):
    """One traced number or truth value."""

    def __init__(self, value: Form | Condition, held: np.dtype) -> None:
        self.value, self.held = value, held

    def escape(self) -> None:
        """Note that this value is now kept where its real type may change without our knowing."""
        tape_of(self.value).has_untyped_arrays = True
        if isinstance(self.value, Condition):
            self.value.escaped = True

    def __getattr__(self, name: str) -> Any:
        """Offer an array's methods, and `sin` and the like, which NumPy calls on objects."""
        if name == "__array_interface__" and called_by_user():
            self.escape()  # NumPy asks this of each entry of a list that it turns into an array
        if name.startswith("_") or name in ("value", "held"):
            raise AttributeError(name)
        if not hasattr(np.ndarray, name) and isinstance(getattr(np, name, None), np.ufunc):
            return partial(getattr(np, name), self)
        found = getattr(as_traced(self), name)
        if name in ("astype", "copy"):
            return lambda *arguments, **options: found(*arguments, **options)[()]
        return found

    def __getitem__(self, key: Any) -> Any:
        return as_traced(self)[key]

    def __iter__(self) -> NoReturn:
        raise TypeError("a scalar is not iterable")

    def _refuse(self, reason: str, kind: type[TracingError] = TracingError) -> NoReturn:
        """Raise an error that counts even if the function catches it, in whichever thread."""
        error, refusals = kind(reason), tape_of(self.value).refusals
        if refusals is not None and error not in refusals:
            refusals.append(error)
        raise error

    def __bool__(self) -> NoReturn:
        self._refuse(BRANCHING)

    def __float__(self) -> NoReturn:
        self._refuse(CONVERSION)

    def __hash__(self) -> NoReturn:
        self._refuse(
            "a traced value cannot be looked up in a dict, a set or a cache; choose with "
            "np.where(u[0] == 1, a, b) or np.select",
            KeyedError,
        )

    def __index__(self) -> NoReturn:
        self._refuse(
            "int() of a traced value, or indexing by one, cannot be traced; choose with "
            "np.where(u[0] == 1, a, b) or np.select"
        )

    def __round__(self, digits: int | None = None) -> NoReturn:
        raise unsupported("np", "round")

    def __copy__(self) -> "Scalar":
        return self

    def __deepcopy__(self, memo: Any) -> "Scalar":
        return self

    def __reduce_ex__(self, protocol: Any) -> NoReturn:
        self._refuse(CONVERSION)

    def __repr__(self) -> str:
        return "<traced value>"


class TracedArray(Recorder, np.ndarray):
    """An array of `Scalar`s and constants. Views and assignments work as for any array."""

    held: np.dtype

    def __array_finalize__(self, parent: Any) -> None:
        self.held = getattr(parent, "held", DOUBLE)

    @property
    def dtype(self) -> np.dtype:
        """The object type, marked so that `other.astype(x.dtype)` means what it does on numbers."""
        stored = np.asarray(self).dtype
        return np.dtype(object, metadata={"held": self.held}) if stored.kind == "O" else stored

    def __getitem__(self, key: Any) -> Any:
        if is_traced(key):
            raise TracingError(
                "indexing by a traced value or mask cannot be traced; use np.where(mask, a, b)"
            )
        found = super().__getitem__(plain(key))
        if isinstance(found, np.ndarray) or self.dtype != object:
            return found
        return _wrap(self.held, _unwrap(self.held, found))

    def __setitem__(self, key: Any, value: Any) -> None:
        if not is_traced(key):
            if self.held.kind in "iu" and not (is_traced(value) or isinstance(value, np.ndarray)):
                np.empty(self.shape, self.held)[plain(key)] = plain(value)  # it may overflow
            np.asarray(self)[plain(key)] = np.asarray(lift(lower(value), self.held))
        elif self._is_mask(key) and np.size(value) == 1:
            self[...] = np.where(key, lift(lower(value), self.held).reshape(()), self)
        else:
            raise TracingError("assigning by a traced index cannot be traced; use np.where")

    def _is_mask(self, key: Any) -> bool:
        is_array = not isinstance(key, tuple)
        return is_array and type_of(key).kind == "b" and np.shape(key) == self.shape

    def settle(self) -> "TracedArray":
        """Give the array's type to entries that NumPy's own code has stored in it."""
        if self.flags.writeable:
            self[...] = self
        return self

    def fill(self, value: Any) -> None:
        self[...] = value

    def put(self, indices: Any, values: Any, mode: Any = "raise") -> None:
        np.asarray(self).put(plain(indices), np.asarray(as_traced(values)), mode)
        self.settle()

    def astype(self, dtype: Any, *arguments: Any, copy: bool = True, **options: Any) -> Any:  # type: ignore[override]
        dtype = meant_type(dtype)
        if arguments or options.get("order", "K") != "K":
            return self.astype(dtype).copy(arguments[0] if arguments else options["order"])
        if dtype.kind == "O":
            return self._released().copy()
        if dtype == self.held and not copy:
            return self
        if dtype.kind != "f" and not is_traced(self):
            return plain(self).astype(dtype)
        return lift(lower(self), dtype)

    def _released(self) -> NDArray[Any]:
        """Return the entries as Python's own numbers, among which `True + True` is 2."""
        for entry in np.asarray(self).flat:
            if isinstance(entry, Scalar) and self.held.kind != "f":
                entry.escape()
        return each(lambda v: v.item() if isinstance(v, np.generic) else v, np.asarray(self))

    def tolist(self) -> Any:
        return self._released().tolist()

    def item(self, *index: Any) -> Any:
        return self._released().item(*index)

    def tobytes(self, order: Any = "C") -> bytes:
        if is_traced(self):
            raise TracingError(CONVERSION)
        return bytes(plain(self).tobytes(order))

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(self, other)

    def argmax(self, *arguments: Any, **options: Any) -> Any:
        return np.argmax(self, *arguments, **options)

    def argmin(self, *arguments: Any, **options: Any) -> Any:
        return np.argmin(self, *arguments, **options)

    def mean(self, *arguments: Any, **options: Any) -> Any:
        return np.mean(self, *arguments, **options)
