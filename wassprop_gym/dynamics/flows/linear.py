"""An ODE that is affine in the state has an exact step, however stiff it is."""

import decimal
import math

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.flows.majorants import Vector
from wassprop_gym.dynamics.flows.runge_kutta import Integral
from wassprop_gym.dynamics.graph.evaluation import linearize
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.tracing.algebra import add, hinge, transform
from wassprop_gym.dynamics.tracing.replay import replay

_GRID = 64, 4096  # the fewest and the most moments at which a path is compared with its chord
_MILD = 100.0  # a norm up to which SciPy's exponential is good to the last digits


def _exponential(matrix: Array) -> Array:
    """Scaling and squaring loses as many digits as the norm has, so a stiff matrix gets more."""
    from scipy.linalg import expm

    norm = float(np.abs(matrix).sum(axis=0).max())
    if not _MILD < norm < 1e100:
        return np.asarray(expm(matrix)) if norm <= _MILD else matrix * np.nan
    squarings = math.ceil(math.log2(norm)) + 16
    with decimal.localcontext(decimal.Context(prec=30 + squarings // 3, traps=[])):
        small = np.frompyfunc(decimal.Decimal, 1, 1)(matrix) / 2**squarings
        result = identity = np.eye(len(matrix), dtype=int).astype(object)
        for k in range(12 + squarings // 16, 0, -1):
            result = identity + small @ result / k
        for _ in range(squarings):
            result = result @ result
    return np.asarray(result, dtype=np.float64)


def _propagators(matrix: Array, span: float, count: int) -> Array:
    """Return `[E(t), F(t)]`, side by side, at `count + 1` even moments from 0 to `span`.

    `E(t) = exp(A t)`, and `F` is its integral from 0.
    """
    dim = len(matrix)
    generator = np.block([[matrix, np.eye(dim)], [np.zeros((dim, 2 * dim))]])
    first, rows = _exponential(generator * (span / count)), [np.eye(dim, 2 * dim)]
    for _ in range(count):
        rows.append(rows[-1] @ first)
    return np.array([*rows[:-1], _exponential(generator * span)[:dim]])


def _sag(matrix: Array, span: float) -> tuple[Array, Array]:
    """Return `D`, so that a path with the first velocity `v` is within `D |v|` of its chord.

    The distance is `(F(t) - F(span) t / span) v`. That is computed on a grid of the spacing `h`,
    between whose points it sags by `h^2 / 8` times the largest `|A E(t)|`, and by `h / 2` times the
    largest `|E(t)|`. For `s <= h`, `|E(s)|` is at most `exp(M h)`, where `M` is `|A|` with 0 for
    negative entries of the diagonal. Each entry is also at most `exp(m h)`, for any `m >= 0` that
    bounds the eigenvalues of the symmetric part of `A`.

    Also return a bound on `|F(t)|`, which is that far from its own chord.
    """
    dim, sizes = len(matrix), np.abs(matrix)
    count = int(np.clip(8 * span * np.abs(np.linalg.eigvals(sizes)).max(), *_GRID))
    moved, integrals = np.split(_propagators(matrix, span, count), 2, axis=2)
    gaps = integrals - np.linspace(0, 1, count + 1)[:, None, None] * integrals[-1]
    h, growth = span / count, np.where(np.eye(dim), np.maximum(matrix, 0), sizes)
    spreading = max(np.linalg.eigvalsh(matrix / 2 + matrix.T / 2)[-1] + 1e-14 * sizes.sum(), 0.0)
    within = np.fmin(np.abs(_exponential(growth * h)), np.exp(spreading * h))
    bends, speeds = (np.abs(each).max(axis=0) @ within for each in (matrix @ moved, moved))
    between = np.minimum(h * h / 8 * bends, h / 2 * speeds)
    sag = (np.abs(gaps).max(axis=0) + between) * (1 + 1e-9)
    return sag, sag + np.abs(integrals[-1])


def integrate_exactly(
    derivative: Graph, ties: Graph | None, inputs: Vector, dt: float, substeps: int
) -> Integral:
    """Record the step of `x' = A x + b(u)`, which is `E x + F b`. Substeps only serve the hazards.

    The velocity after the time `t` is `E(t) v`. The `ties` of `b` move the state by `|F| ties`.
    """
    dim = derivative.state_dim
    matrix = linearize(derivative, np.zeros((1, len(inputs))))[1][0]
    propagators = _propagators(matrix, dt, substeps)
    margin = _sag(matrix, dt / substeps)[0] @ np.abs(propagators[:-1, :, :dim]).max(axis=0)
    stray, reach = _sag(matrix, dt)
    if not all(np.isfinite(each).all() for each in (propagators, margin, stray)):
        raise ValueError(
            f"the solution of this ODE overflows, or oscillates too fast, within one step of "
            f"dt={dt:g}; check the signs and the units of the derivative, or take a smaller dt"
        )
    drive = [*inputs[:dim], *replay(derivative, [*[0.0] * dim, *inputs[dim:]])]
    gaps: Vector = replay(ties, inputs) if ties else [0.0] * dim
    speeds = [
        add(hinge(v, -1.0), gap) for v, gap in zip(replay(derivative, inputs), gaps, strict=True)
    ]
    states = [transform(propagator, drive) for propagator in propagators[1:]]
    error = transform(reach, gaps)
    margins = list(map(add, transform(margin, speeds), error))
    return Integral(states, error, margins, transform(stray, speeds))
