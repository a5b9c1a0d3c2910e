"""Record NumPy's universal functions. NumPy itself, run on stand-ins, gives each result's type."""

from typing import Any

import numpy as np

from wassprop_gym.dynamics.tracing import algebra, logic
from wassprop_gym.dynamics.tracing.arrays import (
    TracedArray,
    Values,
    as_traced,
    each,
    is_traced,
    lift,
    lower,
    meant_type,
    plain,
    stand_in,
)
from wassprop_gym.dynamics.tracing.casts import DOUBLE, is_whole_within
from wassprop_gym.dynamics.tracing.elementwise import RULES, Rule
from wassprop_gym.dynamics.tracing.errors import (
    CONVERSION,
    TracingError,
    UnsupportedError,
    unsupported,
    users_variables,
)
from wassprop_gym.dynamics.tracing.logic import Condition
from wassprop_gym.dynamics.tracing.tape import Form

_UNTYPED = (
    "a condition may have become a number in an array that NumPy built from traced values, "
    "so {} has two meanings; write {}"
)


def elementwise(name: str, *arguments: Any) -> TracedArray:
    """Apply one of `RULES`, with broadcasting. The result holds truth values or float64."""
    return lift(each(RULES[name], *map(lower, arguments)))


def _reduce(rule: Rule, values: Values, axis: Any = 0, **options: Any) -> Values:
    ufunc = np.frompyfunc(rule, 2, 1, identity=None)
    return np.asarray(ufunc.reduce(values, axis, **options), dtype=object)


def _matrix_product(a: Values, b: Values) -> Values:
    for left, right, flipped in ((a, b, False), (b.T, a.T, True)):
        if left.dtype != object or not any(isinstance(entry, Form) for entry in left.flat):
            columns = [algebra.transform(left.astype(float), list(column)) for column in right.T]
            product = np.array(columns, dtype=object).reshape(len(columns), len(left))
            return product if flipped else product.T
    return _reduce(algebra.add, each(algebra.multiply, a[:, :, None], b[None]), 1, initial=0.0)


def _matmul(first: Any, second: Any) -> Values:
    a, b = (
        lower(data, DOUBLE) if is_traced(data) else np.asarray(plain(data), dtype=float)
        for data in (first, second)
    )
    signature = "(i,j),(j,k)->(i,k)"
    product = np.vectorize(_matrix_product, otypes=[object], signature=signature)
    return np.asarray(product(np.atleast_2d(a), b[:, None] if b.ndim == 1 else b))


def _require_known_truths(name: str, inputs: tuple[Any, ...]) -> None:
    """Refuse what gives another result if an operand is really a number, where it may be one."""
    conditions = [v for data in inputs for v in lower(data).flat if isinstance(v, Condition)]
    if name == "invert" and any(condition.escaped for condition in conditions):
        raise TracingError(_UNTYPED.format("~a", "np.logical_not(a)"))
    if name == "invert" or not conditions:
        return
    untyped = (v for v in users_variables() if type(v) is np.ndarray and v.dtype == object)
    if conditions[0].signed.tape.has_untyped_arrays or any(map(is_traced, untyped)):
        raise TracingError(_UNTYPED.format("a + b", "1.0 * a + b to count, or a | b"))


def _rule(name: str, values: list[Values], dtype: np.dtype) -> Rule:
    """On integers, the bitwise operations are the logical ones only for 0 and 1."""
    if dtype.kind != "b" and name == "invert":
        return lambda a: algebra.subtract(float(~dtype.type(0)), a)
    if dtype.kind != "b" and name.startswith("bitwise"):
        numbers = (logic.as_number(value) for array in values for value in array.flat)
        if not all(is_whole_within(number, 0, 1) for number in numbers):
            raise unsupported("np", f"{name} on integers")
    return RULES[name]


def _values(name: str, method: str, inputs: tuple[Any, ...], dtype: np.dtype, options: Any) -> Any:
    if name == "matmul":
        return _matmul(*inputs)
    converts = method in ("reduce", "accumulate") or (options.get("dtype") and dtype.kind != "b")
    values = [lower(data, dtype if converts else None) for data in inputs]
    rule = _rule(name, values, dtype)
    if method == "__call__":
        return each(rule, *values)
    options = {key: options[key] for key in ("axis", "keepdims", "initial") if key in options}
    if method != "reduce":
        return getattr(np.frompyfunc(rule, 2, 1), method)(*values, **options)
    if options.get("initial") is not None:
        options["initial"] = lower(options["initial"], dtype).item()
    return _reduce(rule, values[0], **options)


def _record(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: Any) -> Any:
    name = ufunc.__name__
    if name not in RULES and name != "matmul":
        raise unsupported("np", name)
    if method not in ("__call__", "reduce", "accumulate", "outer"):
        raise unsupported("np", f"{name}.{method}")
    if unknown := options.keys() & {"where", "axes", "signature"}:
        raise UnsupportedError(f"np.{name} with {unknown.pop()}= is not supported; use np.where")
    stand_ins = {key: stand_in(option) for key, option in options.items()}
    model = np.asarray(getattr(ufunc, method)(*stand_in(inputs), **stand_ins))
    if model.dtype.kind == "b" and name in ("add", "matmul", "invert"):
        _require_known_truths(name, inputs)
    values = np.empty_like(model, dtype=object)
    found = np.asarray(_values(name, method, inputs, model.dtype, options), dtype=object)
    values[...] = found.reshape(model.shape)
    return lift(values, model.dtype)[() if model.ndim == 0 else ...]


def run_ufunc(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: Any) -> Any:
    """Answer `__array_ufunc__`."""
    [target] = options.pop("out", [None])
    if options.get("where") is True:
        del options["where"]
    if options.get("dtype") is not None:
        dtype = meant_type(options.pop("dtype"))
        options |= {} if dtype.kind == "O" else {"dtype": dtype}
    if method in ("reduce", "accumulate") and isinstance(target, np.ndarray):
        options["dtype"] = options.get("dtype") or np.result_type(*stand_in((target, inputs[0])))
    writes_part = method == "at" or ("where" in options and target is not None)
    if writes_part or is_traced((inputs, list(options.values()))):
        result = _record(ufunc, method, inputs, options)
    else:
        result = getattr(ufunc, method)(*plain(inputs), **{k: plain(v) for k, v in options.items()})
    if not isinstance(target, np.ndarray):
        return result
    if target.dtype != object and is_traced(result):
        raise TracingError(CONVERSION)
    (as_traced(target) if target.dtype == object else target)[...] = result
    return target
