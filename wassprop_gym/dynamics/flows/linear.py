"""An ODE that is affine in the state has an exact step, however stiff it is."""

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.flows.majorants import Vector
from wassprop_gym.dynamics.flows.runge_kutta import Integral
from wassprop_gym.dynamics.graph.evaluation import linearize
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.tracing.algebra import hinge, transform
from wassprop_gym.dynamics.tracing.replay import replay

_GRID = 64, 4096  # the fewest and the most moments at which a path is compared with its chord


def _propagators(matrix: Array, span: float, count: int) -> Array:
    """Return `[E(t), F(t)]`, side by side, at `count + 1` even moments from 0 to `span`.

    `E(t) = exp(A t)`, and `F` is its integral from 0.
    """
    from scipy.linalg import expm

    dim = len(matrix)
    generator = np.block([[matrix, np.eye(dim)], [np.zeros((dim, 2 * dim))]])
    first, rows = expm(generator * (span / count)), [np.eye(dim, 2 * dim)]
    for _ in range(count):
        rows.append(rows[-1] @ first)
    return np.array([*rows[:-1], expm(generator * span)[:dim]])


def _sag(matrix: Array, span: float) -> Array:
    """Return `D`, so that a path with the first velocity `v` is within `D |v|` of its chord.

    The distance is `(F(t) - F(span) t / span) v`. That is computed on a grid of the spacing `h`,
    between whose points it sags by `h^2 / 8` times the largest `|A E(t)|`. For `s <= h`, `|E(s)|`
    is at most `exp(M h)`, where `M` is `|A|` with 0 for the negative entries of the diagonal.
    """
    from scipy.linalg import expm

    dim, sizes = len(matrix), np.abs(matrix)
    count = int(np.clip(8 * span * np.abs(np.linalg.eigvals(sizes)).max(), *_GRID))
    moved, integrals = np.split(_propagators(matrix, span, count), 2, axis=2)
    gaps = integrals - np.linspace(0, 1, count + 1)[:, None, None] * integrals[-1]
    h, growth = span / count, np.where(np.eye(dim), np.maximum(matrix, 0), sizes)
    bends = np.abs(matrix @ moved).max(axis=0) @ np.abs(expm(growth * h))
    return np.asarray((np.abs(gaps).max(axis=0) + h * h / 8 * bends) * (1 + 1e-9))


def integrate_exactly(derivative: Graph, inputs: Vector, dt: float, substeps: int) -> Integral:
    """Record the step of `x' = A x + b(u)`, which is `E x + F b`. Substeps only serve the hazards.

    The velocity after the time `t` is `E(t) v`.
    """
    dim = derivative.state_dim
    matrix = linearize(derivative, np.zeros((1, len(inputs))))[1][0]
    propagators = _propagators(matrix, dt, substeps)
    margin = _sag(matrix, dt / substeps) @ np.abs(propagators[:-1, :, :dim]).max(axis=0)
    stray = _sag(matrix, dt)
    if not all(np.isfinite(each).all() for each in (propagators, margin, stray)):
        raise ValueError(
            f"the solution of this ODE may overflow within one step of dt={dt:g}; check the signs "
            "and the units of the derivative, or take a smaller dt"
        )
    drive = [*inputs[:dim], *replay(derivative, [*[0.0] * dim, *inputs[dim:]])]
    speeds = [hinge(rate, -1.0) for rate in replay(derivative, inputs)]
    states = [transform(propagator, drive) for propagator in propagators[1:]]
    return Integral(states, [0.0] * dim, transform(margin, speeds), transform(stray, speeds))
