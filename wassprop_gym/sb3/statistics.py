"""The statistics of a `VecNormalize`, from the object or from its file."""

import os
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array, as_array, as_number
from wassprop_gym.files.inert_pickle import read_inert
from wassprop_gym.sb3.actor import Layout


class Statistics(NamedTuple):
    """An entry for each number in the flat observation. Those left as they are have no limit."""

    mean: Array
    deviation: Array
    limit: Array

    def normalize(self, flat: Any) -> Any:
        return np.clip((flat - self.mean) / self.deviation, -self.limit, self.limit)


def _gather(source: Any, layout: Layout) -> Statistics | None:
    if not source.norm_obs:
        return None
    found = Statistics(np.zeros(layout.size), np.ones(layout.size), np.full(layout.size, np.inf))
    moments = source.obs_rms if isinstance(source.obs_rms, dict) else {None: source.obs_rms}
    for key in moments:
        mean, variance = (as_array(getattr(moments[key], name), name) for name in ("mean", "var"))
        shape = layout.spaces[key].shape if key in layout.spaces else None
        if not mean.shape == variance.shape == shape:
            observed = {name: space.shape for name, space in layout.spaces.items()}
            raise ValueError(
                f"it is for observations of shape {mean.shape}"
                + f" under {key!r}" * (key is not None)
                + f", but model observes {observed.get(None, observed)}"
            )
        variance += as_number(source.epsilon, "epsilon")
        if not (variance > 0).all():
            raise ValueError("its variances must be positive")
        at = layout.places[key]
        found.mean[at], found.deviation[at] = mean.ravel(), np.sqrt(variance.ravel())
        found.limit[at] = as_number(source.clip_obs, "clip_obs", infinite=True)
    return found


def read_statistics(normalizer: Any, layout: Layout) -> Statistics | None:
    """Copy the statistics as they are now. None means that observations stay as they are."""
    if normalizer is None or normalizer is False:
        return None
    is_file = isinstance(normalizer, str | os.PathLike)
    if not (is_file or hasattr(normalizer, "norm_obs")):
        raise TypeError(
            "normalizer must be a VecNormalize, the path of the file that its save wrote, or "
            f"False, got {normalizer!r:.80}"
        )
    name = f"normalizer={os.fspath(normalizer)!r}" if is_file else "normalizer"
    try:
        source = read_inert(normalizer) if is_file else normalizer
        if is_file and not (isinstance(source, SimpleNamespace) and hasattr(source, "norm_obs")):
            raise ValueError("it holds no VecNormalize")
        return _gather(source, layout)
    except (AttributeError, ValueError) as error:
        raise ValueError(
            f"cannot use {name}: {error}; pass the VecNormalize that model was trained with, or "
            "the file that its save wrote"
        ) from None
