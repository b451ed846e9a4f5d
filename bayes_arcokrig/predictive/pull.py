"""What a run says of its own input, where its design has an `extra` variance.

That variance is on the diagonal of the runs' covariance, so kriging smooths it away. But it
is no error of the run, which is off by its own sd alone. With s the share of that in the two
variances, the level at the run's input is y + s · (prediction − y), give or take √(1 − s) · sd.
"""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._support.arrays import (
    Array,
    Index,
    pair_ends,
)
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.predictive.conditional import Conditional
from bayes_arcokrig.predictive.mixture import Moments


@dataclass(frozen=True)
class RunShrinkage:
    """At m sites. Where no noisy run was made, s = 1 and it changes nothing."""

    run: Index  # the run at each site, or −1
    y: Array
    share: Array  # s
    variance: Array  # (1 − s) · sd²

    @classmethod
    def of(cls, model: LevelModel, sites: Sites) -> "RunShrinkage | None":
        """None if the level has no pull at any input."""
        level, extra = model.level, model.design.extra
        if not model.trusts_sd or extra is None or level.sd is None:
            return None
        run = np.where(sites.known, -1, model.any_run_at(sites.inputs))
        was_run, own = run >= 0, level.sd[run, 0] ** 2
        both = own + extra[run] * model.regression.spread[0] ** 2
        share = np.divide(own, both, out=np.ones(len(run)), where=was_run)
        return cls(run, level.y[run, 0] * was_run, share, (1 - share) * own)

    def on_mean(self, mean: Array) -> Array:
        return self.y + self.share * (mean - self.y)

    def on_conditional(self, conditional: Conditional) -> Conditional:
        if conditional.spread is None:
            return Conditional(self.on_mean(conditional.location), conditional.dof)
        spread = conditional.spread * self.share ** np.array([1, 2, 2, 2])[:, None, None, None]
        return Conditional(self.on_mean(conditional.location), conditional.dof, spread).widened(
            self.variance
        )

    def on_moments(self, moments: Moments, other: "RunShrinkage", groups: int) -> Moments:
        """`other` is the pull at the moments' second set of sites."""
        shares = np.multiply(*pair_ends(self.share, other.share, groups))
        same_run = np.equal(*pair_ends(self.run, other.run, groups))
        covariance = shares * moments.covariance + same_run * self.variance[:, None]
        return Moments(self.on_mean(moments.mean), other.on_mean(moments.other_mean), covariance)

    def on_paths(self, paths: Array, normal: Array) -> Array:
        """Both are (paths, p, m). Sites at one run must have the same standard normals."""
        return self.on_mean(paths) + np.sqrt(self.variance) * normal
