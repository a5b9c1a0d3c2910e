"""Read `info["safety"]` out of the kernels' memory. Every array is the caller's to keep."""

from copy import deepcopy
from typing import Any

import numpy as np

from wassprop_gym.runtime.memory import FLAGS, NUMBERS, Episodes

_IMMUTABLE = frozenset((float, bool, int))


class Report(dict[str, Any]):
    """A dict of numbers and arrays that is quick to copy, as Stable-Baselines3 does every step."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "Report":
        twin = Report(self)
        for key, value in self.items():
            if type(value) not in _IMMUTABLE:
                twin[key] = value.copy() if type(value) is np.ndarray else deepcopy(value, memo)
        return twin


def _with_tube(report: dict[str, Any], now: Any, ahead: Any, radii: Any) -> dict[str, Any]:
    report["mean"], report["mean_low"], report["mean_high"] = now[0], now[1], now[2]
    report["tube_radius"], report["tube_mean"] = radii, ahead[0]
    report["tube_mean_low"], report["tube_mean_high"] = ahead[1], ahead[2]
    return report


def single_report(episodes: Episodes) -> dict[str, Any]:
    """Report the only environment, with Python's own floats and booleans."""
    report = Report(zip(NUMBERS, episodes.numbers.tolist()[0], strict=True))
    report.update(zip(FLAGS, episodes.flags.tolist()[0], strict=True))
    means = episodes.means[0].copy()
    return _with_tube(report, means[:, 0], means[:, 1:], episodes.radii[0, 1:].copy())


def batch_report(episodes: Episodes) -> dict[str, Any]:
    """Report every environment, along the first axis of each array."""
    report = dict(zip(NUMBERS, episodes.numbers.T.copy(), strict=True))
    report.update(zip(FLAGS, episodes.flags.T.copy(), strict=True))
    means = episodes.means.swapaxes(0, 1)
    now, ahead = means[:, :, 0].copy(), means[:, :, 1:].copy()
    return _with_tube(report, now, ahead, episodes.radii[:, 1:].copy())
