"""A learned backup and its calibrated tube, as a system file spells them."""

from dataclasses import fields
from typing import Annotated, Any

from wassprop_gym._base.checks import as_vector
from wassprop_gym.dynamics.calibration import Calibration
from wassprop_gym.files import limits
from wassprop_gym.files.graph_table import GraphTable, describe_graph
from wassprop_gym.files.tables import (
    Count,
    ExtendedNumbers,
    Items,
    Table,
    Whole,
    length_within,
    located,
    within,
)
from wassprop_gym.files.value_tables import SpecTable, describe_spec

_GRAPHS = ("backup", "plan", "forecast")


class CalibrationTable(Table):
    """The fields of a `Calibration`."""

    reads: Annotated[Items[Whole], length_within(limits.DIMENSION)]
    knots: Annotated[
        Items[Annotated[Count, within(limits.HORIZON)]], length_within(limits.DIMENSION)
    ]
    horizon: Count
    scale: float
    rms: float
    alarm: float
    drift: ExtendedNumbers
    idle: ExtendedNumbers
    low: ExtendedNumbers
    high: ExtendedNumbers
    counts: ExtendedNumbers
    episode_steps: Count
    spec: SpecTable | None
    kinds: Items[str]
    backup: GraphTable
    plan: GraphTable
    forecast: GraphTable

    def build(self, dim: int) -> Calibration:
        values: dict[str, Any] = dict(self) | {
            key: tuple(getattr(self, key)) for key in ("reads", "knots", "kinds")
        }
        for key in _GRAPHS:
            with located(key):
                values[key] = values[key].build()
        for key in ("drift", "idle", "low", "high", "counts"):
            values[key] = as_vector(values[key], key, infinite=key in ("low", "high"))
        with located("spec"):
            values["spec"] = self.spec and self.spec.build_spec(dim)
        return Calibration(**values)


def describe_calibration(calibration: Calibration, dim: int) -> dict[str, Any]:
    """Return what a `CalibrationTable` reads, with the long graphs last."""
    values = {field.name: getattr(calibration, field.name) for field in fields(calibration)}
    graphs = {key: describe_graph(values.pop(key)) for key in _GRAPHS}
    return (
        values | {"spec": calibration.spec and describe_spec(calibration.spec, None, dim)} | graphs
    )
