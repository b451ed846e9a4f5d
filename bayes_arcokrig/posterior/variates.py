"""The random numbers behind one level's paths, correlated between the outputs as their runs are.

With U the outputs' whitened residuals as unit rows, the variates are U g for standard normal g,
and all outputs share one χ². Each output keeps its own distribution. A weighted sum of outputs
gets the Student-t that it would have had as an output itself, however few the runs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from bayes_arcokrig._support.arrays import EPS, Array, Index


@dataclass(frozen=True)
class Variates:
    """For some paths of the p outputs that share their ranges.

    Normals come from named streams. A stream gives the same numbers whenever it is asked again, and
    is independent of every other.
    """

    seed: int
    shares: Array  # how far along the level's draws of θ each of all paths lies, stratified
    tails: Array  # the probability of the χ² behind each path's σ²
    loadings: Array  # U, (p, rank)
    rows: Index  # which of all the paths these are
    # If other groups of outputs must get the same g: its values for all paths, by stream.
    shared: dict[str, Array] | None = field(default=None, repr=False)

    def of(self, rows: Index) -> "Variates":
        return replace(self, rows=self.rows[rows])

    def draws(self, count: int) -> Index:
        """Which of `count` draws of θ each path takes."""
        return (self.shares[self.rows] * count).astype(np.intp)

    def generator(self, stream: str) -> np.random.Generator:
        return np.random.default_rng([self.seed, *stream.encode()])

    def normal(self, stream: str, width: int) -> Array:
        """Standard normals, (paths, p, width)."""
        rank = self.loadings.shape[1]
        if self.shared is None:
            rng = self.generator(f"{stream} from path {self.rows[0]}")
            g = rng.standard_normal((width, len(self.rows), rank))
        else:
            if stream not in self.shared or len(self.shared[stream]) < width:
                shape = width, len(self.shares), rank
                self.shared[stream] = self.generator(stream).standard_normal(shape)
            g = self.shared[stream][:width, self.rows]
        return (g @ self.loadings.T).transpose(1, 2, 0)

    def white(self, stream: str, root: Array) -> Array:
        """Standard normals w, (paths, p, rank), from which root @ w has the covariance of a
        pivoted Cholesky `root`, (m, rank)."""
        if self.shared is None:
            return self.normal(stream, root.shape[1])
        # The pivots differ between the groups. So w is rotated to that of the Cholesky root in a
        # shared order, which is random so that its first points are spread out.
        first = self.generator("order").permutation(len(root))[: root.shape[1]]
        q, r = np.linalg.qr(root[first].T)
        return self.normal(stream, len(q)) @ (q * np.copysign(1, r.diagonal())).T

    def stretch(self, dof: float) -> Array:
        """√(ν/χ²), which turns a normal path into a Student-t one, (paths,)."""
        if np.isinf(dof):
            return np.ones(len(self.rows))
        return np.sqrt(dof / special.chdtri(dof, self.tails[self.rows]))


def correlated(directions: Sequence[Array], size: int, rng: np.random.Generator) -> list[Variates]:
    """Variates for each group of outputs, from the unit residuals (p, n) of each."""
    # An output with σ² in θ may have no residual and still vary. It does so independently.
    alone = np.concatenate([[len(each) == 1 and not each.any()] * len(each) for each in directions])
    own = np.arange(len(alone))[:, None] == np.flatnonzero(alone)
    loadings = np.asarray(np.linalg.qr(np.hstack([np.vstack(directions), own]).T, mode="r")).T
    shares = rng.permutation((np.arange(size) + rng.random()) / size)
    tails, seed = rng.uniform(EPS, 1, size), int(rng.integers(2**63))
    shared: dict[str, Array] | None = {} if len(directions) > 1 else None
    groups = np.split(loadings, np.cumsum([len(each) for each in directions])[:-1])
    return [Variates(seed, shares, tails, each, np.arange(size), shared) for each in groups]
