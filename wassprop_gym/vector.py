"""`SafetyMonitor` and `SafetyShield` for a Gymnasium `VectorEnv`."""

from wassprop_gym.wrappers.vector import SafetyMonitor, SafetyShield

__all__ = ["SafetyMonitor", "SafetyShield"]
