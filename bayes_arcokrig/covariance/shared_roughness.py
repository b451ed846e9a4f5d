"""The roughness of a code whose runs also have a stated noise."""

from dataclasses import replace

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.compiled.tables import LOADING, VARIANCE
from bayes_arcokrig.covariance.base import Split, Wrapper
from bayes_arcokrig.covariance.formula import Formula
from bayes_arcokrig.covariance.parameters import Theta
from bayes_arcokrig.covariance.points import Pairs, Points


class SharedRoughness(Wrapper):
    """At an input that was run, the roughness is part of `values`. All the runs there then share it
    with the prediction, which so comes as near to them as their noise allows."""

    def values(self, theta: Theta, pairs: Pairs) -> Array:
        return self.inner.values(theta, pairs) + self._shared(theta, pairs)

    def formula(self) -> Formula | None:
        """Among the runs. Those at one input load on each other by the root of their roughness."""
        inner, run = self.inner.formula(), self.design.runs.run
        if inner is None or run is None:
            return inner
        [own] = inner.having(VARIANCE).fields
        root = replace(
            own, role=LOADING, power=0.5, matrix=np.equal.outer(run, run) - np.eye(len(run))
        )
        if callable(terms := own.terms):
            root = replace(root, terms=lambda points: terms(points) / 2)
        return inner.plus(root)

    def split(self, theta: Theta, pairs: Pairs) -> Split:
        own = self.inner.split(theta, pairs)
        if not was_run(pairs.b).any():
            return own
        return replace(own, rest=own.rest + self._shared(theta, pairs))

    def diagonal(self, theta: Theta, points: Points) -> Array:
        shared = self.inner.roughness(theta, points) * was_run(points)
        return self.inner.diagonal(theta, points) + shared

    def roughness(self, theta: Theta, points: Points) -> Array:
        return self.inner.roughness(theta, points) * ~was_run(points)

    def matrix(self, theta: Theta) -> Array:
        packed, (repeats, runs) = self.inner.matrix(theta), self._repeats
        packed[:, repeats] += self._at_runs(theta)[:, runs]
        return packed

    def gradient(self, theta: Theta, smooth: Array, weights: Array) -> Array:
        """The entry of two runs at one input moves as that of either with itself."""
        (repeats, runs), diagonal = self._repeats, self.design.pairs.diagonal
        smooth, moved = smooth.copy(), weights.copy()
        smooth[:, diagonal] -= self._at_runs(theta)
        np.add.at(moved.T, diagonal[runs], weights.T[repeats])
        moved[:, repeats] = 0
        return self.inner.gradient(theta, smooth, moved)

    def _shared(self, theta: Theta, pairs: Pairs) -> Array | float:
        if pairs.a.run is None or pairs.b.run is None:
            return 0.0
        of_a, of_b = pairs.ends(pairs.a.run, pairs.b.run)
        roughness = self.inner.roughness(theta, pairs.a) * was_run(pairs.a)
        return pairs.ends(roughness, pairs.b.run)[0] * (of_a == of_b)

    def _at_runs(self, theta: Theta) -> Array:
        return self.inner.roughness(theta, self.design.runs) * np.ones(self.design.pairs.n)

    @cached_property
    def _repeats(self) -> tuple[Index, Index]:
        """The packed pairs of two runs at one input, and one run of each."""
        (i, j), run = self.design.pairs.indices, self.design.runs.run
        assert run is not None
        repeats = np.flatnonzero((run[i] == run[j]) & (i != j))
        return repeats, i[repeats]


def was_run(points: Points) -> Mask:
    return np.zeros(len(points), dtype=bool) if points.run is None else points.run >= 0
