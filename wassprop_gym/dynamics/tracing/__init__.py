"""Turn a NumPy function, a PyTorch function or a module into a `Graph`."""

from wassprop_gym.dynamics.tracing.comparison import Original
from wassprop_gym.dynamics.tracing.errors import Place, TracingError, describe
from wassprop_gym.dynamics.tracing.replay import compose
from wassprop_gym.dynamics.tracing.tracer import Traced, trace, trace_lines, traces_to

__all__ = [
    "Original",
    "Place",
    "Traced",
    "TracingError",
    "compose",
    "describe",
    "trace",
    "trace_lines",
    "traces_to",
]
