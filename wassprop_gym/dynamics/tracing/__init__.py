"""Turn a NumPy function, a PyTorch function or a module into a `Graph`."""

from wassprop_gym.dynamics.tracing.errors import TracingError
from wassprop_gym.dynamics.tracing.replay import compose
from wassprop_gym.dynamics.tracing.tracer import trace

__all__ = ["TracingError", "compose", "trace"]
