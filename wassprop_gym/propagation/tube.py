"""The sequence of balls that holds a system's laws over time."""

from collections.abc import Iterable, Mapping, Sequence
from typing import overload

from wassprop_gym.distributions import AmbiguityBall


class Tube(Sequence[AmbiguityBall]):
    """Ball `k` contains the law of the state after `k` steps."""

    def __init__(
        self,
        balls: Iterable[AmbiguityBall],
        sources: Iterable[Mapping[str, float]] | None = None,
    ) -> None:
        self.balls = tuple(balls)
        self.sources = None if sources is None else tuple(dict(split) for split in sources)

    @overload
    def __getitem__(self, index: int) -> AmbiguityBall: ...

    @overload
    def __getitem__(self, index: slice) -> "Tube": ...

    def __getitem__(self, index: int | slice) -> "AmbiguityBall | Tube":
        if isinstance(index, slice):
            return Tube(self.balls[index], None if self.sources is None else self.sources[index])
        return self.balls[index]

    def __len__(self) -> int:
        return len(self.balls)
