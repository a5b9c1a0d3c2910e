"""Stable-Baselines3: log safety while training, and use a trained policy in a certificate."""

try:
    import stable_baselines3  # noqa: F401
except ImportError as error:
    raise ImportError(
        "wassprop_gym.sb3 needs Stable-Baselines3; run: pip install stable-baselines3 sb3-contrib"
    ) from error

from wassprop_gym.sb3.callback import EpisodeSafety, SafetyCallback
from wassprop_gym.sb3.policy import deterministic_policy

__all__ = ["EpisodeSafety", "SafetyCallback", "deterministic_policy"]
