"""The sequence of balls that holds a system's laws over time."""

from collections.abc import Iterable, Mapping, Sequence
from typing import overload

from numpy.typing import ArrayLike

from wassprop_gym._base.online import offline, refuse_auto
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods.lifting import lift
from wassprop_gym.methods.table import find_method, require_method
from wassprop_gym.methods.task import Policy, Progress, Start, read_control

__all__ = ["Tube", "propagate", "read_control", "require_method"]


class Tube(Sequence[AmbiguityBall]):
    """Ball `k` contains the law of the state after `k` steps.

    `sources[k]` splits the radius of ball `k` by origin: `initial`, `noise`, `linearization`,
    `quantization`, `compression`, `jumps` and `moment cap`. It is None if that was not recorded.
    `estimated` says that the model or the noise ball was fitted.
    """

    def __init__(
        self,
        balls: Iterable[AmbiguityBall],
        sources: Iterable[Mapping[str, float]] | None = None,
        *,
        estimated: bool = False,
    ) -> None:
        self.balls, self.estimated = tuple(balls), estimated
        self.sources = None if sources is None else tuple(dict(split) for split in sources)

    @overload
    def __getitem__(self, index: int) -> AmbiguityBall: ...

    @overload
    def __getitem__(self, index: slice) -> "Tube": ...

    def __getitem__(self, index: int | slice) -> "AmbiguityBall | Tube":
        if isinstance(index, slice):
            sources = None if self.sources is None else self.sources[index]
            return Tube(self.balls[index], sources, estimated=self.estimated)
        return self.balls[index]

    def __len__(self) -> int:
        return len(self.balls)

    def __repr__(self) -> str:
        last = f", last radius={self.balls[-1].radius:.4g}" if self.balls else ""
        return f"Tube({len(self)} balls{last}{', estimated=True' * self.estimated})"


@offline
def propagate(
    system: System,
    initial: Start,
    steps: int,
    *,
    actions: ArrayLike | None = None,
    policy: Policy | None = None,
    method: str = "auto",
    locations: int = 100,
    components: int | None = 10,
    progress: Progress | None = None,
) -> Tube:
    """Return `steps + 1` balls that hold the laws of the states, starting with `initial`.

    A system with actions needs fixed `actions`, one row per step, or a traceable `policy` from a
    state to an action. With a sensor it takes the reading, and the balls hold the true state.
    If the orders of `initial` and of the noise differ, the lower is used.

    `method` is "linearized" (Lipschitz maps, orders 1 and 2), "quantized" (any map and order, on at
    most `locations` points), or "auto", the best of both under the moment cap. Where `f` has no
    finite gain, and for most systems with hidden parts, "auto" and "path" give balls around the
    mass that stays in a funnel, and `escaped` bounds the rest, by 0.01. Elsewhere they are the same
    too. The centre is cut to `components` before the noise is added. `None` turns that off; "auto"
    then still keeps at most `locations` if the noise mixture would multiply them.
    `progress(done, steps)` follows each step.
    """
    refuse_auto(steps=steps, policy=policy)
    home = find_method(method, "propagate")
    lifted = lift(system, initial, steps, actions, policy)
    task = lifted.task(locations, components, progress, method=method)
    links = lifted.project_links(list(home.follow(task)))
    return Tube(*zip(*links, strict=True), estimated=system.estimated)
