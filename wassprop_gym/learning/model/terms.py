"""The terms that a fitted map is a sum of: products of simple functions of `[x, u]`."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.learning.model.transitions import Mask, Transitions

Term = tuple[int, ...]  # the sorted indices of its factors; () is the constant 1

_WIDE = 2.0  # the range beyond which a sine is no longer close to a cubic
_MOST_LEVELS = 16  # an action with more values is treated as continuous
_MOST_CANDIDATES = 1500


class Factor(NamedTuple):
    """`function(weights @ [x, u] + offset)`. Without a function it is affine, and costs nothing."""

    weights: Array
    offset: float
    function: Callable[[Any], Any] | None = None

    def __call__(self, inputs: Any) -> Any:
        value = inputs @ self.weights + self.offset
        return value if self.function is None else self.function(value)


def standard_factors(steps: Transitions) -> list[Factor]:
    """Return each input that varies, centred and scaled. An angle enters by its sine and cosine.

    Zero is the centre if the data surround it, since laws of motion are sparse about their origin.
    """
    factors = []
    for i, (column, axis) in enumerate(
        zip(steps.inputs.T, np.eye(steps.inputs.shape[1]), strict=True)
    ):
        if np.ptp(column) == 0:
            continue
        if i in steps.angles:
            middle = np.mean(column) if abs(np.mean(column)) > np.std(column) / 2 else 0.0
            factors += [Factor(axis, -float(middle), wave) for wave in (np.sin, np.cos)]
            continue
        center, scale = np.mean(column), np.std(column)
        factors.append(Factor(axis / scale, -center / scale if abs(center) > scale / 2 else 0.0))
    return factors


def special_factors(steps: Transitions) -> list[Factor]:
    """Return waves for coordinates that may be unwrapped angles, and kinks for a discrete action.

    With a kink at each inner value, the values of an action may mean anything.
    """
    factors, axes = [], np.eye(steps.inputs.shape[1])
    for i in np.flatnonzero(np.ptp(steps.states, axis=0) > _WIDE):
        if i not in steps.angles:
            factors += [Factor(axes[i], 0.0, np.sin), Factor(axes[i], 0.0, np.cos)]
    for column, axis in zip(steps.actions.T, axes[steps.states.shape[1] :], strict=True):
        if 3 < len(levels := np.unique(column)) <= _MOST_LEVELS:
            factors += [Factor(axis, -level, np.abs) for level in levels[1:-1].tolist()]
    return factors


def products(indices: Sequence[int], degree: int) -> list[Term]:
    """List the terms of these factors from degree 1 up, as far as they are few enough."""
    terms: Iterable[Term] = itertools.chain.from_iterable(
        itertools.combinations_with_replacement(indices, size) for size in range(1, degree + 1)
    )
    return list(itertools.islice(terms, _MOST_CANDIDATES))


def extensions(terms: Sequence[Term], indices: Sequence[int]) -> list[Term]:
    """List each term times one more factor, and times the square of one."""
    extra = [(i,) for i in indices] + [(i, i) for i in indices]
    longer = (tuple(sorted(term + more)) for term in terms for more in extra)
    return list(dict.fromkeys(longer))[:_MOST_CANDIDATES]


def _halves(term: Term) -> list[tuple[Term, Term]]:
    """List the ways to write a term as a product of two, the most even first."""
    ways = []
    for size in range(len(term) // 2, 0, -1):
        for part in dict.fromkeys(itertools.combinations(term, size)):
            rest = list(term)
            for index in part:
                rest.remove(index)
            ways.append((part, tuple(rest)))
    return ways


def multiply_out(factors: Sequence[Factor], terms: Sequence[Term], inputs: Any) -> dict[Term, Any]:
    """Return the value of each term and of the parts that it needs, for rows or a traced `[x, u]`.

    A product reuses parts that exist, so that the graph has few non-linear nodes.
    """
    values: dict[Term, Any] = {(): 1.0}

    def missing(part: Term) -> int:
        return 0 if part in values else len(part) - 1

    def build(term: Term) -> Any:
        if term not in values and len(term) == 1:
            values[term] = factors[term[0]](inputs)
        elif term not in values:
            left, right = min(_halves(term), key=lambda pair: sum(map(missing, set(pair))))
            values[term] = build(left) * build(right)
        return values[term]

    for term in sorted(terms, key=len):
        build(term)
    return values


def columns(factors: Sequence[Factor], terms: Sequence[Term], inputs: Array) -> Array:
    """Return a column for each term."""
    singles = np.array([factor(inputs) for factor in factors])
    table = np.empty((len(terms), len(inputs)))
    for row, term in zip(table, terms, strict=True):
        singles[list(term)].prod(axis=0, out=row)
    return table.T


class Model(NamedTuple):
    """`x' - x = terms @ coefficients`."""

    factors: list[Factor]
    terms: list[Term]
    coefficients: Array

    def changes(self, inputs: Array) -> Array:
        """Predict `x' - x` for rows `[x, u]`."""
        return columns(self.factors, self.terms, inputs) @ self.coefficients

    def residuals(self, steps: Transitions) -> Array:
        return steps.changes - self.changes(steps.inputs)

    def at(self, point: Any) -> Any:
        """Return the sum for one `[x, u]`, which may be traced."""
        used = [k for k, row in enumerate(self.coefficients) if row.any()]
        values = multiply_out(self.factors, [self.terms[k] for k in used], point)
        return sum(values[self.terms[k]] * self.coefficients[k] for k in used)

    def next_state(self, *arguments: Any) -> Any:
        """The traceable `f(x, u)`, or `f(x)`."""
        return arguments[0] + self.at(np.concatenate(arguments))

    def is_free(self, term: Term) -> bool:
        """Tell whether a term is affine."""
        return len(term) < 2 and all(self.factors[i].function is None for i in term)

    def bent_inputs(self) -> Mask:
        """Mark the entries of `[x, u]` that some term reads which is not affine."""
        read = {i for term in self.terms if not self.is_free(term) for i in term}
        return np.any(
            [factor.weights * (i in read) for i, factor in enumerate(self.factors)], axis=0
        )

    def describe(self) -> str:
        """Name the kind and the size."""
        used = [self.factors[i].function for i in set(itertools.chain(*self.terms))]
        units, costly = used.count(np.tanh), sum(not self.is_free(term) for term in self.terms)
        parts = ["a linear map"]
        if costly > units:
            degree, waves = (
                max(map(len, self.terms)),
                " with sines" * (np.sin in used or np.cos in used),
            )
            parts.append(f"{costly - units} term(s) of degree up to {degree}{waves}")
        return " plus ".join(parts + [f"a network of {units} tanh unit(s)"] * bool(units))
