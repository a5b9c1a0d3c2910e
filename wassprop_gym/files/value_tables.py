"""Balls and regions as scenarios and certificates spell them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import numpy as np
from pydantic import create_model

from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.tracing.tracer import Traced
from wassprop_gym.files import limits
from wassprop_gym.files.graph_table import GraphTable, describe_graph
from wassprop_gym.files.tables import (
    Count,
    ExtendedNumber,
    ExtendedNumbers,
    Items,
    Numbers,
    Table,
    Whole,
    length_within,
    located,
    validate,
    within,
)
from wassprop_gym.hazards.features import Features, trace_features
from wassprop_gym.regions import Box, During, Moving, ReachAvoid, Region, Shape
from wassprop_gym.regions.kinds import KINDS

# In TOML, a key that is written below a [table] belongs to that table.
MISPLACED = dict.fromkeys(
    [
        "name",
        "description",
        "steps",
        "max_risk",
        "state_names",
        "action_names",
        "reading_names",
        "actions",
    ],
    "move it to the top of the file, above the first [table]",
) | dict.fromkeys(["dt", "substeps"], "if the dynamics are a derivative, write ode = { dt = ... }")
_EXTRAS = {"moves", "growth", "of", "first", "last"}

FunctionReader = Callable[[Any], Graph | Traced]  # from the value of the key `of`


class BallTable(Table):
    """A radius around one Gaussian (`mean`, `covariance`) or around a mixture."""

    hints: ClassVar[dict[str, str]] = MISPLACED | dict.fromkeys(
        ["std", "sd", "sigma", "deviation"], "give its square as 'covariance'"
    )

    radius: ExtendedNumber
    mean: Numbers | None = None
    covariance: Numbers | None = None
    weights: Numbers | None = None
    means: Numbers | None = None
    covariances: Numbers | None = None
    order: Annotated[Count, within(limits.ORDER)] = 2
    shape: Numbers | None = None

    def _center(self) -> GaussianMixture:
        given = self.given("mean", "covariance", "weights", "means", "covariances")
        if given not in ({"mean", "covariance"}, {"weights", "means", "covariances"}):
            raise ValueError(
                "give mean and covariance, or weights, means and covariances; "
                f"got {', '.join(sorted(given)) or 'none of them'}"
            )
        means = np.atleast_2d(np.asarray(self.means if self.mean is None else self.mean))
        limits.DIMENSION.check(means.shape[-1])
        limits.COMPONENTS.check(len(means))
        limits.MIXTURE_SIZE.check(means.size * means.shape[-1])
        parts: dict[str, Any] = {key: getattr(self, key) for key in given}
        return GaussianMixture(**parts) if self.mean is None else GaussianMixture.normal(**parts)

    def build(self, dim: int | None = None) -> AmbiguityBall:
        """Return the ball, which must have the dimension `dim` if that is given."""
        center = self._center()
        if dim not in (None, center.dim):
            raise ValueError(f"has dimension {center.dim}, but the state has dimension {dim}")
        return AmbiguityBall(center, self.radius, order=self.order, shape=self.shape)


def describe_ball(ball: AmbiguityBall) -> dict[str, Any]:
    """Return what a `BallTable` reads."""
    shape = {} if ball.shape is None else {"shape": ball.shape}
    return {"radius": ball.radius, "order": ball.order, **vars(ball.center), **shape}


class _RegionTable(Table):
    """A region, whose kind is told by its keys. `RegionTable` adds those of every kind."""

    hints: ClassVar[dict[str, str]] = (
        MISPLACED
        | dict.fromkeys(["kind", "type"], "leave it out: the other keys tell a region's kind")
        | dict.fromkeys(["velocity", "moving", "motion"], "did you mean 'moves'?")
        | dict.fromkeys(["during", "window", "since", "until"], "give the steps 'first' and 'last'")
    )

    dims: Annotated[Items[Whole], length_within(limits.DIMENSION)] | None = None
    moves: Numbers | None = None  # the `offsets` of `Moving`
    growth: Numbers | None = None
    of: dict[str, Any] | None = None
    first: Whole | None = None  # the window of `During`
    last: Whole | None = None

    def count_faces(self, dim: int) -> int:
        """Bound the number of half-spaces that describe the region."""
        offsets = getattr(self, "offsets", None)
        return 2 * dim if offsets is None else int(offsets.size)

    def _shape(self, of: Features | None) -> Shape:
        given = self.given(*type(self).model_fields) - _EXTRAS
        for kind in KINDS:
            if given - ({"dims"} if kind.takes_dims else set()) == set(kind.keys):
                arguments: dict[str, Any] = {key: getattr(self, key) for key in given}
                return kind(**arguments | {"of": of})
        choices = (" and ".join(kind.keys) + " (and dims)" * kind.takes_dims for kind in KINDS)
        raise ValueError(
            f"a region has {', or '.join(choices)}; got {', '.join(sorted(given)) or 'no key'}"
        )

    def _function(self, dim: int, read: FunctionReader) -> Features:
        features = Features(read(self.of))
        if (features.graph.state_dim, features.graph.action_dim) != (dim, 0):
            raise ValueError(f"must be a function of the state alone, which has dimension {dim}")
        return features

    def build(self, dim: int, read: FunctionReader | None = None) -> Region:
        """Return the region, which must fit a state of dimension `dim`.

        Only a region of a specification, for which `read` is given, may move or have a function.
        """
        if read is None and (extras := self.given(*_EXTRAS)):
            raise ValueError(f"{min(extras)!r} is only for avoid, reach and stay_in; leave it out")
        with located("of"):
            of = self._function(dim, read) if read and self.of is not None else None
        limits.FACES.check(self.count_faces(of.size if of else dim))
        region: Region = self._shape(of)
        if self.given("moves", "growth"):
            with located("moves and growth"):
                offsets = np.zeros(region.base.size) if self.moves is None else self.moves
                growth = 0.0 if self.growth is None else self.growth
                limits.REGIONS_SIZE.check(max(np.size(growth), len(np.atleast_2d(offsets))) * dim)
                region = Moving(region.base, offsets, growth=growth)
        if self.given("first", "last"):
            region = During(region, self.first or 0, self.last)
        region.in_states(dim)  # This checks the dimension.
        return region

    def build_box(self, dim: int) -> Box:
        """Return a region that must be a box."""
        box = self.build(dim)
        if not isinstance(box, Box):
            raise ValueError("must be a box; give low and high")
        return box


if TYPE_CHECKING:
    RegionTable = _RegionTable
else:
    RegionTable = create_model(
        "RegionTable",
        __base__=_RegionTable,
        **{
            key: ((float if form is float else ExtendedNumbers) | None, None)
            for kind in KINDS
            for key, form in kind.keys.items()
        },
    )


def describe_region(region: Region, dim: int = 0) -> dict[str, Any]:
    """Return what a `RegionTable` reads. A function `of` is traced for a state of size `dim`."""
    shape = region.base
    values = {key: getattr(shape, key) for key in (*shape.keys, "dims")}
    if isinstance(region, During):
        values |= {"first": region.first, "last": region.last}
        region = region.always
    if isinstance(region, Moving):
        values |= {"moves": region.offsets, "growth": region.growth}
    if shape.of is not None:
        values["of"] = describe_graph(trace_features(shape.of, dim).graph)
    return {key: value for key, value in values.items() if value is not None}


def _read_graph(data: Any) -> Graph:
    return validate(GraphTable, data).build()


Regions = Annotated[Items[RegionTable], length_within(limits.REGIONS)]


def build_regions(
    tables: list[RegionTable], dim: int, name: str, read: FunctionReader | None = None
) -> list[Region]:
    """Return the regions of the list `name`."""
    limits.REGIONS_SIZE.check(dim * sum(table.count_faces(dim) for table in tables))
    regions = []
    for index, table in enumerate(tables):
        with located(f"{name}[{index}]"):
            regions.append(table.build(dim, read))
    return regions


class SpecTable(Table):
    """The regions of a specification, and the domain."""

    avoid: Regions = []  # noqa: RUF012 (pydantic copies defaults)
    reach: Regions = []  # noqa: RUF012
    stay_in: RegionTable | None = None
    domain: RegionTable | None = None

    def build_spec(self, dim: int, read: FunctionReader = _read_graph) -> ReachAvoid:
        """Return the specification for a state of dimension `dim`."""
        with located("stay_in"):
            stay_in = self.stay_in.build(dim, read) if self.stay_in else None
        avoid = build_regions(self.avoid, dim, "avoid", read)
        return ReachAvoid(avoid, build_regions(self.reach, dim, "reach", read), stay_in)

    def build_domain(self, dim: int) -> Box | None:
        """Return the domain, if there is one."""
        with located("domain"):
            return self.domain.build_box(dim) if self.domain else None


def describe_spec(spec: ReachAvoid, domain: Box | None, dim: int) -> dict[str, Any]:
    """Return what a `SpecTable` reads."""
    return {
        "avoid": [describe_region(region, dim) for region in spec.avoid],
        "reach": [describe_region(region, dim) for region in spec.reach],
        "stay_in": spec.stay_in and describe_region(spec.stay_in, dim),
        "domain": domain and describe_region(domain),
    }
