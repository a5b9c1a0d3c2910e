"""Python's part in the promises: their memory, their tables, and saying why one has ended."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.driving import Roster
from wassprop_gym.episodes import account
from wassprop_gym.episodes.following import empty_rest_plan
from wassprop_gym.episodes.plans import Rest, empty_rest_work
from wassprop_gym.hazards import Hazards
from wassprop_gym.hazards.containment import forbids_no_more
from wassprop_gym.runtime.case import Track
from wassprop_gym.runtime.foresight import Foresight
from wassprop_gym.runtime.pledge import Desk, Pledge
from wassprop_gym.runtime.task import MOST_LAYOUTS, Task, layout_of

_ENDED = "the promise of episode_risk has ended, as "
_CAUSES = {
    account.START: "episode_risk cannot be promised from this start: the backup is not shown to "
    "bring it to rest safely at that risk; start farther from the hazards, or raise episode_risk",
    account.FOREIGN: _ENDED + "an action was applied that no affordable plan begins with",
    account.UNSEEN: _ENDED + "the state was not measured; plans need a state, which may have an "
    "error=, and not a belief or None",
    account.CHANGED: _ENDED + "no safe plan could be afforded under the new specification",
    account.COARSE: _ENDED + "no safe plan could be afforded for a coarser measurement",
    account.ALARM: _ENDED + "the steps contradict the model",
    account.VIOLATED: _ENDED + "the specification was violated, or the domain was left",
    account.OVERRUN: _ENDED + "the episode ran past episode_steps",
}


class Keeper:
    """`pledges` has a member for each environment, and is never replaced."""

    def __init__(self, foresight: Foresight, hazards: Hazards, count: int, threads: int) -> None:
        self._foresight, self._threads = foresight, threads
        self._usual = self._coarse = self._rest = foresight.rest
        self._desks: dict[tuple[Any, ...], Roster] = {}
        self.notice, desks = np.zeros(1, bool), self._desks_for(hazards)
        self.pledges = Roster(
            Pledge(self._rest, foresight.new_account(), desks, desks, self.notice)
            for _ in range(count)
        )

    def _desks_for(self, hazards: Hazards) -> Roster:
        layout, rest = layout_of(hazards), self._rest
        if layout not in self._desks:
            if len(self._desks) >= MOST_LAYOUTS:
                del self._desks[next(iter(self._desks))]
            dim, action_dim = len(rest.reading), len(rest.carried)
            self._desks[layout] = Roster(
                Desk(
                    empty_rest_work(rest, hazards), empty_rest_plan(dim, action_dim), np.zeros(dim)
                )
                for _ in range(self._threads)
            )
        return self._desks[layout]

    def _seat(self, env: int, track: Track) -> None:
        old = self.pledges.members[env]
        desks, earlier = (self._desks_for(task.hazards) for task in (track.task, track.earlier))
        if not (old.rest is self._rest and old.desks is desks and old.earlier is earlier):
            self.pledges.put(env, Pledge(self._rest, old.account, desks, earlier, self.notice))

    def _refurnish(self, rest: Rest, threads: int, tracks: list[Track]) -> None:
        if rest is not self._rest or threads != self._threads:
            self._rest, self._threads = rest, threads
            self._desks.clear()
            for env, track in enumerate(tracks):
                self._seat(env, track)

    def resize(self, threads: int, tracks: list[Track]) -> None:
        self._refurnish(self._rest, threads, tracks)

    def reassign(self, env: int, old: Task, track: Track) -> None:
        """Note that an environment's task was replaced.

        A funnel that misses the old hazards misses any that lie in them, so its plan stands.
        """
        budget, new = self.pledges.members[env].account.budget[0], track.task
        applies = budget["steps"] + new.clock[0] > 0  # to some step of the promise
        if applies and budget["promised"] and budget["doubt"] == account.KEPT:
            elapsed, steps = int(old.clock[0] - new.clock[0]), max(int(budget["steps"]), 0)
            if elapsed < 0 or not forbids_no_more(new.hazards, old.hazards, elapsed, steps):
                budget["doubt"] = account.CHANGED
        self._seat(env, track)

    def sharpen(self, tracks: list[Track]) -> None:
        """Undo what a coarse measurement did."""
        self._refurnish(self._usual, self._threads, tracks)

    def coarsen(self, tracks: list[Track]) -> list[int]:
        """Make plans allow for the last measurements. List those for which they did not."""
        errors = np.array([t.belief.errors * t.belief.facts["point"][0] for t in tracks])
        late = np.flatnonzero((errors > self._rest.reading).any(axis=1)).tolist()
        if late:
            self._refurnish(self._rest_for(errors.max(axis=0)), self._threads, tracks)
        return late

    def _rest_for(self, errors: Array) -> Rest:
        """Rounding grows with the state, so it gets more headroom than a sensor's error."""
        usual, kept = self._usual.reading, self._coarse.reading
        headroom = np.where(errors <= 256 * usual, 8.0, 1.1)
        wanted = np.where(errors <= self._rest.reading, self._rest.reading, headroom * errors)
        if not ((errors <= kept) & (kept <= 1.2 * wanted)).all():
            self._coarse = self._foresight.design.build(wanted)
        return self._coarse

    def endings(self) -> Iterator[tuple[int, str]]:
        """Yield the environments whose promise is not in force, and why."""
        for env, pledge in enumerate(self.pledges.members):
            if cause := _CAUSES.get(int(pledge.account.budget["ended"][0])):
                yield env, cause
