"""Where a lifted system keeps what the user's system hides."""

from typing import NamedTuple

from wassprop_gym.distributions import AmbiguityBall


class Layout(NamedTuple):
    """The places of `[x, w, p, v, queue]` in the lifted state. All but the first may be empty.

    If the start is given as a box, it is a point of that box plus a draw from `first`, if there is
    one. That holds the first step's `w` and `v`, and `x` if the user's start is a ball.
    """

    state: slice
    noise: slice
    parameters: slice
    misreading: slice
    queue: slice
    first: AmbiguityBall | None = None

    @property
    def size(self) -> int:
        return int(self.queue.stop)


def is_empty(place: slice) -> bool:
    return bool(place.start == place.stop)
