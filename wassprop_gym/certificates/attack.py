"""An admissible law of the start and of the noise, under which runs are counted."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.dynamics.hidden.products import parts_of
from wassprop_gym.dynamics.system import System, first_draw
from wassprop_gym.methods.grid.simulation import draws
from wassprop_gym.methods.task import Start
from wassprop_gym.regions import Box

_BATCH_NUMBERS = 2**21


def costs(ball: AmbiguityBall, shifts: Array) -> Array:
    """Return the length of each shift, as a share of what the ball allows in its direction."""
    with np.errstate(all="ignore"):
        shares = [np.linalg.norm(shifts, axis=1) / ball.radius, *(np.abs(shifts) / ball.spread).T]
        if ball.shape is not None:
            units = np.sqrt(np.diagonal(ball.shape)) + 1e-150
            sizes, axes = np.linalg.eigh(ball.shape / units / units[:, None])
            along = (shifts / units) @ axes
            shares.append(np.sqrt((along**2 / np.maximum(sizes - 1e-15, 1e-22)).sum(axis=1)))
    return np.asarray(np.fmax.reduce(shares, initial=0.0))


@dataclass(frozen=True, eq=False)
class Attack:
    """Each draw from a ball's centre is moved by its row of `shifts`, with its one of `chances`.

    Row 0 is for the start, and row `k` for the noise that arrives at step `k`. All are independent.
    From a box, row 0 is the start, before any `first_draw`. Moving by `d` with the chance `p` is
    a coupling, so the law is in its ball if `p |d|^order` is within the ball's budget. `runs` is
    how many are counted.
    """

    shifts: Array
    chances: Array
    runs: int

    def is_admissible(self, initial: Start, system: System) -> bool:
        """Each part of a product must be in its own ball, given the others.

        So a rare shift may move only one part: from it, the shift of another would be known.
        """

        def within(ball: AmbiguityBall, shifts: Array, chances: Array) -> bool:
            parts = parts_of(ball)
            spent = [chances * costs(part, shifts[:, at]) ** part.order for at, part in parts]
            moved = np.sum([shifts[:, at].any(axis=1) for at, _ in parts], axis=0)
            return bool((np.array(spent) <= 1).all() and (moved[chances < 1] <= 1).all())

        if not ((self.chances > 0) & (self.chances <= 1)).all():
            return False
        start, chance = self.shifts[:1], self.chances[:1]
        if isinstance(initial, Box):
            beyond, first = (
                start - start.clip(*initial.limits(system.state_dim)),
                first_draw(system),
            )
            begins = chance[0] == 1 and (
                within(first, beyond, chance) if first else not beyond.any()
            )
        else:
            begins = within(initial, start, chance)
        return bool(begins and within(system.noise, self.shifts[1:], self.chances[1:]))

    @property
    def _first_kicks(self) -> Array:
        """The chance that each row is the first to be moved, among those that only may be."""
        rare = np.where(self.chances < 1, self.chances, 0.0)
        return np.asarray(rare * np.append(1.0, np.cumprod(1 - rare)[:-1]))

    @property
    def weight(self) -> float:
        """The chance of the event that `sample` is conditional on."""
        return float(self._first_kicks.sum()) or 1.0

    def laws(self, start: GaussianMixture, noise: GaussianMixture) -> list[GaussianMixture]:
        """Return the law of the start and of each step's noise, given the centres."""
        found = []
        for row, (shift, chance) in enumerate(zip(self.shifts, self.chances, strict=True)):
            weights, means, covariances = vars(noise if row else start).values()
            parts = [(chance * weights, means + shift, covariances)]
            parts += [((1 - chance) * weights, means, covariances)] * int(chance < 1)
            found.append(GaussianMixture._computed(*map(np.concatenate, zip(*parts, strict=True))))
        return found

    def sample(self, start: GaussianMixture, noise: GaussianMixture) -> Iterator[Array]:
        """Yield the inputs of all runs in batches, given that some rare shift happens, if any can.

        The seed is a hash of the attack, so that no attack can be fitted to its own sample.
        """
        content = np.concatenate([self.shifts.ravel(), self.chances, [self.runs]]) + 0.0
        seeds = np.frombuffer(hashlib.sha256(content.astype("<f8").tobytes()).digest(), "<u4")
        stream, (length, dim) = np.random.RandomState(seeds), self.shifts.shape
        firsts, size = self._first_kicks, max(_BATCH_NUMBERS // (length * (dim + 6)), 1)
        for done in range(0, self.runs, size):
            count, own = min(size, self.runs - done), stream.randint(2**31 - 1, size=2).tolist()
            begun = next(draws(start, count, own[0]))[:, None]
            later = next(draws(noise, count * (length - 1), own[1])).reshape(count, length - 1, dim)
            moved = stream.random_sample((count, length)) < self.chances
            if firsts.any():
                gaps = np.arange(length) - stream.choice(
                    length, (count, 1), p=firsts / firsts.sum()
                )
                moved = (self.chances == 1) | (gaps == 0) | (moved & (gaps > 0))
            yield np.concatenate([begun, later], axis=1) + moved[..., None] * self.shifts
