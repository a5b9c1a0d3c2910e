"""Say which operation could not be traced, on which of the user's lines, and how to mend it."""

import functools
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from types import FrameType

from wassprop_gym.dynamics.graph.nodes import NAMES
from wassprop_gym.dynamics.graph.operations import OPERATIONS

Place = tuple[str, int]  # a file and a line in it

_OURS = "wassprop_gym.dynamics."
_LIBRARIES = ("numpy", "scipy", "torch", "casadi")
_STANDARD = ("abc", "contextlib", "copy", "functools", "importlib", "logging", "os", "typing")
_SMOOTH = ", ".join(NAMES[code] for code, operation in OPERATIONS.items() if operation.fold)
_SUPPORTED = (
    f"write it with + - * / ** @, indexing, stacking, sums, {_SMOOTH}, arcsin, arccos, arctan2, "
    "sqrt, relu, leaky_relu, abs, minimum, maximum, clip, sign, where and comparisons"
)
_WRAPPING = "leave an angle unwrapped (sin and cos need no wrapping), or wrap it once with where"
_MENDS = {
    "remainder": _WRAPPING,
    "fmod": _WRAPPING,
}
BRANCHING = (
    "a Python `if`, `while`, `and`, `or`, `not`, `max` or `min` on a traced value cannot be "
    "traced; use np.where(condition, a, b), & | ~, np.maximum, np.minimum or np.clip, or their "
    "torch namesakes. Give them arrays, such as np.array([a, b]), and not lists"
)
CONVERSION = (
    "a traced value is turned into a plain number, by float(), int(), .item(), a math function "
    "such as math.sin, or storing it in an existing array; use np.sin or torch.sin and the like, "
    "and build results with np.array([...]) or torch.stack([...])"
)
RANDOMNESS = (
    "it is random, or keeps a state between calls; leave random terms out and declare them as "
    "the system's noise, and call .eval() on a network with dropout or batch normalisation"
)


class TracingError(ValueError):
    """A function cannot be traced, or its trace does not match it.

    To bound a function, the library *traces* it: it runs the function on symbolic values, and
    records the operations. This applies to `f`, `error`, a sensor's `h`, a controller and a
    region's `of`. An operation that cannot be recorded raises this `ValueError`, even if the
    function catches it. The message names your line, and says what to write in its place.

    Example:
        A Python `if` would record only one branch, so write `np.where`.

        >>> import numpy as np
        >>> import wassprop_gym as wp
        >>> noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 1e-4), radius=1e-3)
        >>> try:
        ...     wp.System(lambda x: x if x[0] > 0 else -x, noise)
        ... except wp.TracingError as error:
        ...     print("np.where" in str(error))
        True
        >>> wp.System(lambda x: np.where(x > 0, x, -x), noise)([-2])
        array([2.])

    Notes:
        **Operations.** Arithmetic, powers, matrix products, indexing, stacking, assignment, fixed
        loops and comparisons with `& | ~` trace. So do `sin cos tan arcsin arccos arctan arctan2
        hypot exp log sqrt sinh cosh tanh sigmoid softplus relu leaky_relu erf gelu abs minimum
        maximum clip sign where argmax argmin`, NumPy's `interp`, `select`, `linalg.norm`, `solve`
        and `inv`, and SciPy's linear tables.

        **Types** follow the rules of NumPy or PyTorch. So `a + b` of two conditions is their "or",
        and `np.sum([a, b])` counts them. A cast that may truncate, wrap around or round to 16 bits
        is refused. A PyTorch function without weights has the defaults of float32.

        **Checks.** A trace is not proved equal to its function, but the two are compared:

        - on tracing, at 24 points and on both sides of each condition;
        - in `certify`, at the start and along the noise-free path;
        - in a monitor or shield, at measured states. The gaps between these checks grow to 4,096
          steps, and a check comes sooner where the state has not been before.

        A difference beyond rounding and a thousandth of the noise's scale raises this error, with
        the state and both values. A controller may differ by rounding only.

        **Functions that change.** A trace holds a copy of a network's weights. If the function has
        changed since, as in training, you get one warning and the bounds stay with the copy, so
        build a new `System`. A monitor's `policy` is traced again instead, once a `reset` or an
        action that differs from the copy's shows the change. In `closed_loop` mode that waits for
        a `reset`.
    """

    def __init__(self, *arguments: object) -> None:
        super().__init__(*arguments)
        if (refusals := REFUSALS.get()) is not None:
            refusals.append(self)


# While a function is recorded, each refusal is listed here, whether or not the function catches it.
REFUSALS: ContextVar[list[TracingError] | None] = ContextVar("refusals", default=None)


class WrongLibraryError(TracingError):
    """A function that was offered tensors turned out to be written for NumPy."""


class SwallowedError(TracingError):
    """A function caught an error that only traced values cause."""


class KeyedError(TracingError):
    """A traced value was used as a key."""


class MismatchError(TracingError):
    """A function is not its trace at a state where the trace is used."""


class UnsupportedError(TracingError):
    """An operation has no counterpart in the graph."""


def unsupported(library: str, operation: str) -> UnsupportedError:
    """Build the error for an operation that the graph lacks."""
    shown = f"{library}.{operation}" + (" (the % operator)" if operation == "remainder" else "")
    mend = _MENDS.get(operation, _SUPPORTED)
    return UnsupportedError(f"{shown} of a traced value is not supported; {mend}")


def integrator_mend(error: BaseException) -> str | None:
    """Point to `ode`, if an error arose in SciPy's integrators or in CasADi."""
    modules = [
        frame.f_globals.get("__name__", "")
        for each in filter(None, (error, error.__cause__))
        for frame, _ in traceback.walk_tb(each.__traceback__)
    ]
    if any(module.startswith("scipy.integrate") for module in modules):
        cause = "SciPy's integrators cannot be traced, and their error is not bounded"
    elif any(module.startswith("casadi") for module in modules) or "casadi" in str(error).lower():
        cause = "CasADi's functions and integrators cannot be traced"
    else:
        return None
    return (
        f"{cause}; write derivative(x, u) in NumPy or PyTorch, and pass "
        "wassprop_gym.ode(derivative, dt) to System"
    )


def is_library(module: str) -> bool:
    """Tell whether a module belongs to an array library, and not to the user."""
    return module.partition(".")[0] in _LIBRARIES


@functools.cache
def is_users(module: str) -> bool:
    """Tell whether a module is neither the tracer's, nor an array library's, nor Python's own."""
    is_standard = module.partition(".")[0] in _STANDARD
    return not (module.startswith(_OURS) or is_library(module) or is_standard)


def called_by_user() -> bool:
    """Tell whether the user's code called the caller, directly or through a library."""
    for frame, _ in traceback.walk_stack(sys._getframe(2)):
        if not is_library(module := frame.f_globals.get("__name__", "")):
            return not module.startswith(_OURS)
    return False


def users_variables() -> Iterator[object]:
    """Yield the local variables of the user's functions that are running."""
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if is_users(frame.f_globals.get("__name__", "")) and frame.f_locals is not frame.f_globals:
            yield from frame.f_locals.values()


def _first_users_place(frames: Iterable[tuple[FrameType, int]]) -> Place | None:
    for frame, number in frames:
        if is_users(frame.f_globals.get("__name__", "")):
            return frame.f_code.co_filename, number
    return None


def current_place() -> Place | None:
    """Return the innermost line of the user's code that is running."""
    return _first_users_place(traceback.walk_stack(sys._getframe()))


def describe(place: Place | None) -> str:
    """Quote a line, after a space, or return nothing if there is none."""
    if place is None:
        return ""
    source = traceback.FrameSummary(*place, "").line
    return f" at {place[0]}:{place[1]} (line {place[1]}" + (f": `{source}`)" if source else ")")


def users_line(error: BaseException) -> str:
    """Describe the innermost line of the user's code that `error` passed through, if any."""
    return describe(_first_users_place(reversed(list(traceback.walk_tb(error.__traceback__)))))
