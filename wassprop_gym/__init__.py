"""Sound Wasserstein safety bounds, certificates and shields for Gymnasium environments.

The names below are the public interface. Each is imported when it is first used.
"""

from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

from wassprop_gym._base.analysis import provide as _provide

if TYPE_CHECKING:
    from wassprop_gym import vector
    from wassprop_gym.certificates.certificate import Certificate
    from wassprop_gym.certificates.certify import certify
    from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
    from wassprop_gym.dynamics.flows.ode import ode
    from wassprop_gym.dynamics.hidden.sensor import Sensor
    from wassprop_gym.dynamics.piecewise import piecewise_affine
    from wassprop_gym.dynamics.system import System
    from wassprop_gym.dynamics.tracing import TracingError
    from wassprop_gym.files.certificate import load_certificate
    from wassprop_gym.files.onnx.network import load_onnx
    from wassprop_gym.files.scenario import load_scenario
    from wassprop_gym.files.system import load_system, save_system
    from wassprop_gym.learning.evaluation import Evaluation, evaluate
    from wassprop_gym.learning.model.recorded import fit_system
    from wassprop_gym.learning.noise.fit import FittedBall, fit_noise
    from wassprop_gym.learning.routes import learn_system
    from wassprop_gym.methods.invariant import invariant_ball
    from wassprop_gym.methods.tube import Tube, propagate
    from wassprop_gym.regions import Box, Circle, During, HalfSpace, Moving, Polytope, ReachAvoid
    from wassprop_gym.regions.ellipsoid import Ellipsoid
    from wassprop_gym.runtime.monitor import Assessment, Monitor
    from wassprop_gym.runtime.shield import Shield
    from wassprop_gym.workflows.sweep import sweep
    from wassprop_gym.workflows.verification import save_certificate, verify_certificate
    from wassprop_gym.wrappers.overlay import TubeOverlay
    from wassprop_gym.wrappers.single import SafetyMonitor, SafetyShield
    from wassprop_gym.wrappers.worlds import FromEnv

__all__ = [
    "AmbiguityBall",
    "Assessment",
    "Box",
    "Certificate",
    "Circle",
    "During",
    "Ellipsoid",
    "Evaluation",
    "FittedBall",
    "FromEnv",
    "GaussianMixture",
    "HalfSpace",
    "Monitor",
    "Moving",
    "Polytope",
    "ReachAvoid",
    "SafetyMonitor",
    "SafetyShield",
    "Sensor",
    "Shield",
    "System",
    "TracingError",
    "Tube",
    "TubeOverlay",
    "certify",
    "evaluate",
    "fit_noise",
    "fit_system",
    "invariant_ball",
    "learn_system",
    "load_certificate",
    "load_onnx",
    "load_scenario",
    "load_system",
    "ode",
    "piecewise_affine",
    "propagate",
    "save_certificate",
    "save_system",
    "sweep",
    "vector",
    "verify_certificate",
]

_HOMES = {
    "learning.evaluation": ("Evaluation", "evaluate"),
    "learning.routes": ("learn_system",),
    "learning.model.recorded": ("fit_system",),
    "learning.noise.fit": ("FittedBall", "fit_noise"),
    "certificates.certificate": ("Certificate",),
    "certificates.certify": ("certify",),
    "distributions": ("AmbiguityBall", "GaussianMixture"),
    "dynamics.flows.ode": ("ode",),
    "dynamics.piecewise": ("piecewise_affine",),
    "dynamics.hidden.sensor": ("Sensor",),
    "dynamics.system": ("System",),
    "dynamics.tracing": ("TracingError",),
    "files.certificate": ("load_certificate",),
    "workflows.verification": ("save_certificate", "verify_certificate"),
    "files.onnx.network": ("load_onnx",),
    "files.scenario": ("load_scenario",),
    "files.system": ("load_system", "save_system"),
    "workflows.sweep": ("sweep",),
    "methods.invariant": ("invariant_ball",),
    "methods.tube": ("Tube", "propagate"),
    "regions": ("Box", "Circle", "During", "HalfSpace", "Moving", "Polytope", "ReachAvoid"),
    "regions.ellipsoid": ("Ellipsoid",),
    "runtime.monitor": ("Assessment", "Monitor"),
    "runtime.shield": ("Shield",),
    "wrappers.overlay": ("TubeOverlay",),
    "wrappers.single": ("SafetyMonitor", "SafetyShield"),
    "wrappers.worlds": ("FromEnv",),
}

_provide(lambda: import_module(f"{__name__}.queries"))


def __getattr__(name: str) -> Any:
    if name in ("envs", "sb3", "vector"):
        return import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            value = globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
            return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


with suppress(ImportError):  # everything but the wrappers works without Gymnasium
    import_module(f"{__name__}.envs")  # registers the environments
