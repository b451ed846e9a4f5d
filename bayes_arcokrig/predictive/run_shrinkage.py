"""What a run says of its own input, beyond what kriging makes of it.

At the input of a run with the result y, the level is y + s · (prediction − y), give or take
√(1 − s) · sd. A run without noise has s = 0. A run with a stated sd has s < 1 where the design has
an `extra` variance: that is on the diagonal of the runs' covariance, so kriging smooths it away,
but it is no error of the run. Then s is the share of sd² in the two variances.
"""

import numpy as np

from bayes_arcokrig._support.arrays import Array, pair_ends
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.posterior.variates import Variates
from bayes_arcokrig.predictive.conditional import Conditional


class RunShrinkage:
    """At m sites. Where no run was made, s = 1 and it changes nothing."""

    def __init__(self, model: LevelModel, sites: Sites) -> None:
        level, extra, m = model.level, model.design.extra, len(sites)
        self.share, self._y = 1.0 - sites.known, np.zeros(sites.base.shape)
        self._y[:, sites.known] = sites.values
        self._noisy_run, self._variance = np.full(m, -1), np.zeros(m)
        if sites.rough and model.trusts_sd and extra is not None and level.sd is not None:
            self._noisy_run = np.where(sites.known, -1, model.any_run_at(sites.inputs))
            run = self._noisy_run[rows := self._noisy_run >= 0]
            stated = level.sd[run, 0] ** 2
            self.share[rows] = stated / (stated + extra[run] * model.regression.spread[0] ** 2)
            self._y[:, rows] = level.y[run, 0]
            self._variance[rows] = (1 - self.share[rows]) * stated

    @staticmethod
    def may_apply(model: LevelModel, sites: Sites) -> bool:
        """A quick test that spares most predictions the rest."""
        return bool(sites.values.size) or model.design.extra is not None

    def of_conditional(self, own: Conditional) -> Conditional:
        if own.spread is None:
            return Conditional(self._of_values(own.location), own.dof)
        spread = own.spread * self.share ** np.array([1, 2, 2, 2])[:, None, None, None]
        return Conditional(self._of_values(own.location), own.dof, spread).widened(self._variance)

    def of_covariance(self, covariance: Array, other: "RunShrinkage", groups: int) -> Array:
        """`other` is the shrinkage at the sites of the covariance's columns."""
        shares = np.multiply(*pair_ends(self.share, other.share, groups))
        is_same_run = np.equal(*pair_ends(self._noisy_run, other._noisy_run, groups))
        return shares * covariance + is_same_run * self._variance[:, None]

    def of_paths(self, paths: Array, variates: Variates) -> Array:
        """(paths, p, m). A run's own error is the same in every call."""
        paths = self._of_values(paths)
        for i in np.flatnonzero(self._variance):
            normal = variates.normal(f"run {self._noisy_run[i]}", 1)[..., 0]
            paths[..., i] += np.sqrt(self._variance[i]) * normal
        return paths

    def _of_values(self, values: Array) -> Array:
        return self._y + self.share * (values - self._y)
