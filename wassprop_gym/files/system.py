"""Systems on disk, as JSON that holds numbers and text only."""

import hashlib
import json
from dataclasses import asdict
from importlib import metadata
from typing import Annotated, Any, Literal

from wassprop_gym._base.checks import as_vector, require_type
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.system import System
from wassprop_gym.files import limits
from wassprop_gym.files.atomic import StrPath, write_atomic
from wassprop_gym.files.calibration_table import CalibrationTable, describe_calibration
from wassprop_gym.files.graph_table import GraphTable
from wassprop_gym.files.hidden_table import HiddenTable, describe_hidden
from wassprop_gym.files.ode_table import OdeTable, as_dynamics, describe_dynamics
from wassprop_gym.files.syntax import layout_json, parse_json
from wassprop_gym.files.tables import (
    Count,
    ExtendedNumber,
    ExtendedNumbers,
    Integer,
    Items,
    Name,
    Probability,
    Table,
    Whole,
    check_version,
    length_within,
    located,
    spell,
    validate,
)
from wassprop_gym.files.text import decode
from wassprop_gym.files.value_tables import BallTable, RegionTable, describe_ball, describe_region
from wassprop_gym.learning.evaluation import Evaluation
from wassprop_gym.learning.noise.fit import FittedBall, as_fitted, evidence_of
from wassprop_gym.learning.report import FitReport

FORMAT = "wassprop-gym system"
VERSION = 2

_Coordinates = Annotated[Items[Whole], length_within(limits.DIMENSION)]


class _NoiseFit(Table):
    """What `fit_noise` says of its ball."""

    confidence: Probability
    bound: float | Items[float] | None
    samples: Count
    distance: float
    margin: float

    def attach(self, ball: AmbiguityBall) -> FittedBall:
        bound = tuple(self.bound) if isinstance(self.bound, list) else self.bound
        return as_fitted(ball, **dict(self) | {"bound": bound})


class _Validation(Table):
    episodes: Count
    steps: Count
    violations: Whole
    cost: float
    reward: ExtendedNumber
    certified: Probability
    replaced: Probability


class _Report(Table):
    model: str
    transitions: Count
    held_out_steps: Count
    held_out_episodes: Count
    miss_rate: Probability
    names: Items[str]
    low: ExtendedNumbers
    high: ExtendedNumbers
    rms: ExtendedNumbers
    largest: ExtendedNumbers
    usual_error: ExtendedNumbers
    largest_error: ExtendedNumbers
    noise: ExtendedNumbers
    noise_reach: ExtendedNumbers
    undetermined: _Coordinates
    conditions: Items[str]
    warnings: Items[str]
    findings: Items[str] = []  # noqa: RUF012 (pydantic copies defaults)
    covers: Items[Name] = []  # noqa: RUF012
    validation: _Validation | None = None
    action_rounding: Items[float] = []  # noqa: RUF012

    def build(self, dim: int) -> FitReport:
        if len(self.names) != dim:
            raise ValueError(f"names must list {dim} names, got {len(self.names)}")
        values: dict[str, Any] = dict(self) | {
            "validation": self.validation and Evaluation(**dict(self.validation))
        }
        for key, value in values.items():
            if isinstance(value, list):
                values[key] = tuple(value)
            elif hasattr(value, "shape"):
                values[key] = as_vector(value, key, dim, infinite=True)
        return FitReport(**values)


class _Document(HiddenTable):
    """A report that is not one of ours is kept as the text `note`."""

    format: str
    version: Integer
    written_by: Name
    checksum: Name
    estimated: bool
    report: _Report | None
    note: str | None
    enclosures: Literal["builtin", "auto_lirpa"]
    angles: _Coordinates
    domain: RegionTable | None
    noise: BallTable
    noise_fit: _NoiseFit | None
    sensor_noise_fit: _NoiseFit | None = None
    error: GraphTable | None
    ode: OdeTable | None = None
    calibration: CalibrationTable | None = None

    def build(self) -> System:
        dim, reading_noise = self.state_dim, None
        with located("noise"):
            noise = self.noise.build(dim if self.additive else None)
        if self.sensor and self.sensor_noise_fit:
            with located("sensor"):
                reading_noise = self.sensor_noise_fit.attach(self.sensor.build_noise())
        with located("domain"):
            domain = self.domain.build_box(dim) if self.domain else None
        with located("error"):
            error = self.error.build() if self.error else None
        with located("dynamics"):
            graph = self.dynamics.build()
        with located("report"):
            report = self.report.build(dim) if self.report else self.note
        system = System(
            as_dynamics(self.ode, graph),
            self.noise_fit.attach(noise) if self.noise_fit else noise,
            action_dim=graph.action_dim,
            domain=domain,
            enclosures=self.enclosures,
            error=error,
            angles=self.angles,
            **self.hidden_options(reading_noise),
        )
        with located("calibration"):
            system = (
                system.with_calibration(self.calibration.build(dim)) if self.calibration else system
            )
        return system.as_estimate(report) if self.estimated or report is not None else system


def _describe(system: System) -> dict[str, Any]:
    report, noise = system.report, system.noise
    ours, misread = isinstance(report, FitReport), system.sensor and system.sensor.noise
    return {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"wassprop-gym {metadata.version('wassprop-gym')}",
        "checksum": None,
        "estimated": system.estimated,
        "report": asdict(report) if ours else None,
        "note": None if ours or report is None else str(report),
        "enclosures": system.enclosures,
        "angles": system.angles,
        "domain": system.domain and describe_region(system.domain),
        "noise": describe_ball(noise),
        "noise_fit": evidence_of(noise) if isinstance(noise, FittedBall) else None,
        **describe_dynamics(system),
        **describe_hidden(system),
        **({"sensor_noise_fit": evidence_of(misread)} if isinstance(misread, FittedBall) else {}),
        "calibration": system.calibration
        and describe_calibration(system.calibration, system.state_dim),
    }


def _checksum(content: dict[str, Any]) -> str:
    """Hash the values, whatever their layout, the order of keys and the spelling of numbers."""
    values = json.loads(json.dumps(content | {"checksum": None}), parse_int=float)
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def read_system(text: str) -> System:
    content = parse_json(text)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError("not a system file; `wassprop learn` and save_system write one")
    check_version(content, VERSION)
    system = validate(_Document, content).build()
    if content["checksum"] != _checksum(content):
        raise ValueError(
            "its values have changed since it was written, so it is damaged or was edited; "
            "restore it, or change the system in Python and call save_system"
        )
    return system


def system_text(system: System) -> str:
    content = spell(_describe(system))
    return layout_json(content | {"checksum": _checksum(content)}) + "\n"


def save_system(system: System, path: StrPath) -> None:
    """Write a system as versioned JSON, which `load_system` reads without running any code.

    The file holds the trace of `f` and every other part of the system: its noise, error, domain,
    angles, sensor, parameters and delay, a learned backup and tube, its report, and whether it is
    `estimated`. A checksum shows damage, so do not edit the file. Change the system in Python, and
    save it again.

    Args:
        system: Any `System`, written by hand or fitted.
        path: The file to write. An existing file is replaced atomically.

    Raises:
        ValueError: If the file could not be read again, for example because it is too large.
            Nothing is written then.

    Example:
        >>> import tempfile
        >>> import wassprop_gym as wp
        >>> noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 1e-4), radius=1e-3)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     wp.save_system(wp.System(lambda x: 0.5 * x, noise), f"{folder}/system.json")
        ...     wp.load_system(f"{folder}/system.json")
        System(state_dim=1, action_dim=0, noise radius=0.001, domain=None)
    """
    require_type(system, System, "system", "System(f, noise)")
    text = system_text(system)
    with located(f"{path} was not written, because it could not be read again"):
        limits.SYSTEM_BYTES.check(len(text))
        read_system(text)
    write_atomic(path, text)


def load_system(path: StrPath) -> System:
    """Read a stored system. The file runs no code.

    Args:
        path: A file from `save_system` or `wassprop learn`, of this release or an earlier one.

    Returns:
        The `System`, with all the parts that were saved.

    Raises:
        ValueError: If the file is damaged, was edited, or is of a later version.

    Example:
        >>> import tempfile
        >>> import wassprop_gym as wp
        >>> noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 1e-4), radius=1e-3)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     wp.save_system(wp.System(lambda x: 0.5 * x, noise), f"{folder}/system.json")
        ...     system = wp.load_system(f"{folder}/system.json")
        >>> system([3])
        array([1.5])
    """
    with located(path):
        data = limits.read_within(path, limits.SYSTEM_BYTES)
    text = decode(data, str(path))
    with located(path):
        return read_system(text)
