"""The random numbers behind one level's paths, correlated between the outputs as their runs are.

With U the outputs' whitened residuals as unit rows, the variates are U g for standard normal g,
and all outputs share one χ². Each output keeps its own distribution. A weighted sum of outputs
gets the Student-t that it would have had as an output itself, however few the runs.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayes_arcokrig._support.arrays import EPS, Array, Index
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.algebra.cholesky import pivoted


class _Common:
    """What all outputs share."""

    def __init__(self, size: int, rank: int, aligned: bool, rng: np.random.Generator) -> None:
        # How far along the level's draws each path takes its θ. Every draw gets its share of them.
        self.shares = rng.permutation((np.arange(size) + rng.random()) / size)
        self.tails = rng.uniform(EPS, 1, size)  # the probabilities of the χ² behind σ²
        self.aligned = aligned  # outputs of several ranges share g, so it must mean the same
        self._rng, self._kept = rng.spawn(1)[0], np.empty((0, size, rank))

    @cached_property
    def twin(self) -> "_Common":
        other = copy(self)
        other._rng, other._kept = self._rng.spawn(1)[0], self._kept[:0]
        return other

    def g(self, width: int, rows: Index) -> Array:
        """For some paths, (width, rows, rank). It is kept only where others will ask for it."""
        kept, (size, rank) = len(self._kept), self._kept.shape[1:]
        if not self.aligned:
            return self._rng.standard_normal((width, len(rows), rank))
        if width > kept:
            more = self._rng.standard_normal((width - kept, size, rank))
            self._kept = np.concatenate([self._kept, more])
        return self._kept[:width, rows]


@dataclass(frozen=True)
class Variates:
    """For some paths of the p outputs that share their ranges."""

    common: _Common
    loadings: Array  # U, (p, rank)
    rows: Index  # which of all the paths these are

    @property
    def shares(self) -> Array:
        return self.common.shares[self.rows]

    def of(self, rows: Index) -> "Variates":
        return replace(self, rows=self.rows[rows])

    def further(self, steps: int = 1) -> "Variates":
        """With the same χ², but with normals that are independent of those of any other step."""
        return replace(self, common=self.common.twin).further(steps - 1) if steps else self

    def normal(self, width: int) -> Array:
        """Standard normals, (paths, p, width)."""
        return (self.common.g(width, self.rows) @ self.loadings.T).transpose(1, 2, 0)

    def stretch(self, dof: float) -> Array:
        """√(ν/χ²), (paths,)."""
        if np.isinf(dof):
            return np.ones(len(self.rows))
        return np.sqrt(dof / special.chdtri(dof, self.common.tails[self.rows]))

    def colour(self, covariance: Array, normal: Array, rounding: float) -> Array:
        """Vectors with a covariance that is known to within `rounding`, from normal ones."""
        chol, order = pivoted(covariance, rounding)
        root = chol[order.argsort()]
        if not self.common.aligned:
            return normal[..., : root.shape[1]] @ root.T
        # The pivots differ from one covariance to the next. The symmetric root has none.
        axes, lengths, _ = np.linalg.svd(root, full_matrices=False)
        return (normal @ axes * lengths) @ axes.T


def correlated(directions: Sequence[Array], size: int, rng: np.random.Generator) -> list[Variates]:
    """Variates for each group of outputs, from the unit residuals (p, n) of each."""
    loadings = np.asarray(np.linalg.qr(np.vstack(directions).T, mode="r")).T
    common = _Common(size, loadings.shape[1], len(directions) > 1, rng)
    ends = np.cumsum([len(each) for each in directions])[:-1]
    return [Variates(common, each, np.arange(size)) for each in np.split(loadings, ends)]
