"""Notice the resets and the extra steps that an environment makes without our wrapper."""

from typing import Any

import numpy as np
from gymnasium.vector import SyncVectorEnv

from wassprop_gym.wrappers.infos import Mask

RESET_BENEATH = (
    "env was reset beneath the monitor or shield, so its state is not known; call reset on the "
    "outermost wrapper"
)


class CallCounter:
    """Stands in for a method of one environment, and keeps its last result."""

    def __init__(self, env: Any, name: str) -> None:
        self.env, self.name, self.earlier = env, name, vars(env).get(name)
        self.count = 0
        self.result: Any = None

    def __call__(self, *arguments: Any, **kwargs: Any) -> Any:
        self.count, self.result = self.count + 1, None
        method = self.earlier or getattr(type(self.env), self.name).__get__(self.env)
        self.result = method(*arguments, **kwargs)
        return self.result


def count_calls(env: Any, name: str) -> CallCounter:
    """Return the counter of an unwrapped environment's method. All our wrappers share it."""
    key = f"_wassprop_{name}_calls"
    if key not in vars(env):
        vars(env)[key] = vars(env)[name] = CallCounter(env, name)
    counter: CallCounter = vars(env)[key]
    return counter


def _bases(env: Any) -> list[Any]:
    """Return the unwrapped environment, and then those of its members that are in this process."""
    base = env.unwrapped
    members = base.envs if isinstance(base, SyncVectorEnv) else []
    return [base, *(member.unwrapped for member in members)]


class ResetWatch:
    """Tells which environments have been reset since `settle`."""

    def __init__(self, env: Any) -> None:
        self._size = getattr(env, "num_envs", 1)
        self._counters = [count_calls(base, "reset") for base in _bases(env)]
        self.settle()

    def _counts(self) -> list[int]:
        return [counter.count for counter in self._counters]

    def settle(self) -> None:
        self._seen = self._counts()

    def any(self) -> bool:
        return self._counts() != self._seen

    def which(self) -> Mask:
        whole, *members = np.not_equal(self._counts(), self._seen)
        return np.array(members) if members else np.full(self._size, whole)

    @property
    def start(self) -> Any:
        """The observation that the last reset gave."""
        result = self._counters[0].result
        return result and result[0]


class SkipWatch:
    """Refuses a frame skip in wrappers whose source does not show whether they have one."""

    def __init__(self, env: Any, suspects: list[str]) -> None:
        self._names = " or ".join(suspects)
        self._counters = [count_calls(base, "step") for base in _bases(env)]

    def begin(self) -> None:
        self._before = [counter.count for counter in self._counters]

    def check(self, restarted: Any) -> None:
        """A `reset` may take steps of its own, so one that has `restarted` is not judged."""
        steps = np.subtract([counter.count for counter in self._counters], self._before)
        most = np.where(restarted, 0, steps[1:] if len(steps) > 1 else steps).max()
        if most > 1:
            raise ValueError(
                f"env is wrapped in {self._names}, which took {most} steps for one action; apply "
                "that wrapper outside the monitor or shield or, if one step of system is all of "
                "them, name it in covers=[...]"
            )
