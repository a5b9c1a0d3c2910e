"""The maps that a plan runs through: its first action, its backup, and its hold.

A discrete action never rests, so the backup carries its rounding over. It applies the valid action
nearest to `law + carry`, and keeps the difference as the next carry. The law is within the limits,
so by induction the carry stays within half a gap. The applied action is `law + carry - next carry`,
with the next carry a slack input, and the errors that it causes nearly cancel from step to step.
The carries are further coordinates of the state, and so are the anchors of a hold.
"""

from dataclasses import dataclass

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing import algebra
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.dynamics.tracing.tape import Number, Tape
from wassprop_gym.episodes.controls import Controls, Interpolation, clipped
from wassprop_gym.methods.path.maps import MapBuilder, PathMap, error_inputs

_VAST = 1e6  # limits beyond this say nothing of an action's size


def smooth_plant(system: System, controls: Controls) -> Graph:
    """Return `f` as a function of `[x, u]`, both of which count as its state."""
    dim, plant = system.state_dim, Interpolation(system.graph, controls.choices)
    tape = Tape(dim + system.action_dim, 0)
    inputs: list[Number] = list(tape.inputs)
    return tape.finish(plant(inputs[:dim], inputs[dim:], [0.0] * len(plant.slack)))


@dataclass(frozen=True)
class Loops:
    """Builds the maps. `push` is about `df/du`; any matrix is sound."""

    system: System
    controls: Controls
    carried: list[int]  # the action's coordinates that have a carry
    push: Array
    reading: Array  # how far each measured coordinate may be off

    @property
    def dim(self) -> int:
        return self.system.state_dim + len(self.carried)

    def _finish(self, builder: MapBuilder, outputs: list[Number]) -> PathMap:
        free = np.full(len(builder.state) - self.system.state_dim, np.inf)
        return builder.finish(outputs, np.r_[self.system.low, -free], np.r_[self.system.high, free])

    def first(self) -> PathMap:
        """The plant under a given action, which leaves no carry."""
        builder = MapBuilder(self.dim, self.system.action_dim, error_inputs(self.system))
        following = builder.step(self.system, builder.action)
        return self._finish(builder, [*following, *[0.0] * len(self.carried)])

    def _cast(self, builder: MapBuilder, u: Number, j: int) -> Number:
        part, size = self.controls.casts[j], max(-self.controls.low[j], self.controls.high[j])
        if part == 0:
            return u
        if size < _VAST:
            return algebra.add(u, builder.slack(part * max(size, 2.0**-14 * (part > 1e-5))))
        scaled = algebra.multiply(u, builder.slack(part))
        return algebra.combine(
            (1.0, 1.0, 1.0), (u, scaled, builder.slack(part * 2.0**-14 * (part > 1e-5)))
        )

    def under(self, law: Graph) -> PathMap:
        """The plant under a law of the state and, after that, of anchors, which stay as they are.

        With the applied action `u`, `f(x, u) = f(x, v) + push (u - v)` for `v = u`. The first term
        reads `v` as a slack input between the limits, so the carry does not widen its remainders.
        """
        system, controls, n = self.system, self.controls, self.system.state_dim
        plant = Interpolation(system.graph, controls.choices if self.carried else np.zeros(0))
        slack = np.count_nonzero(self.reading) + 2 * system.action_dim + len(plant.slack)
        builder = MapBuilder(self.dim + law.state_dim - n, 0, int(slack) + error_inputs(system))
        state, carries, anchors = (
            builder.state[:n],
            builder.state[n : self.dim],
            builder.state[self.dim :],
        )
        seen = [
            algebra.add(x, builder.slack(e)) if e else x
            for x, e in zip(state, self.reading, strict=True)
        ]
        action, kept = clipped(replay(law, [*seen, *anchors]), controls), []
        pushes: list[Number] = []
        for j in range(system.action_dim):
            if j not in self.carried:
                action[j] = self._cast(builder, action[j], j)
                continue
            low, high = controls.low[j], controls.high[j]
            kept.append(builder.slack(controls.gaps[j] / 2 * (1 + 1e-12)))
            valid = algebra.add(builder.slack((high - low) / 2), (high + low) / 2)
            terms = action[j], carries[len(pushes)], kept[-1], valid
            pushes.append(algebra.combine((1.0, 1.0, -1.0, -1.0), terms))
            action[j] = valid
        following = plant(state, action, [builder.slack(distance) for distance in plant.slack])
        following = builder.with_error(system, action, following)
        for i, weights in enumerate(self.push[:, self.carried].tolist()):
            following[i] = algebra.combine((1.0, *weights), (following[i], *pushes))
        return self._finish(builder, [*following, *kept, *anchors])
