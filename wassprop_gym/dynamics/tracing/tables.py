"""Record SciPy's linear interpolation in tables of any dimension.

SciPy has no protocol for traced values, so its calls are replaced while a function is recorded. On
plain numbers the replacements call SciPy.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from wassprop_gym.dynamics.tracing.arrays import as_traced, is_traced
from wassprop_gym.dynamics.tracing.constructors import substituted
from wassprop_gym.dynamics.tracing.errors import UnsupportedError
from wassprop_gym.dynamics.tracing.functions import interpolate


def _look_up(point: Sequence[Any], grids: Sequence[Any], values: Any, extrapolate: bool) -> Any:
    """Interpolate along the last of the table's axes first."""
    if not len(grids):
        return values
    rows = [_look_up(point[1:], grids[1:], row, extrapolate) for row in values]
    return interpolate(point[0], grids[0], rows, extrapolate)


def _in_grid(table: Any, point: Any) -> Any:
    extrapolate = not table.bounds_error and table.fill_value is None
    found = _look_up(point, table.grid, np.asarray(table.values, dtype=float), extrapolate)
    low, high = np.array([(grid[0], grid[-1]) for grid in table.grid], dtype=float).T
    if table.bounds_error or (not extrapolate and np.isnan(table.fill_value).any()):
        outside = (np.maximum(low - point, 0) + np.maximum(point - high, 0)).sum()
        return found + (-outside) ** 5.5  # This is 0 in the table, and undefined outside it.
    inside = ((point >= low) & (point <= high)).all()
    return found if extrapolate else np.where(inside, found, table.fill_value)


def _call_grid(original: Any, table: Any, xi: Any, method: Any = None, **options: Any) -> Any:
    if not is_traced(xi):
        return original(table, xi, method, **options)
    if (method or table.method) not in ("linear", "slinear") or any(options.values()):
        raise UnsupportedError('a RegularGridInterpolator is traced only with method="linear"')
    dim = len(table.grid)
    if isinstance(xi, tuple) and len(xi) > 1:
        points = np.stack(np.broadcast_arrays(*map(as_traced, xi), subok=True), axis=-1)
    else:
        points = as_traced(xi[0] if isinstance(xi, tuple) else xi)
        points = points.reshape(-1, dim) if points.ndim == 1 else points
    found = as_traced([_in_grid(table, point) for point in points.reshape(-1, dim)])
    return found.reshape(points.shape[:-1] + table.values.shape[dim:])


def _call_spline(original: Any, spline: Any, x: Any, y: Any, **options: Any) -> Any:
    """With the degree 1, the coefficients are the values at the knots, and the edges hold."""
    if not is_traced((x, y)):
        return original(spline, x, y, **options)
    if tuple(spline.degrees) != (1, 1) or options.get("dx") or options.get("dy"):
        raise UnsupportedError("a RectBivariateSpline is traced only with kx=1 and ky=1")
    grids = [knots[1:-1] for knots in spline.get_knots()]
    values = spline.get_coeffs().reshape([len(grid) for grid in grids])
    x, y = as_traced(x), as_traced(y)
    point = (x.reshape(-1, 1), y.reshape(1, -1)) if options.get("grid", True) else (x, y)
    return _look_up(point, grids, values, False)


def _replace_interpn(name: str, original: Callable[..., Any]) -> Callable[..., Any]:
    def interpn(
        points: Any,
        values: Any,
        xi: Any,
        method: str = "linear",
        bounds_error: bool = True,
        fill_value: Any = np.nan,
    ) -> Any:
        if not is_traced(xi):
            return original(points, values, xi, method, bounds_error, fill_value)
        grid = sys.modules["scipy.interpolate"].RegularGridInterpolator
        return grid(points, values, bounds_error=bounds_error, fill_value=fill_value)(xi, method)

    return interpn


@contextlib.contextmanager
def _calling(kind: Any, call: Callable[..., Any]) -> Iterator[None]:
    own, original = vars(kind).get("__call__"), kind.__call__
    kind.__call__ = functools.partialmethod(functools.partial(call, original))
    try:
        yield
    finally:
        delattr(kind, "__call__") if own is None else setattr(kind, "__call__", own)


@contextlib.contextmanager
def traceable_tables(function: Any) -> Iterator[None]:
    """Let SciPy's tables take traced values while `function` runs, if SciPy has loaded them."""
    with contextlib.ExitStack() as stack:
        if library := sys.modules.get("scipy.interpolate"):
            stack.enter_context(substituted(library, ["interpn"], function, _replace_interpn))
            stack.enter_context(_calling(library.RegularGridInterpolator, _call_grid))
            stack.enter_context(_calling(library.RectBivariateSpline, _call_spline))
        yield
