"""The random numbers behind one level's paths, correlated between the outputs as their runs are.

With U the outputs' whitened residuals as unit rows, the variates are U g for standard normal g,
and all outputs share one χ². Each output keeps its own distribution. A weighted sum of outputs
gets the Student-t that it would have had as an output itself, however few the runs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.linalg import lapack

from bayes_arcokrig._types import EPS, Array, Index

# Entries of a conditional covariance are differences of numbers near one.
_ROUNDING = 8 * EPS


@dataclass(frozen=True)
class Variates:
    """For `size` paths of the p outputs that share their ranges."""

    shares: Array  # how far along the level's draws each path takes its θ, (size,)
    tails: Array  # the probabilities of the χ² behind σ², (size,)
    loadings: Array  # U, (p, rank)
    seed: int  # of g, which is the same for the outputs of other ranges
    aligned: bool  # there are such outputs, so their normals must mean the same

    def normal(self, width: int) -> Array:
        """(size, p, width). A larger width leaves the first columns as they were."""
        shape = width, len(self.shares), self.loadings.shape[1]
        common = np.random.default_rng(self.seed).standard_normal(shape)
        return (common @ self.loadings.T).transpose(1, 2, 0)

    def stretch(self, dof: float, rows: Index) -> Array:
        """√(ν/χ²), which turns a normal into a Student-t."""
        return np.sqrt(dof / special.chdtri(dof, self.tails[rows]))

    def colour(self, covariance: Array, normal: Array) -> Array:
        """Vectors with this covariance, which may be singular, from `normal` ones, (..., m)."""
        chol, order, rank, _ = lapack.dpstrf(covariance, tol=_ROUNDING, lower=1)
        root = np.tril(chol[:, :rank])[order.argsort()]
        if not self.aligned:
            return normal[..., :rank] @ root.T
        # The pivots differ from one covariance to the next. The symmetric root has none.
        axes, lengths, _ = np.linalg.svd(root, full_matrices=False)
        return (normal @ axes * lengths) @ axes.T


def correlated(directions: Sequence[Array], size: int, rng: np.random.Generator) -> list[Variates]:
    """Variates for each group of outputs, from the unit residuals (p, n) of each."""
    loadings = np.asarray(np.linalg.qr(np.vstack(directions).T, mode="r")).T
    # Every draw gets its share of the paths, in a random order.
    shares = rng.permutation((np.arange(size) + rng.random()) / size)
    tails, seed = rng.uniform(EPS, 1, size), int(rng.integers(2**63))
    groups = np.split(loadings, np.cumsum([len(each) for each in directions])[:-1])
    return [Variates(shares, tails, each, seed, len(groups) > 1) for each in groups]
