"""Keep the environments' tracks, and working memory of the size that they need."""

from typing import Any

from wassprop_gym._jit.driving import Roster
from wassprop_gym.distributions import AmbiguityBall, store_ball
from wassprop_gym.hazards import Hazards, overwrite
from wassprop_gym.runtime.actions import Mask
from wassprop_gym.runtime.belief import resized
from wassprop_gym.runtime.case import Track, new_track
from wassprop_gym.runtime.configuration import Configuration
from wassprop_gym.runtime.host import Host
from wassprop_gym.runtime.keeper import Keeper
from wassprop_gym.runtime.scratch import empty_scratch
from wassprop_gym.runtime.task import UPCOMING, TaskMaker
from wassprop_gym.runtime.workers import Workers, threads_for


class Fleet:
    """`workers` is replaced whenever the memory is, and `tracks` and `pledges` never."""

    def __init__(self, configuration: Configuration, count: int, initial: AmbiguityBall) -> None:
        self._model = model = configuration.model
        self._host, self._shared = Host(configuration), configuration.hazards
        self._twins: dict[int, tuple[Track, Track]] = {}
        kinds = len(configuration.systems.plant.noise.center.weights)
        grows = kinds > 1 or model.refines
        self._room = max(len(initial.center.weights), model.components * kinds if grows else 1)
        self._order = self._usual_order = min(model.plant.noise.order, initial.order)
        self._threads = threads_for(count)
        self._make_task = TaskMaker(model, self._room, self._threads)
        tasks = (self._make_task(configuration.hazards) for _ in range(count))
        self.tracks = Roster(new_track(model, task, self._room, self._order) for task in tasks)
        self.keeper: Keeper | None = None
        if (foresight := configuration.foresight) is not None:
            self.keeper = Keeper(foresight, configuration.hazards, count, self._threads)
        self.pledges = self.keeper.pledges if self.keeper else None
        self._hire()

    def _hire(self) -> None:
        sizes = self._room, self._order
        scratches = [empty_scratch(self._model, each, *sizes) for each in range(self._threads)]
        self.workers = Workers(scratches, self._host)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "workers"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._hire()

    def __getitem__(self, env: int) -> Track:
        track: Track = self.tracks.members[env]
        return track

    def _resize(self, room: int, order: int, threads: int) -> None:
        if (room, order, threads) == (self._room, self._order, self._threads):
            return
        self._room, self._order, self._threads = room, order, threads
        self._make_task = make = TaskMaker(self._model, room, threads)
        for env, track in enumerate(self.tracks.members):
            task, earlier = (make(t.hazards, t.clock[0]) for t in (track.task, track.earlier))
            belief = resized(track.belief, room, order)
            self.tracks.put(env, track._replace(task=task, earlier=earlier, belief=belief))
        if self.keeper:
            self.keeper.resize(threads, self.tracks.members)
        self._hire()

    def need_threads(self, threads: int) -> None:
        self._resize(self._room, self._order, max(threads, self._threads))

    def restore_order(self) -> None:
        """Undo what a belief of a lower order did. No ball may be in use."""
        self._resize(self._room, self._usual_order, self._threads)

    def offer(self, env: int, ball: AmbiguityBall) -> None:
        """Hand over a ball. All are then read in its order, if that is lower."""
        room, order = max(len(ball.center.weights), self._room), min(ball.order, self._order)
        self._resize(room, order, self._threads)
        store_ball(ball, self[env].belief.offered, 0)

    def assign(self, env: int, hazards: Hazards, upcoming: bool) -> None:
        """Replace an environment's task: now, which voids its choice, or at its next reading."""
        old = self[env]
        if not (upcoming and (track := self._recycle(env, hazards))):
            task = self._make_task(hazards, UPCOMING if upcoming else 0)
            earlier = old.earlier if old.task.clock[0] == UPCOMING else old.task
            if not upcoming:
                earlier, old.choice.verdict["certified"] = task, False
            track = Track(task, earlier, *old[2:])
        self.tracks.put(env, track)
        if self.keeper:
            self.keeper.reassign(env, old.task, track)

    def _recycle(self, env: int, hazards: Hazards) -> Track | None:
        """Write upcoming hazards over those of the task before last, if they fit, and swap the two.

        A specification that changes at every step then builds no structure for the kernels.
        """
        track = self[env]
        spare = track.earlier.hazards
        in_use = spare is self._shared or spare is track.task.hazards
        if in_use or track.task.clock[0] == UPCOMING or not overwrite(spare, hazards):
            return None
        known, twin = self._twins.get(env, (None, track))
        if known is not track:
            twin = Track(track.earlier, track.task, *track[2:])
        self._twins[env], twin.task.clock[0] = (twin, track), UPCOMING
        return twin

    def allow(self, env: int, allowed: Mask) -> None:
        track = self[env]
        if len(allowed) == len(track.choice.allowed):
            track.choice.allowed[:] = allowed
        else:
            self.tracks.put(env, track._replace(choice=track.choice._replace(allowed=allowed)))
