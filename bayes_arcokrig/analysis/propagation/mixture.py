"""Importance sampling of the inputs' normal scores, adapted to rare regions by cross-entropy."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.picks import sobol

# Normals about the origin with these sd and shares find the regions, and then guard against any
# that was missed.
_WIDTHS, _SHARES = np.array([1.0, 1.7, 3.0]), np.array([0.25, 0.3, 0.45])
_GUARD = 0.3  # their share beside the adapted ones
_ENOUGH = 60  # weights are flattened until they are worth so many equal ones
_POWERS = (1.0, 0.7, 0.5, 0.35, 0.25, 0.15, 0.1, 0.05, 0.0)
_FEWEST_CENTRES, _MOST_CENTRES = 3, 12  # for a region
_STEPS = 4  # of expectation–maximisation


@dataclass(frozen=True, eq=False)
class Mixture:
    """Of round normals. None is narrower than the scores' own, which keeps the weights tame in
    any number of inputs."""

    centres: Array  # (J, d)
    widths: Array
    shares: Array

    @classmethod
    def wide(cls, dimension: int) -> "Mixture":
        return cls(np.zeros((len(_WIDTHS), dimension)), _WIDTHS, _SHARES)

    @classmethod
    def around(cls, regions: Sequence["Mixture"]) -> "Mixture":
        parts = [cls.wide(regions[0].centres.shape[1]), *regions]
        sizes = [_GUARD] + [(1 - _GUARD) / len(regions)] * len(regions)
        shares = [each.shares * size for each, size in zip(parts, sizes, strict=True)]
        widths = np.concatenate([each.widths for each in parts])
        return cls(np.vstack([each.centres for each in parts]), widths, np.concatenate(shares))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Scores (count, d), and weights whose sum over a region estimates its probability."""
        dimension = self.centres.shape[1]
        unit = sobol(dimension + 1, count, rng).clip(1e-10)
        own = self.shares.cumsum().searchsorted(unit[:, 0]).clip(max=len(self.shares) - 1)
        scores = self.centres[own] + self.widths[own, None] * special.ndtri(unit[:, 1:])
        logs = np.log(self.shares) - dimension * np.log(self.widths)
        logs = logs - cdist(scores, self.centres, "sqeuclidean") / (2 * self.widths**2)
        top = logs.max(axis=1)
        density = top + np.log(np.exp(logs - top[:, None]).sum(axis=1))
        return scores, np.exp(-np.vecdot(scores, scores) / 2 - density) / count


def fitted_to(scores: Array, weights: Array, rng: np.random.Generator) -> tuple[Mixture, bool]:
    """A mixture for the weighted points of a region, and whether it took their weights in full."""
    weights = np.maximum(weights / weights.max(), np.finfo(float).tiny)
    power = next(a for a in _POWERS if _worth(weights**a) >= min(_ENOUGH, len(weights) / 2))
    weights = weights**power / (weights**power).sum()
    count = np.clip(_worth(weights) / (2 * scores.shape[1]), _FEWEST_CENTRES, _MOST_CENTRES)
    # Each starts far from those before it, so that a small separate part gets one too.
    picks, far = [], np.ones(len(scores))
    for _ in range(int(count)):
        picks.append(int((weights * far).cumsum().searchsorted(rng.random() * (weights @ far))))
        far = cdist(scores, scores[picks], "sqeuclidean").min(axis=1)
    centres, shares = scores[picks], np.ones(len(picks))
    for _ in range(_STEPS):
        logs = np.log(shares) - cdist(scores, centres, "sqeuclidean") / 2
        parts = special.softmax(logs, axis=1) * weights[:, None]
        parts = parts[:, parts.sum(axis=0) > 1e-9]
        shares = parts.sum(axis=0)
        centres = parts.T @ scores / shares[:, None]
    # A coordinate within its own noise is drawn back to zero, as most of many inputs should be.
    noise = (parts**2).sum(axis=0) / shares**2
    centres *= (1 - noise[:, None] / np.maximum(centres**2, 1e-12)).clip(0)
    return Mixture(
        centres, np.ones(len(shares)), np.sqrt(shares) / np.sqrt(shares).sum()
    ), power == 1


def _worth(weights: Array) -> float:
    """The effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights))
