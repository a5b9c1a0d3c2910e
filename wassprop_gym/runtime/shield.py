"""The shield, for a loop of your own."""

from typing import Any

from numpy.typing import ArrayLike

from wassprop_gym.runtime.monitor import Monitor


class Shield(Monitor):
    """A `Monitor` that also filters actions. Call `filter`, apply its answer, then call `step`.

    An action that `filter` did not choose is never reported as certified.

    >>> import wassprop_gym as wp
    >>> noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 1e-4), 1e-4)
    >>> system = wp.System(lambda x, u: x + 0.1 * u, noise, action_dim=1)
    >>> spec = wp.ReachAvoid(stay_in=wp.Box([-1], [1]))
    >>> shield = Shield(system, spec, actions=wp.Box([-1], [1]))
    >>> _ = shield.reset([0.8])
    >>> action = shield.filter([1.0])
    >>> report = shield.step(action, 0.8 + 0.1 * action)
    >>> report["intervened"], report["action_certified"]
    (True, True)
    """

    _shielded = True

    def reset(self, measurement: Any = None, *, error: ArrayLike | None = None) -> dict[str, Any]:
        """Begin an episode. `error` bounds a measured state's error, in each coordinate."""
        self.batch.prepare_for_gaps()
        return super().reset(measurement, error=error)

    def filter(self, action: Any) -> Any:
        """Return the action if it is certified, else the nearest that is, else the safest known.

        The answer is an array, or one number if there is a single, discrete coordinate.
        """
        batch = self.batch
        batch.choose(self._read_action(action))
        return batch.first_choice()
