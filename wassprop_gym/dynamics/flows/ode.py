"""`ode`: dynamics in continuous time."""

import contextlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from wassprop_gym._base.checks import Array, as_array, as_count
from wassprop_gym.dynamics.flows.flow import MOST_SUBSTEPS, Flow
from wassprop_gym.dynamics.graph.evaluation import evaluate, linearize
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.tracing import Traced, TracingError
from wassprop_gym.dynamics.tracing.probes import probe_points

_USUAL_SUBSTEPS = 16  # the most that states which are only guessed may ask for
_NOISE_SHARE = 0.02  # an integration error that is slight beside the noise
_STEP_SHARE = 1e-6  # or beside the step itself
_CHORD_SHARE = 0.05  # of a step's length: a slight margin around the chords
_TIME_NAMES = {"t", "_t", "time"}


def _on_arrays(derivative: Any) -> Callable[..., Any]:
    """A PyTorch module takes the state and the action joined, in the type of its weights."""
    if not hasattr(derivative, "parameters"):
        return cast(Callable[..., Any], derivative)
    like = next(derivative.parameters())
    return lambda *parts: as_array(derivative(like.new_tensor(np.concatenate(parts))), "derivative")


def _refuse_time(derivative: Any) -> None:
    """SciPy's `(t, x)` would fit `(x, u)`, and the state would be taken for the action."""
    names: list[str] = []
    with contextlib.suppress(TypeError, ValueError):
        parameters = inspect.signature(derivative).parameters.values()
        names = [each.name for each in parameters if each.default is each.empty]
    if len(names) == 2 and {*names} & _TIME_NAMES:
        raise TypeError(
            f"derivative takes the state and the action, but its arguments ({', '.join(names)}) "
            "include a time, as for SciPy; leave it out, or add a coordinate whose derivative is 1"
        )


@dataclass(frozen=True, eq=False)
class Ode:
    """What `ode` returns."""

    derivative: Callable[..., Any] | Graph | Traced
    dt: float
    substeps: int | None = None

    def __call__(self, x: Any, u: Any = None) -> Array:
        """Return the next state from SciPy's integrator, as a simulator would need it."""
        from scipy.integrate import solve_ivp

        arguments = [x] if u is None else [x, u]
        if any(hasattr(a, "detach") or np.asarray(a).dtype == object for a in arguments):
            raise TracingError(
                "it calls an `ode`, whose integration error would be lost; pass ode(derivative, "
                "dt) itself to System, and put clips and delays of the action into the derivative"
            )
        state, *action = (np.atleast_1d(as_array(each, "x and u")) for each in arguments)
        derivative = _on_arrays(self.derivative)
        found = solve_ivp(
            lambda _, y: derivative(y, *action),
            (0, self.dt),
            state,
            "LSODA",
            rtol=1e-11,
            atol=1e-13,
        )
        if not (found.success and np.isfinite(found.y).all()):
            raise ValueError(f"the ODE has no solution over dt={self.dt:g} from the state {state}")
        return np.asarray(found.y[:, -1])


def ode(
    derivative: Callable[..., Any] | Graph | Traced, dt: float, *, substeps: int | None = None
) -> Ode:
    """Turn a differential equation `dx/dt = derivative(x, u)` into an `f` for `System`.

    In each step the action is held for the time `dt`, the state follows the equation, and the noise
    is added at the end. The error of the integration is inside every bound; `System.error_at`
    shows it, together with any `error` of your own.

    `avoid`, `stay_in` and the domain hold at every moment, not only at the steps, and a `Moving`
    region moves evenly in between. Only the bound on whole paths can show that, so these need
    `method="auto"` or `"path"`, and balls of order 2 or more. A target counts as reached at a step
    only. A tube, the means, `path_low` and `path_high` also describe the steps only.

    Args:
        derivative: The rate of change of the state, written as any `f` is, and with no `u` if the
            system has no action. Unlike SciPy's, it takes no time argument. If you need the time,
            add a coordinate whose derivative is 1.
        dt: The duration of one step.
        substeps: How many Runge-Kutta steps make one step, up to 256. Any number is sound, and more
            are tighter and slower. By default `System` chooses it for typical states, so that the
            error is slight beside the noise, and `certify` chooses again for the states it meets.

    Returns:
        The step, to be passed to `System` as it is. Called on numbers as `step(x, u)`, it
        integrates with SciPy, so an environment can use it too. Inside another traced function it
        raises a `TracingError`, because its integration error would be lost.

    Raises:
        TypeError: If `derivative` takes a time, as in `(t, x)`.
        ValueError: If `dt` is not positive, or `substeps` is above 256.

    Example:
        >>> import numpy as np
        >>> import wassprop_gym as wp
        >>> step = wp.ode(lambda x, u: np.array([x[1], u[0]]), dt=0.5)
        >>> step([0, 0], [8]).round(6)
        array([1., 4.])
        >>> noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0, 0], 1e-6), radius=1e-4)
        >>> system = wp.System(step, noise, action_dim=1)

    Notes:
        The integration error depends on the kind of derivative.

        - If it is affine in the state, the step is a matrix exponential. That has no error, however
          stiff the equation is.
        - If it is smooth, the error falls with the fourth power of `substeps`.
        - If it has a kink in the state, as `abs(v)` or a table does, the error falls only in
          proportion to `substeps` in a step that may meet the kink.
        - If it jumps with the state, as `sign(v)` does, the error is about three times the jump,
          for as long as the state may be near it. `tanh(v / width)` is often tighter.

        `System` refuses a nonlinear equation that is too stiff in every state. One that is stiff
        only in some states, blows up within a step or meets a pole gets an infinite error there.
        The verdict of `certify` is then "unknown", and its reason names the step and the state. A
        smaller `dt` helps.

        The noise must be additive, and `System` takes no `parameters` with an ODE. Make each
        unknown parameter a coordinate whose derivative is 0.
    """
    if not (callable(derivative) or isinstance(derivative, Graph | Traced)):
        raise TypeError(f"derivative must be a function of x and u, got {derivative!r:.80}")
    _refuse_time(derivative)
    length = as_array(dt, "dt")
    if isinstance(dt, bool) or length.size != 1 or not length.item() > 0:
        raise ValueError(f"dt must be one positive number, the time of a step, got {dt!r:.80}")
    if substeps is not None and as_count(substeps, "substeps") > MOST_SUBSTEPS:
        raise ValueError(f"substeps must be at most {MOST_SUBSTEPS}, got {substeps}; shorten dt")
    return Ode(derivative, float(length.item()), substeps and int(substeps))


def slight_errors(flow: Flow, rows: Array, noise: Array) -> tuple[Array, Array]:
    """Return an error that does not matter at each row `[x, u]`, and how far a step moves there.

    A coordinate without noise or speed of its own is measured by those that drive it.
    """
    rates, slopes = (flow.dt * np.abs(each) for each in linearize(flow.derivative, rows))
    strides = rates + np.einsum("rij,rj->ri", slopes, rates)
    return _NOISE_SHARE * (noise + slopes @ noise) + _STEP_SHARE * strides, strides


def first_flow(
    source: Ode, derivative: Graph, stated: Graph | None, low: Array, high: Array, noise: Array
) -> Flow:
    """Choose the substeps for typical states of the domain, unless the user has."""
    flow = Flow(derivative, source.dt, source.substeps or 1, stated, source.substeps is not None)
    if flow.fixed:
        return flow
    with np.errstate(all="ignore"):
        rows = probe_points(low, high, derivative.action_dim)
        stable = flow.stable_substeps(rows)
        errors, strides = slight_errors(flow, rows, noise)
    if stable.min() > flow.most_substeps:
        raise ValueError(
            f"the ODE is too stiff for dt={flow.dt:g}: its fastest mode needs {stable.min():.3g} "
            f"substeps, and the most is {flow.most_substeps}; take a smaller dt, or replace the "
            "fast coordinate by the value at which it settles"
        )
    most = max(_USUAL_SUBSTEPS, 2 * stable.min())
    flow = flow.with_substeps(min(np.median(stable), most))
    return flow.fitted(rows, errors, _CHORD_SHARE * strides, 0.5, most)


def leaner_flow(flow: Flow, low: Array, high: Array, noise: Array) -> Flow:
    """Drop the substeps that most states of a box do not need.

    A state whose error or slopes have no bound, as at the zero of a square root, has no say.
    """
    with np.errstate(all="ignore"):
        rows = probe_points(low, high, flow.derivative.action_dim)
        errors, strides = slight_errors(flow, rows, noise)
        kept = np.isfinite(np.hstack([evaluate(flow.own_bounds, rows), errors])).all(axis=1)
        if not kept.any():
            return flow
        least = flow.with_substeps(min(flow.stable_substeps(rows[kept]).max(), flow.substeps))
    return least.fitted(rows[kept], errors[kept], _CHORD_SHARE * strides[kept], 0.9, flow.substeps)
