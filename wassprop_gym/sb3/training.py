"""Refuse a model that has lost the statistics by which its observations were normalised."""

from typing import Any

import numpy as np
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from wassprop_gym.sb3.actor import Layout

_ONE_STEP = 0.3  # of an observation's size: a larger change is not taken for one step


def _may_have_been_normalized(model: Any, layout: Layout) -> bool:
    """Read the last observations, which are saved with a model.

    An on-policy learner keeps a raw one only under `VecNormalize`. An off-policy learner always
    does: the same as its last observation before normalising, or else the one of the step before.
    """
    last, raw = model._last_obs, model._last_original_obs
    if raw is None or (last is not None and model.get_env() is not None):
        return False
    if last is None or not isinstance(model, OffPolicyAlgorithm):
        return True
    for key in layout.spaces:
        new, old = (each if key is None else each[key] for each in (last, raw))
        if new.dtype != old.dtype:  # normalising gives float32
            return True
        change, size = np.linalg.norm(new - 1.0 * old), max(map(np.linalg.norm, (new, old)))
        if new.dtype == np.float32 and change > _ONE_STEP * size:
            return True
    return False


def refuse_lost_statistics(model: Any, layout: Layout) -> None:
    if _may_have_been_normalized(model, layout):
        raise ValueError(
            "model may have been trained under VecNormalize, whose statistics are not saved with "
            "it, and its copy would read raw observations; pass normalizer= the file that "
            "VecNormalize.save wrote, or normalizer=False if it was trained on raw observations"
        )


def refuse_blank_statistics(model: Any, normalizer: Any) -> None:
    """A loaded model that was given a new `VecNormalize` has lost its statistics too."""
    moments = getattr(normalizer, "obs_rms", {})
    counts = [each.count for each in (moments.values() if isinstance(moments, dict) else [moments])]
    if normalizer.norm_obs and model.num_timesteps and max(counts, default=1) < 1:
        raise ValueError(
            "model has been trained, but its VecNormalize has seen no observation; pass "
            "normalizer= the file that VecNormalize.save wrote after training"
        )
