"""The shield, for a loop of your own."""

from typing import Any

from numpy.typing import ArrayLike

from wassprop_gym.runtime.monitor import Monitor


class Shield(Monitor):
    """Replace unsafe actions, in a control loop of your own.

    A shield is a predictive safety filter. It certifies a proposed action if the *plan* "this
    action, then the backup controller" is safe. It passes such an action on unchanged, and replaces
    any other by the nearest certified action that it finds. By default it derives the backup,
    follows each plan until the system is at rest, and promises at most a 1% chance of a violation
    in the episode.

    At each step, call `filter`, apply its answer, and then call `step`. An action that the shield
    has not judged is never reported as certified. `SafetyShield` does all this for a Gymnasium
    environment.

    The arguments are those of `Monitor`: `system`, `spec`, `actions`, `mode`, `initial`, `policy`,
    `backup`, `horizon`, `max_risk`, `episode_risk`, `episode_steps`, `between_steps`,
    `false_alarm`, `on_alarm`, `method`, `components` and `record`. `mode` must be `"measured"`.

    Raises:
        ValueError: If the system has no actions, or if no plan can be certified even at rest. The
            message says what to change.

    Notes:
        Your own `backup` may be any function from a state to an action that brings the system to
        rest. It may saturate or switch. One that cannot be traced is called in Python at each step
        of each plan, which is slow.

        With discrete actions, a backup may return any number. The shield applies the nearest
        action, and carries the difference over to the next step. To leave room for that, a plan
        stays away from each hazard by the effect of one step between actions. The derived backup
        needs no such room if one valid action stops the system at once, and the noise alone moves
        it less. A backup that chatters, such as `np.sign(k @ x)`, may never come to rest, so return
        `k @ x` instead.

        Under a promise, if no new plan is within `max_risk`, the report's `risk` and `lookahead`
        describe only the next 10 steps. The plan that was certified earlier still holds.

    Example:
        >>> import wassprop_gym as wp
        >>> noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 1e-4), 1e-4)
        >>> system = wp.System(lambda x, u: x + 0.1 * u, noise, action_dim=1)
        >>> spec = wp.ReachAvoid(stay_in=wp.Box([-1], [1]))
        >>> shield = wp.Shield(system, spec, actions=wp.Box([-1], [1]))
        >>> shield.reset([0.8])["episode_certified"]
        True
        >>> action = shield.filter([1.0])  # full speed toward the limit
        >>> report = shield.step(action, 0.8 + 0.1 * action)
        >>> report["intervened"], report["action_certified"]
        (True, True)
    """

    _shielded = True

    def reset(  # type: ignore[override]  # a shield chooses its first action itself
        self, measurement: Any = None, *, error: ArrayLike | None = None
    ) -> dict[str, Any]:
        """Begin an episode, and decide whether the promise holds for it.

        Args:
            measurement: The first state or reading. None means that it was missed.
            error: A hard bound on the measurement's error: one number, or one for each coordinate.
                With None, the measurement is exact.

        Returns:
            The report on the start. Under a promise, its `episode_certified` is false if the start
            is too near a hazard, or too fast to stop.
        """
        self.batch.prepare_for_gaps()
        return super().reset(measurement, error=error)

    def filter(self, action: Any) -> Any:
        """Choose the action to apply in the present state.

        Args:
            action: The action that your controller proposes.

        Returns:
            That action if it is certified, else the nearest certified action that is found, else
            the safest one known. It is an array, or one number if the action is a single discrete
            coordinate.
        """
        batch = self.batch
        batch.choose(self._read_action(action))
        return batch.first_choice()
