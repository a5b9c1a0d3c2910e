"""The gain bound: how far apart `f(X)` and `f(Y)` can be, for a discrete `Y` and an `X` near it."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import allocating_entry
from wassprop_gym.dynamics.enclosures.intervals import enclose
from wassprop_gym.dynamics.gains.norms import max_norms
from wassprop_gym.dynamics.gains.piece_bounds import (
    Branches,
    approach,
    bound_branches,
    max_piece_excess,
)
from wassprop_gym.dynamics.gains.pieces import Pieces, split_pieces
from wassprop_gym.dynamics.gains.power_mean import power_means
from wassprop_gym.dynamics.gains.shells import climb, farthest, max_excess, segments
from wassprop_gym.dynamics.gains.slopes import Gains, anchored_gain
from wassprop_gym.dynamics.graph.affine_part import AffineSplit, split_affine
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import has_jumps, is_affine
from wassprop_gym.dynamics.system import System

_RUNGS = 24
_ENCLOSURE_WORK = 300_000  # edges times dimensions that one call may spend on a Lipschitz map
_SEARCH = np.linspace(0, 1, 11)

Excess = Callable[[Array, int], Array]


class Deviation(NamedTuple):
    """`total` bounds the deviation. `smooth` is about what it would be if nothing jumped."""

    total: float
    smooth: float


class Profile(NamedTuple):
    """For some points `y`, the pairs with `|f(x) - f(y)|^p <= (gain |x - y|)^p + b(y)^p`.

    Each of `bounds` maps gains and `p` to such a `b`, for `x` over the whole domain. No gain below
    `floor` gives a finite one. `slopes` are gains that are worth trying exactly.
    """

    bounds: list[Excess]
    floor: float
    slopes: list[float]

    def excess(self, gains: Array, order: int) -> Array:
        return np.asarray(np.minimum.reduce([bound(gains, order) for bound in self.bounds]))


@allocating_entry
def _anchored_gains(gains: Gains, points: Array) -> Array:
    found, anchor = np.empty(len(points)), np.empty((points.shape[1], 2))
    for k in range(len(points)):
        for i in range(points.shape[1]):
            anchor[i, 0] = anchor[i, 1] = points[k, i]
        found[k] = anchored_gain(gains, anchor)
    return found


class _Bound(NamedTuple):
    """One way to find `b`, with hints for the search over gains."""

    excess: Excess
    floors: Array  # for each point, the steepest slope that goes on for ever
    steepest: float  # of the segments without a jump


def _bound(excess: Excess, cover: Array) -> _Bound:
    near, far, jump, slope = np.moveaxis(cover, -1, 0)
    floors = np.where(jump == np.inf, np.inf, np.where(far == np.inf, slope, 0.0))
    floors = np.where(near < np.inf, floors, 0.0).max(axis=1)
    return _Bound(excess, floors, float(np.where(jump == 0, slope, 0.0).max()))


def least_over_gains(profile: Profile, cost: Callable[[Array], Array], ceiling: float) -> float:
    """Search for the gain of least `cost`, up to `ceiling`. Every gain gives a sound bound."""
    best, scale = math.inf, max(*profile.slopes, profile.floor) or ceiling
    if not profile.floor < ceiling < math.inf:
        return best
    low, high = math.log(1e-5 * min(scale, ceiling)), math.log(ceiling)
    for _ in range(4):
        places = low + (high - low) * _SEARCH
        costs = cost(profile.floor + np.exp(places))
        k = int(costs.argmin())
        best = min(best, float(costs[k]))
        low, high = places[max(k - 1, 0)], places[min(k + 1, len(places) - 1)]
    return best


class GainBound:
    """The gain bound of one system, tightest for actions from `action_low` to `action_high`."""

    def __init__(self, system: System, action_low: Array, action_high: Array) -> None:
        self._system, self._jumps = system, has_jumps(system.graph)
        self._affine = is_affine(system.graph)
        self._pieces = split_pieces(system.graph, system.low, system.high) if self._jumps else None
        self._last: tuple[bytes, Branches] | None = None
        self._actions = action_low, action_high
        self._gains: Gains | None = None
        if not self._jumps:
            self._gains = system.gains(action_low, action_high)
        elif self._pieces is None or math.isinf(
            bound_branches(self._pieces, action_low, action_high).gains.max()
        ):
            system.gains(action_low, action_high)  # asks for a domain if no gain is finite

    def gains(self, action: Array) -> Gains | None:
        """Return the system's gains, unless it jumps or they were found for other actions."""
        low, high = self._actions
        return self._gains if self._affine or ((low <= action) & (action <= high)).all() else None

    def images(self, points: Array, action: Array) -> Array:
        rows = np.hstack([points, np.broadcast_to(action, (len(points), len(action)))])
        return evaluate(self._system.graph, rows)

    @functools.cached_property
    def _split(self) -> AffineSplit:
        return split_affine(self._system.graph)

    def _sway(self, points: Array, box: Array) -> Array:
        """Bound `|rest(x) - rest(y)|` over the box, for each point `y`.

        Then `|f(x) - f(y)| <= sway + |A| |x - y|`. So a bounded non-linear term, however steep,
        adds nothing to the gain far from `y`.
        """
        rows = np.tile(box[0], (len(points), 1))
        rows[:, : points.shape[1]] = points
        rest = self._split.rest
        return farthest(evaluate(rest, rows), *enclose(rest, box[:1], box[1:]))

    def _shells(self, points: Array, action: Array, scale: float) -> tuple[Array, Array]:
        """Return segments that cover the domain, and the distance within which nothing jumps."""
        system, graph = self._system, self._system.graph
        count = _RUNGS
        if not self._jumps:
            count = min(count, _ENCLOSURE_WORK // (points.size * (len(graph.edges) + 1)))
        reach = farthest(points, system.low, system.high)
        top = min(reach.max(), 100 * (scale + np.abs(points).max() + 1)) + scale
        rungs = np.geomspace(scale / 4, top, count + 1)[:-1]
        box = np.array([[*system.low, *action], [*system.high, *action]])
        ladder = climb(graph, box, points, rungs, int(self._jumps))
        slopes = max_norms(ladder.slopes.low, ladder.slopes.high)
        if (gains := self.gains(action)) is not None:
            slopes = np.minimum(slopes, _anchored_gains(gains, points)[:, None])
        jumps = farthest(np.zeros(1), ladder.slopes.jump_low, ladder.slopes.jump_high)
        limits = farthest(self.images(points, action)[:, None], ladder.low, ladder.high)
        far = np.minimum(ladder.radii, reach[:, None])
        # Both lines hold on the whole shell. The flatter one takes over where they meet.
        sway, norm = self._sway(points, box)[:, None], np.full_like(slopes, self._split.norm)
        with np.errstate(invalid="ignore", divide="ignore"):
            meeting = np.where(
                norm < slopes, np.fmin((sway - jumps) / (slopes - norm), np.inf), np.inf
            )
        inner = segments(ladder.near, np.minimum(far, meeting), jumps, slopes, limits)
        outer = segments(np.maximum(ladder.near, meeting), far, sway, norm, limits)
        return np.concatenate([inner, outer], axis=1), ladder.smooth

    def _branches(self, pieces: Pieces, action: Array) -> Branches:
        if self._last is None or self._last[0] != action.tobytes():
            self._last = action.tobytes(), bound_branches(pieces, action, action)
        return self._last[1]

    def _by_pieces(
        self,
        pieces: Pieces,
        points: Array,
        action: Array,
        scale: float,
        shells: Array,
        smooth: Array,
    ) -> _Bound:
        """Use the shells up to the distance `smooth` from each point, and the pieces beyond it."""
        branches = self._branches(pieces, action)
        inner = np.where((shells[..., 0] < smooth[:, None])[..., None], shells, 0.0)
        seen = approach(pieces, branches, points, self.images(points, action), smooth)

        def excess(gains: Array, order: int) -> Array:
            outer = max_piece_excess(branches, seen, gains, order, scale)
            return np.asarray(np.maximum(outer, max_excess(inner, gains, order)))

        return _bound(excess, np.concatenate([seen.segments, inner], axis=1))

    def profile(self, points: Array, action: Array, scale: float) -> Profile:
        """Analyse `f` around points of the domain, most finely at distances near `scale > 0`.

        Shells work for every map. Pieces know each affine branch and each flat boundary exactly.
        If a branch or a boundary is curved, either may win, or shells nearby and pieces beyond.
        """
        points, pieces, bounds, flat = np.ascontiguousarray(points), self._pieces, [], False
        if pieces is not None:
            branches, nowhere = self._branches(pieces, action), np.zeros((len(points), 1, 4))
            affine = (branches.slack <= 1e-9 * branches.gains) & (branches.gains < np.inf)
            flat = pieces.exact and bool(affine.all())
            bounds.append(self._by_pieces(pieces, points, action, scale, nowhere, nowhere[:, 0, 0]))
        if not flat:
            shells, smooth = self._shells(points, action, scale)
            bounds.append(_bound(functools.partial(max_excess, shells), shells))
            if pieces is not None:
                bounds.append(self._by_pieces(pieces, points, action, scale, shells, smooth))
        floor = np.min([bound.floors for bound in bounds], axis=0).max()
        return Profile([b.excess for b in bounds], float(floor), [b.steepest for b in bounds])

    def max_deviation(
        self, masses: Array, points: Array, action: Array, distance: float, order: int
    ) -> Deviation:
        """Bound `|f(X) - f(Y)|_p` where `Y` has `masses` on `points`, and `|X - Y|_p <= distance`.

        `X` and the points lie in the domain. Take expectations in the inequality of `Profile`:

            |f(X) - f(Y)|_p^p <= (gain distance)^p + sum of mass * b(point)^p

        This is Proposition 3 of Adams, Figueiredo and Laurenti, with `a = gain^p`. It stays true if
        both norms are restricted to one event, since `b >= 0`.
        """
        if not 0 < distance < math.inf:
            return Deviation(*[0.0 if distance == 0 else math.inf] * 2)
        if self._affine and self._gains is not None:
            return Deviation(*[self._gains.gain * distance] * 2)
        with np.errstate(invalid="ignore", over="ignore"):
            profile, weights = self.profile(points, action, distance), np.append(masses, 1.0)

            def cost(gains: Array) -> Array:
                lengths = np.column_stack([profile.excess(gains, order), gains * distance])
                return power_means(weights, lengths, order)

            steepest = max(*profile.slopes, profile.floor)
            first = cost(np.array([profile.floor, *profile.slopes, 2 * steepest + 1])).min()
            total = float(min(first, least_over_gains(profile, cost, first / distance)))
        return Deviation(total, min(total, steepest * distance) if self._jumps else total)
