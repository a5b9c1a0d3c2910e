"""Random maps and policies. Each is one plain function, which is both traced and simulated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from benchmarks.oracles.random_formulas import JUMPING, KINKED, OPERATIONS, SINGULAR, SMOOTH
from benchmarks.oracles.random_maps import random_matrix
from wassprop_gym._base.checks import Array

KINDS = ("affine", "smooth", "saturated", "switching")
EXTENT = 3.0  # in units of the scale, no domain reaches further from 0
_STEEP = ("exp", "square", "cube", "product", "quotient", "smooth root")
_BOUNDED = ("sin", "atan", "tanh", "clip")


class Term(NamedTuple):
    """An operation on three affine forms, and how much of it each coordinate gets."""

    name: str
    weights: Array  # (3, n + m)
    biases: Array
    nesting: float  # how much of the term before it enters the forms
    squashed: bool  # whether the forms pass through a tanh, which bounds the slopes
    gains: Array


@dataclass(frozen=True, eq=False)
class RandomMap:
    """An affine map plus some terms, in units of `scale`. It may switch, and it may saturate.

    A step goes a part `rate` of the way there. An `angle` is read through its sine.
    """

    scale: float
    matrix: Array  # (n, n + m)
    offset: Array
    terms: list[Term]
    branch: tuple[Array, float, Array] | None  # another matrix, where `normal . x > level`
    limits: tuple[float, float] | None
    rate: float = 1.0
    angle: int | None = None

    def periodic(self, state: Any) -> Any:
        if self.angle is None:
            return state
        mask = np.eye(len(self.offset))[self.angle]
        return state * (1 - mask) + np.sin(state[..., self.angle, None]) * mask

    def function(self, lib: Any = np) -> Callable[..., Any]:
        """Return `f` in NumPy or PyTorch. It takes one state, or many as rows."""
        whole = self._whole_step(lib)

        def f(state: Any, action: Any = None) -> Any:
            seen = self.periodic(state)
            return state + self.rate * (whole(seen, action) - seen)

        return whole if self.rate == 1 and self.angle is None else f

    def _whole_step(self, lib: Any) -> Callable[..., Any]:
        matrix, offset = lib.asarray(self.matrix.T), lib.asarray(self.offset)
        arrays = [[lib.asarray(a) for a in (t.weights.T, t.biases, t.gains)] for t in self.terms]
        branch = self.branch and [lib.asarray(np.array(part)) for part in self.branch]

        def f(state: Any, action: Any = None) -> Any:
            x, value = state / self.scale, 0.0
            inputs = x if action is None else lib.concatenate([x, action], -1)
            result = inputs @ matrix
            if branch:
                result = lib.where((x @ branch[0] > branch[1])[..., None], x @ branch[2], result)
            for term, (weights, biases, gains) in zip(self.terms, arrays, strict=True):
                forms = inputs @ weights + biases
                forms = forms + term.nesting * value if term.nesting else forms
                forms = lib.tanh(forms) if term.squashed else forms
                forms = 0.8 + 0.6 * forms if term.name in SINGULAR else forms
                value = OPERATIONS[term.name](lib, *(forms[..., k] for k in range(3)))[..., None]
                result = result + gains * value
            result = result + offset
            return self.scale * (result if self.limits is None else lib.clip(result, *self.limits))

        return f

    def planes(self) -> list[tuple[Array, float]]:
        """Return the planes `normal . x = level` at which the map jumps."""
        found = [self.branch[:2]] if self.branch else []
        for term in self.terms:
            if term.name in JUMPING:
                level = 0.5 * (term.name == "where") - term.biases[0]
                found.append((term.weights[0, : len(self.offset)], level))
        return [(normal, level * self.scale) for normal, level in found]


def _term(
    rng: np.random.Generator, name: str, start: Array, action_dim: int, bounded: bool, first: bool
) -> Term:
    """Put kinks and jumps near `start`, and keep the poles away from the domain."""
    dim = len(start)
    weights = rng.normal(0, 1.2 / dim**0.5, (3, dim + action_dim))
    if name in JUMPING:
        weights[0, dim:] = 0.0
    biases = rng.normal(0, 0.15, 3) - weights[:, :dim] @ start + 0.5 * (name == "where")
    if name in _BOUNDED and rng.random() < 0.4:
        weights, biases = 5 * weights, 5 * biases
    squashed = name in (*_STEEP, *SINGULAR) and (not bounded or rng.random() < 0.3)
    nested = not first and name not in JUMPING and (squashed or name not in (*_STEEP, *SINGULAR))
    if name in (*_STEEP, *SINGULAR) and not squashed:
        reach = EXTENT * np.abs(weights).sum(axis=1) + np.abs(biases)
        shrink = np.maximum(reach / (1.0 if name in SINGULAR else 2.5), 1.0)
        weights, biases = weights / shrink[:, None], biases / shrink
    size = rng.uniform(0.1, 0.8) * (0.002 if name.startswith("inverse") else 1.0) ** 0.7
    nesting = rng.normal(0, 0.5) if nested and rng.random() < 0.5 else 0.0
    return Term(name, weights, biases, nesting, squashed, rng.normal(0, size / dim**0.5, dim))


def random_map(
    rng: np.random.Generator, kind: str, start: Array, action_dim: int, bounded: bool, scale: float
) -> RandomMap:
    """Draw a map that moves `start`, which is in units of `scale`, by about half a unit."""
    dim, smooth = len(start), [*SMOOTH, *SINGULAR]

    def square_matrix() -> Array:
        norm, rotation = rng.uniform(0.4, 1.2), np.linalg.qr(rng.normal(size=(dim, dim)))[0]
        mixed = np.eye(dim) * 0.8 + random_matrix(rng, dim, 0.3)
        return np.asarray([norm * rotation, random_matrix(rng, dim, norm), mixed][rng.integers(3)])

    names: list[str] = []
    branch, limits, whole = None, None, rng.random() < 0.4
    if kind == "smooth":
        names = rng.choice(smooth, rng.integers(1, 4)).tolist()
    elif kind == "saturated":
        names = rng.choice(list(KINKED), rng.integers(1 - whole, 3)).tolist()
        limits = (-rng.uniform(0.3, 1), rng.uniform(0.3, 1)) if whole else None
    elif kind == "switching" and whole:
        normal = rng.normal(size=dim)
        branch = normal, float(normal @ start) + rng.normal(0, 0.15), square_matrix()
    elif kind == "switching":
        names = [str(rng.choice(list(JUMPING)))]
    if kind in ("saturated", "switching") and rng.random() < 0.3:
        names.append(str(rng.choice([*smooth, *KINKED])))
    terms = [_term(rng, name, start, action_dim, bounded, k == 0) for k, name in enumerate(names)]
    matrix = np.hstack([square_matrix(), rng.normal(0, 0.2, (dim, action_dim))])
    draft = RandomMap(1.0, matrix, np.zeros(dim), terms, branch, None).function()
    arrival = draft(start, np.zeros(action_dim) if action_dim else None)
    offset = 0.7 * start + rng.normal(0, 0.2, dim) - arrival
    return RandomMap(scale, matrix, offset, terms, branch, limits)


def with_neurons(rng: np.random.Generator, dynamics: RandomMap, start: Array) -> RandomMap:
    """Replace the terms by a layer of tanh, wide enough for the neurons' errors to cancel."""
    action_dim = dynamics.matrix.shape[1] - len(start)
    terms = [_term(rng, "tanh", start, action_dim, True, True) for _ in range(12)]
    bent = (t._replace(biases=t.biases + rng.choice([-0.7, 0.7]), gains=t.gains / 2) for t in terms)
    return replace(dynamics, terms=list(bent))


def random_policy(
    rng: np.random.Generator, kind: str, dim: int, action_dim: int, scale: float
) -> Callable[[Any], Any]:
    """Draw a feedback law of the same kind as the map. Unless affine, it stays within 1."""
    gains = rng.normal(0, 1.5 / dim**0.5, (dim, action_dim)) / scale
    shapes: dict[str, Callable[[Any], Any]] = {
        "affine": lambda u: 0.5 * u,
        "smooth": np.tanh,
        "saturated": lambda u: np.clip(u, -1, 1),
        "switching": lambda u: np.where(u > 0, 0.5, -0.5),
    }
    return lambda x: shapes[kind](x @ gains)
