"""What a NumPy function receives in the place of numbers: scalars and arrays that record."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from wassprop_gym.dynamics.tracing import algebra, logic
from wassprop_gym.dynamics.tracing.elementwise import RULES, Rule
from wassprop_gym.dynamics.tracing.errors import (
    BRANCHING,
    CONVERSION,
    TracingError,
    UnsupportedError,
    unsupported,
)
from wassprop_gym.dynamics.tracing.logic import Condition, Value
from wassprop_gym.dynamics.tracing.tape import Form

Values = NDArray[Any]  # an object array of `Value`
FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {}  # NumPy's functions, and our versions


def _unwrap(entry: Any) -> Value:
    if isinstance(entry, Scalar):
        return entry.value
    if isinstance(entry, np.ndarray) and entry.size == 1:
        return _unwrap(np.asarray(entry).item())
    if isinstance(entry, bool | np.bool_):
        return bool(entry)
    if isinstance(entry, int | float | np.integer | np.floating):
        return float(entry)
    raise TracingError(f"it must compute with real numbers of regular shape, got {entry!r:.60}")


def _wrap(value: Any) -> Any:
    return Scalar(value) if isinstance(value, Form | Condition) else np.asarray(value)[()]


def _each(rule: Callable[..., Any], *arrays: Any) -> Values:
    return np.asarray(np.frompyfunc(rule, len(arrays), 1)(*arrays), dtype=object)


def lower(data: Any) -> Values:
    """Read anything array-like as an array of forms, conditions and constants."""
    return _each(_unwrap, np.asarray(data, dtype=object))


def lift(values: Any) -> Any:
    """Undo `lower`. As in NumPy, a result without axes is a scalar."""
    wrapped = _each(_wrap, values)
    return wrapped.view(TracedArray) if wrapped.ndim else wrapped.item()


def as_traced(data: Any) -> "TracedArray":
    """View anything array-like as a traced array."""
    return np.asarray(data, dtype=object).view(TracedArray)


def is_traced(data: Any) -> bool:
    """Tell whether anything in `data` depends on the inputs."""
    if isinstance(data, np.ndarray):
        return data.dtype == object and any(map(is_traced, np.asarray(data).flat))
    return any(map(is_traced, data)) if isinstance(data, list | tuple) else isinstance(data, Scalar)


def _plain(data: Any) -> Any:
    """Turn the arrays in `data`, which hold only constants, into ordinary ones."""
    if type(data) in (list, tuple):
        return type(data)(map(_plain, data))
    return np.array(data.tolist()) if isinstance(data, TracedArray) else data


def _adopt(result: Any) -> Any:
    if type(result) in (list, tuple):
        return type(result)(map(_adopt, result))
    return as_traced(result) if type(result) is np.ndarray and result.dtype == object else result


def elementwise(name: str, *arguments: Any) -> Any:
    """Apply one of `RULES`, with broadcasting."""
    return lift(_each(RULES[name], *map(lower, arguments)))


def _matrix_product(a: Values, b: Values) -> Values:
    for left, right, flipped in ((a, b, False), (b.T, a.T, True)):
        if not any(isinstance(entry, Form) for entry in left.flat):
            columns = [algebra.transform(left.astype(float), list(column)) for column in right.T]
            product = np.array(columns, dtype=object).reshape(len(columns), len(left))
            return product if flipped else product.T
    return _reduce(algebra.add, _each(algebra.multiply, a[:, :, None], b[None]), 1, initial=0.0)


def _matmul(first: Any, second: Any) -> Any:
    a, b = (
        _each(logic.as_number, lower(data)) if is_traced(data) else np.asarray(data, dtype=float)
        for data in (first, second)
    )
    shape = np.matmul(np.zeros(a.shape), np.zeros(b.shape)).shape
    signature = "(i,j),(j,k)->(i,k)"
    product = np.vectorize(_matrix_product, otypes=[object], signature=signature)
    return lift(product(np.atleast_2d(a), b[:, None] if b.ndim == 1 else b).reshape(shape))


def _reduce(rule: Rule, values: Values, axis: Any, **options: Any) -> Values:
    ufunc = np.frompyfunc(rule, 2, 1, identity=None)
    return np.asarray(ufunc.reduce(values, axis, **options), dtype=object)


def _run_ufunc(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: Any) -> Any:
    name = ufunc.__name__
    if not is_traced(inputs) and not is_traced(options.get("where")):
        return getattr(ufunc, method)(*_plain(inputs), **options)
    if name == "matmul":
        return _matmul(*inputs)
    if name not in RULES:
        raise unsupported("np", name)
    if options.pop("where", True) is not True:
        raise UnsupportedError(f"np.{name} with where= is not supported; use np.where")
    if method == "__call__":
        return elementwise(name, *inputs)
    if method not in ("reduce", "accumulate", "outer"):
        raise unsupported("np", f"{name}.{method}")
    options.pop("dtype", None)
    values = [lower(data) for data in inputs]
    if name == "add":  # a sum counts truth values
        values = [_each(logic.as_number, array) for array in values]
    if method == "reduce":
        return lift(_reduce(RULES[name], values[0], options.pop("axis", 0), **options))
    return lift(getattr(np.frompyfunc(RULES[name], 2, 1), method)(*values, **options))


class _Recording:
    """NumPy's two dispatch protocols, shared by scalars and arrays."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        [target] = options.pop("out", [None])
        result = _run_ufunc(ufunc, method, inputs, options)
        if not isinstance(target, np.ndarray):
            return result
        if target.dtype != object and is_traced(result):
            raise TracingError(CONVERSION)
        target[...] = result
        return target

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function in FUNCTIONS:
            return FUNCTIONS[function](*arguments, **options)
        name = function.__name__
        if function.__module__ == "numpy.linalg" and not is_traced(arguments):
            return function(*_plain(arguments), **options)
        if options.get("dtype") is not None and np.dtype(options["dtype"]).kind == "f":
            options = {**options, "dtype": None}
        try:
            # Most of NumPy only moves entries, or is written with functions that we record.
            return _adopt(function._implementation(*arguments, **options))
        except (TracingError, TypeError, AttributeError) as error:
            raise unsupported(function.__module__.replace("numpy", "np"), name) from error


class Scalar(_Recording, NDArrayOperatorsMixin):
    """One traced number or truth value."""

    def __init__(self, value: Form | Condition) -> None:
        self.value = value

    def __getattr__(self, name: str) -> Any:
        """Offer an array's methods, and `sin` and the like, which NumPy calls on objects."""
        if name.startswith("_") or name == "value":
            raise AttributeError(name)
        if not hasattr(np.ndarray, name) and isinstance(getattr(np, name, None), np.ufunc):
            return functools.partial(getattr(np, name), self)
        return getattr(as_traced(self), name)

    def __getitem__(self, key: Any) -> Any:
        return as_traced(self)[key]

    def __iter__(self) -> NoReturn:
        raise TypeError("a scalar is not iterable")

    def __bool__(self) -> NoReturn:
        raise TracingError(BRANCHING)

    def __float__(self) -> NoReturn:
        raise TracingError(CONVERSION)

    def __index__(self) -> NoReturn:
        raise TracingError(
            "int() of a traced value, or indexing by one, cannot be traced; choose with "
            "np.where(u[0] == 1, a, b) or np.select"
        )

    def __round__(self, digits: int | None = None) -> NoReturn:
        raise unsupported("np", "round")

    def __deepcopy__(self, memo: Any) -> "Scalar":
        return self

    def __repr__(self) -> str:
        return "<traced value>"


class TracedArray(_Recording, np.ndarray):
    """An array of `Scalar`s and constants. Views and assignments work as for any array."""

    def __getitem__(self, key: Any) -> Any:
        if is_traced(key):
            raise TracingError(
                "indexing by a traced value or mask cannot be traced; use np.where(mask, a, b)"
            )
        return super().__getitem__(_plain(key))

    def __setitem__(self, key: Any, value: Any) -> None:
        if not is_traced(key):
            super().__setitem__(_plain(key), lift(lower(value)))
        elif np.shape(key) == self.shape and np.size(value) == 1:
            self[...] = elementwise("where", key, value, self)
        else:
            raise TracingError("assigning by a traced index cannot be traced; use np.where")

    def astype(self, dtype: Any, *arguments: Any, **options: Any) -> Any:
        """Ignore a change of precision: the graph is the function in exact arithmetic."""
        kind, values = np.dtype(dtype).kind, lower(self)
        if kind == "O":
            return self.copy()
        if kind != "f" and not is_traced(self):
            return _plain(self).astype(dtype)
        if kind not in "fb" and any(isinstance(value, Form) for value in values.flat):
            raise unsupported("np", f"astype({np.dtype(dtype)})")
        for value in values.flat if np.dtype(dtype) == np.float32 else ():
            if isinstance(value, Form):
                value.tape.epsilon = float(np.finfo(np.float32).eps)
        return as_traced(lift(_each(logic.as_truth if kind == "b" else logic.as_number, values)))

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(self, other)

    def mean(self, axis: Any = None, dtype: Any = None, out: None = None, **options: Any) -> Any:  # type: ignore[override]
        total = self.sum(axis, **options)
        return total / (self.size // np.size(total))
