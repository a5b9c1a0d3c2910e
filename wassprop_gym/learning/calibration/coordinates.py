"""The terms in which a plant looks the same everywhere: its own frame, and its recent past.

A *history* is `[x, u, x, u, ...]`, from the present state backward, cut off at some length. Every
function here takes a batch of them, or one traced row.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array

_MOST_CHOICES = 8  # a whole number with more values counts as a quantity


def settled(values: Any) -> Any:
    """Keep values finite. That also stops the tracer from spelling their sums out at every use."""
    return np.clip(values, -1e15, 1e15)


@dataclass(frozen=True, eq=False)
class Controls:
    """Actions as a model reads them. Each stops having an effect at `saturation` of its span."""

    low: Array
    high: Array
    whole: Array
    saturation: Array

    @cached_property
    def neutral(self) -> Array:
        """The nearest thing to no action."""
        return np.clip(0.0, self.low, self.high)

    @cached_property
    def span(self) -> Array:
        return np.maximum(self.high - self.neutral, self.neutral - self.low) + 1e-30

    @cached_property
    def choices(self) -> list[Array | None]:
        """The values of each coordinate that picks among a few, and None for a quantity."""
        return [
            np.arange(low, high + 1) if whole and high - low < _MOST_CHOICES else None
            for low, high, whole in zip(self.low, self.high, self.whole, strict=True)
        ]

    @cached_property
    def columns(self) -> list[slice]:
        """Where each coordinate stands in the result of `effects`."""
        ends = np.cumsum([1 if values is None else len(values) for values in self.choices])
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    def effects(self, u: Any) -> list[Any]:
        """Return a column in [-1, 1] for each quantity, and one in {0, 1} for each choice."""
        found = []
        for i, values in enumerate(self.choices):
            if values is not None:
                found += [np.maximum(1 - np.abs(u[..., i] - value), 0.0) for value in values]
                continue
            share = (u[..., i] - self.neutral[i]) / (self.span[i] * self.saturation[i])
            found.append(np.clip(share, -1, 1) if self.saturation[i] < 1 else share)
        return found

    def inputs(self, u: Any) -> list[Any]:
        """Add the actions that saturate as they are, since some effect may be left."""
        return self.effects(u) + [u[..., i] for i in np.flatnonzero(self.saturation < 1)]

    def action(self, scores: Any) -> Any:
        """Undo `effects`. Of a coordinate's choices, the one with the best score is taken."""
        found = []
        for i, (values, place) in enumerate(zip(self.choices, self.columns, strict=True)):
            if values is not None:
                found.append(values[0] + np.argmax(scores[..., place], axis=-1))
                continue
            wanted = self.neutral[i] + self.span[i] * self.saturation[i] * scores[..., place.start]
            found.append(np.clip(wanted, self.low[i], self.high[i]))
        return np.stack(found, axis=-1)


@dataclass(frozen=True, eq=False)
class Coordinates:
    """How histories of `length` numbers are read.

    The `pairs` of coordinates are vectors in a plane, which turn with the angle `x[heading]`. The
    dynamics depend only on the coordinates `kept`, which are counted from `origin`.

    An `observer` is a matrix that filters what is `recalled` of the past into a few estimates. An
    action shows in the readings `delay` steps later than it would with no lag.
    """

    controls: Controls
    origin: Array
    angles: tuple[int, ...]
    kept: tuple[int, ...]
    length: int
    heading: int | None = None
    pairs: tuple[tuple[int, int], ...] = ()
    observer: Array | None = None
    delay: int = 0

    @property
    def dim(self) -> int:
        return len(self.origin)

    @property
    def stride(self) -> int:
        return self.dim + len(self.controls.low)

    @property
    def remembered(self) -> int:
        """The number of earlier actions in a history."""
        return self.length // self.stride

    def memoryless(self) -> "Coordinates":
        return replace(self, length=self.dim, observer=None, delay=0)

    def turned(self, columns: dict[int, Any], history: Any, sign: int = 1) -> dict[int, Any]:
        """Turn vectors into the plant's frame or, with the sign -1, back."""
        if self.heading is None:
            return columns
        found, angle = dict(columns), history[..., self.heading]
        cos, sin = np.cos(angle), sign * np.sin(angle)
        for i, j in self.pairs:
            if i in columns and j in columns:
                found[i] = cos * columns[i] + sin * columns[j]
                found[j] = cos * columns[j] - sin * columns[i]
        return found

    def whole_pairs(self, chosen: Any) -> tuple[int, ...]:
        """Complete a list of coordinates, so that it holds both parts of each vector."""
        partners = [pair for pair in self.pairs if set(pair) & set(chosen)]
        return tuple(sorted(int(i) for i in set(chosen).union(*partners)))

    def present(self, history: Any, chosen: tuple[int, ...]) -> list[tuple[int, Any]]:
        """Return columns for the `chosen` coordinates, each with its coordinate's index."""
        local = self.turned({i: history[..., i] - self.origin[i] for i in chosen}, history)
        waves = [(i, 1 - np.cos(local[i])) for i in chosen if i in self.angles]
        return [(i, np.sin(local[i]) if i in self.angles else local[i]) for i in chosen] + waves

    def recalled(self, history: Any) -> Any:
        """Return the effects of the earlier actions, and then the earlier changes of the state."""
        dim, stride, batch = self.dim, self.stride, history.shape[:-1]
        if not self.remembered:
            return history[..., :0]
        steps = history[..., : self.remembered * stride].reshape(*batch, -1, stride)
        found = [np.stack(self.controls.effects(steps[..., dim:]), axis=-1)]
        if end := (self.length - dim) // stride * stride:
            gaps = {
                i: history[..., i:end:stride] - history[..., stride + i : stride + end : stride]
                for i in range(dim)
            }
            local = self.turned(gaps, history[..., None, :])
            columns = [np.sin(gap) if i in self.angles else gap for i, gap in local.items()]
            found.append(np.stack(columns, axis=-1))
        return np.concatenate([part.reshape(*batch, -1) for part in found], axis=-1)

    def past(self, history: Any) -> Any:
        """Return what matters of the earlier steps."""
        recalled = self.recalled(history)
        return recalled if self.observer is None else settled(recalled @ self.observer)

    def features(self, history: Any, chosen: tuple[int, ...] | None = None) -> Any:
        """Return what matters of a history. By default the coordinates `kept` are `chosen`."""
        columns = self.present(history, self.kept if chosen is None else chosen)
        present = np.stack([each for _, each in columns], axis=-1) if columns else history[..., :0]
        return np.concatenate([present, self.past(history)], -1) if self.remembered else present

    def inputs(self, history: Any, u: Any) -> Any:
        """Return all that the next state depends on."""
        actions = np.stack(self.controls.inputs(u), axis=-1)
        return np.concatenate([self.features(history), actions], axis=-1)

    def difference(self, later: Array, earlier: Array) -> Array:
        """Subtract states, without the full turns of angles."""
        gaps = later[..., : self.dim] - earlier[..., : self.dim]
        gaps[..., self.angles] -= 2 * np.pi * np.round(gaps[..., self.angles] / (2 * np.pi))
        return gaps

    def changes(self, history: Array, later: Array) -> Array:
        """Return the way from a history's present state to a later one, in the plant's frame."""
        gaps = self.difference(later, history)
        return np.stack(
            list(self.turned(dict(enumerate(np.moveaxis(gaps, -1, 0))), history).values()), axis=-1
        )

    def moved(self, history: Any, changes: dict[int, Any]) -> list[Any]:
        """Undo `changes`, for some coordinates."""
        return [history[..., i] + gap for i, gap in self.turned(changes, history, -1).items()]

    def after(self, history: Any, u: Any, state: Any) -> Any:
        """Return the history once the action `u` has led to `state`."""
        if self.length == self.dim:
            return state
        return np.concatenate([state, u, history], axis=-1)[..., : self.length]
