"""Read `info["safety"]` out of the kernels' memory. Every array is the caller's to keep."""

from typing import Any

from wassprop_gym.runtime.memory import FLAGS, NUMBERS, Episodes


def _with_tube(report: dict[str, Any], now: Any, ahead: Any, radii: Any) -> dict[str, Any]:
    report["mean"], report["mean_low"], report["mean_high"] = now[0], now[1], now[2]
    report["tube_radius"], report["tube_mean"] = radii, ahead[0]
    report["tube_mean_low"], report["tube_mean_high"] = ahead[1], ahead[2]
    return report


def single_report(episodes: Episodes) -> dict[str, Any]:
    """Report the only environment, with Python's own floats and booleans."""
    report = dict(zip(NUMBERS, episodes.numbers.tolist()[0], strict=True))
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
