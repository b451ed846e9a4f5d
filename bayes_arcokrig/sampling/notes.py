"""Notes are the by-products of a costly density, kept for the points that become draws."""

from dataclasses import dataclass, field

import numpy as np

from bayes_arcokrig._support import costs
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.sampling.target import Target

Notes = dict[bytes, Array]  # by θ


@dataclass(frozen=True)
class NoteTaker:
    """The same density, which keeps the notes of all that it evaluates."""

    target: Target
    notes: Notes = field(default_factory=dict)

    def log_prob(self, theta: Array) -> Array:
        if self.target.cost < costs.SLOW_US:  # it is as well repeated when its notes are wanted
            return self.target.log_prob(theta)
        values, notes = self.target.with_notes(theta)
        if notes.size:
            self.notes.update(zip(map(np.ndarray.tobytes, theta), notes, strict=True))
        return values

    def notes_at(self, theta: Array) -> Notes:
        """Copies of the notes of some points, which let the batches that they came in be freed."""
        keys = map(np.ndarray.tobytes, theta) if self.notes else ()
        return {key: self.notes[key].copy() for key in keys if key in self.notes}


def evaluate(target: Target, theta: Array) -> tuple[Array, Notes]:
    noting = NoteTaker(target)
    return noting.log_prob(theta), noting.notes


def as_table(notes: Notes, theta: Array) -> Array | None:
    """A row for each point, which is NaN where there is no note. None if there are no notes."""
    if not notes:
        return None
    blank = np.full_like(next(iter(notes.values())), np.nan)
    return np.array([notes.get(row.tobytes(), blank) for row in theta])
