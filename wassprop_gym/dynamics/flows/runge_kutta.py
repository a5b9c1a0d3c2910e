"""The classical Runge-Kutta method, with a sure bound on its error.

Substeps are taken in blocks. For each block, a box `B` is guessed around its computed states, the
bounds are worked out over `B`, and a last test shows that nothing leaves `B`. Where that test
fails, as it must if the solution blows up, the bounds are infinite.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

from wassprop_gym.dynamics.flows.majorants import Majorants, Vector
from wassprop_gym.dynamics.flows.ranges import Range
from wassprop_gym.dynamics.graph.nodes import LOG, Graph
from wassprop_gym.dynamics.tracing import algebra
from wassprop_gym.dynamics.tracing.algebra import maximum, minimum, outward, switch
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.dynamics.tracing.tape import Form, Number

_BLOCK = 4  # substeps
_GROWTH_TERMS = 7
_LONGEST_CHAIN = 6  # of coordinates that drive each other, as far as the guess of a box follows it
_HUGE = 1e300

Enclosing = Callable[[list[Range]], Majorants]


class Integral(NamedTuple):
    """The states after each substep, and three bounds for each coordinate.

    The flow ends within `error` of the last state. On each substep it is within `margin` of the
    chord between the two states. Over the whole step it is within `stray` of its own chord.
    """

    states: list[Vector]
    error: Vector
    margin: Vector
    stray: Vector


def _sum(*terms: tuple[float, Sequence[Number]]) -> Vector:
    """Add up multiples of vectors."""
    weights, vectors = zip(*terms, strict=True)
    return [algebra.combine(weights, entries) for entries in zip(*vectors, strict=True)]


def _hull(*values: Number) -> Range:
    lows, highs = ([outward(value, side) for value in values] for side in (-1.0, 1.0))
    return Range(reduce(minimum, lows), reduce(maximum, highs))


def _substep(derivative: Graph, state: Vector, action: Vector, h: float) -> Vector:
    stages = [replay(derivative, [*state, *action])]
    for share in (0.5, 0.5, 1.0):
        stages.append(replay(derivative, [*_sum((1.0, state), (share * h, stages[-1])), *action]))
    after = _sum((1.0, state), *zip((h / 6, h / 3, h / 3, h / 6), stages, strict=True))
    # A tape multiplies sums out. A clip that changes nothing keeps them from growing for ever.
    long = any(isinstance(x, Form) and len(x.terms) > 48 + 4 * len(state) for x in after)
    return [algebra.clip(x, -_HUGE, _HUGE) for x in after] if long else after


class _Block:
    """Substeps of the length `h` through `states`, the first of which is off by `inherited`."""

    def __init__(
        self, over: Enclosing, states: list[Vector], action: Vector, h: float, inherited: Vector
    ) -> None:
        self._over, self._h, self._inherited = over, h, inherited
        self._count, self._actions = len(states) - 1, [_hull(u) for u in action]
        self._hull = [_hull(*values) for values in zip(*states, strict=True)]

    def over(self, room: Vector) -> Majorants:
        box = map(Range.widened, self._hull, room)
        return self._over([*box, *self._actions])

    def _rough_need(self, bounds: Majorants) -> Vector:
        """Estimate the room that the test will ask for."""
        stride, span = _sum((self._h, bounds.speeds)), self._count * self._h
        rough = (2 * span, bounds.roughness(stride)), (span, bounds.jumps())
        error = _sum((1.0, self._inherited), *rough)
        digits = [algebra.add(each.far, 1e-100) for each in self._hull]
        return _sum(
            (1.0, stride), (1.0, error), (span, bounds.times_growth(error)), (1e-13, digits)
        )

    def _ample_room(self, bounds: Majorants, need: Vector) -> Vector:
        """Room in one coordinate raises the speed of another, so follow it through the slopes."""
        room = _sum((2.0, need))
        for _ in range(min(len(need), _LONGEST_CHAIN)):
            room = _sum((2.0, need), (2 * self._h, bounds.times_slopes(room)))
        return room

    def guess_room(self) -> Vector:
        """Guess how far `B` must reach beyond the states. No bound rests on this.

        A first guess that has proved enough is kept, lest a larger box meet a new switch.
        """
        bare = self.over([0.0] * len(self._hull))
        room = self._ample_room(bare, self._rough_need(bare))
        need = self._rough_need(wider := self.over(room))
        enough = reduce(minimum, _sum((1.0, room), (-1.25, need)))
        return [
            switch(enough, *both) for both in zip(room, self._ample_room(wider, need), strict=True)
        ]

    def local_error(self, bounds: Majorants, roughness: Vector) -> Vector:
        """Bound how far a substep is from the flow of the smooth part `s` of `g` at its start.

        For `s`, the method and the flow agree to order 4 in `h`, so they differ by the sum of
        their fifth-order remainders. By induction, the series `Y` of `last_coefficient` majorises
        the flow and the last stage's state, and `Y / 2` the two middle ones. So the flow leaves
        `G_4 / 5`, and the stages `(1/3 + 1/3) G_4 / 2 + G_4 / 6`. Taking `g` for `s` moves the
        stages by the `roughness` `d`, and the result by `h (d + h L d / 2 + ... + (h L)^3 d / 24)`.
        """
        h, carried = self._h, roughness
        for k in (4, 3, 2):
            carried = _sum((1.0, roughness), (h / k, bounds.times_slopes(carried)))
        return _sum((0.7 * h**5, bounds.last_coefficient()), (h, carried))

    def error(self, bounds: Majorants, room: Vector) -> Vector:
        """Bound the distance `e` of a true solution from those flows of `s`, at all times.

        While both are in `B`, `e' <= L e + jumps + roughness`, and each substep adds its local
        error. Start Picard's iteration of that inequality from `e <= room`.
        """
        span, roughness = self._count * self._h, bounds.roughness(_sum((self._h, bounds.speeds)))
        added = _sum(
            (1.0, self._inherited),
            (self._count, self.local_error(bounds, roughness)),
            (span, roughness),
            (span, bounds.jumps()),
        )
        error = room
        for k in range(_GROWTH_TERMS, 0, -1):
            error = _sum((1.0, added), (span / k, bounds.times_growth(error)))
        return error

    def escape(self, bounds: Majorants, room: Vector, error: Vector) -> Number:
        """Return 0 if nothing can leave `B`, and else infinity.

        Up to the first moment at which one of them reaches the edge of `B`, each stage and each
        flow of `s` is within `h |g|` of a computed state, and a true solution within `error` of
        such a flow. If the sum is less than the room, there is no such moment.
        """
        spare = reduce(minimum, _sum((1.0, room), (-self._h, bounds.speeds), (-1.0, error)))
        return algebra.scale(-1.0, algebra.apply(LOG, switch(spare, 1.0, 0.0)))


def _sag(accelerations: Vector, jumps: Vector, span: float) -> Vector:
    """Bound a path's distance from its chord, if `|x'(t) - x'(s)| <= a |t - s| + jumps`."""
    return _sum((span * span / 8, accelerations), (span / 4, jumps))


def _off_chord(states: list[Vector]) -> Vector:
    """Bound the distance of the states from the chord between the first and the last."""
    shares = [k / (len(states) - 1) for k in range(len(states))]
    gaps = [
        _sum((1.0, state), (share - 1, states[0]), (-share, states[-1]))
        for share, state in zip(shares[1:-1], states[1:-1], strict=True)
    ]
    return [_hull(0.0, *(gap[i] for gap in gaps)).far for i in range(len(states[0]))]


def integrate(
    derivative: Graph, ties: Graph | None, inputs: Vector, dt: float, substeps: int
) -> Integral:
    """Record one step from the state and the action in `inputs`.

    Where `g` jumps, the bounds hold for every solution in Filippov's sense. They also hold
    for any derivative that is within `ties` of `g`.
    """
    dim, h = derivative.state_dim, dt / substeps
    states, action = [inputs[:dim]], inputs[dim:]
    for _ in range(substeps):
        states.append(_substep(derivative, states[-1], action, h))
    error: Vector = [0.0] * dim
    accelerations, jumps, over = error, error, partial(Majorants, derivative, ties=ties)
    for first in range(0, substeps, _BLOCK):
        block = _Block(over, states[first : first + _BLOCK + 1], action, h, error)
        room = block.guess_room()
        bounds = block.over(room)
        error = block.error(bounds, room)
        escape = block.escape(bounds, room, error)
        error = [algebra.hinge(algebra.add(each, escape), -1.0) for each in error]
        accelerations = list(map(maximum, accelerations, bounds.times_slopes(bounds.speeds)))
        jumps = _sum((1.0, jumps), (1.0, bounds.jumps()))
    margin = _sum((1.0, error), (1.0, _sag(accelerations, jumps, h)))
    by_states = _sum((1.0, margin), (1.0, _off_chord(states)))
    stray = _sum((1.0, error), (1.0, list(map(minimum, by_states, _sag(accelerations, jumps, dt)))))
    return Integral(states[1:], error, margin, stray)
