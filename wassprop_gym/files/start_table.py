"""A start, which is a ball or a box, and balls that were taken from a tube."""

from typing import Annotated, Any

from pydantic import PlainValidator

from wassprop_gym._base.checks import Array, as_number, as_vector
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.files import limits
from wassprop_gym.files.tables import Numbers, Table
from wassprop_gym.files.value_tables import MISPLACED, BallTable, describe_ball
from wassprop_gym.methods.task import Start
from wassprop_gym.regions import Box


class BoxTable(Table):
    """Every point from `low` to `high`."""

    hints = MISPLACED

    low: Numbers
    high: Numbers

    def build(self, dim: int | None = None) -> Box:
        """Return the box, which must have the dimension `dim` if that is given."""
        limits.DIMENSION.check(self.low.size)
        if dim not in (None, self.low.size):
            raise ValueError(f"has dimension {self.low.size}, but the state has dimension {dim}")
        return Box(self.low, self.high)


class _StartBox(BoxTable):
    hints = MISPLACED | dict.fromkeys(
        BallTable.model_fields, "give either low and high, or a ball with a radius"
    )


def _read_start(data: Any) -> BallTable | BoxTable:
    boxed = isinstance(data, dict) and ("low" in data or "high" in data)
    return (_StartBox if boxed else BallTable).model_validate(data)


StartTable = Annotated[BallTable | BoxTable, PlainValidator(_read_start)]


def narrowed(ball: AmbiguityBall, spread: Array | None, escaped: float = 0.0) -> AmbiguityBall:
    """Give a ball what one from a tube may have."""
    if spread is not None:
        spread = as_vector(spread, "its spread", ball.center.dim, infinite=True)
        as_number(spread.min(), "its spread", infinite=True)
    parts = ball.center, ball.radius, ball.order
    return AmbiguityBall._computed(*parts, shape=ball.shape, escaped=escaped, spread=spread)


def build_narrowed_start(
    table: StartTable, dim: int, spread: Array | None, escaped: float
) -> Start:
    """Read what `describe_start` returned."""
    start = table.build(dim)
    if isinstance(start, AmbiguityBall):
        return narrowed(start, spread, escaped)
    if escaped or spread is not None:
        raise ValueError("a box of starts has no initial_escaped and no initial_spread")
    return start


def describe_narrowed(name: str, ball: AmbiguityBall) -> dict[str, Any]:
    """Return the key `name`, and `name_escaped` and `name_spread` if they say anything."""
    keys: dict[str, Any] = {name: describe_ball(ball)}
    if ball.escaped:
        keys[f"{name}_escaped"] = ball.escaped
    if (ball.spread < narrowed(ball, None).spread).any():
        keys[f"{name}_spread"] = ball.spread
    return keys


def describe_start(start: Start, dim: int) -> dict[str, Any]:
    """Return the key `initial`, and those that narrow it."""
    if isinstance(start, Box):
        return {"initial": dict(zip(("low", "high"), start.limits(dim), strict=True))}
    return describe_narrowed("initial", start)
