"""What a run says of its own input, where its design has an `extra` variance.

That variance is on the diagonal of the runs' covariance, so kriging smooths it away. But it
is no error of the run, which is off by its own sd alone. With s the share of that in the two
variances, the level at the run's input is y + s · (prediction − y), give or take √(1 − s) · sd.
"""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._types import Array, Index
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.posterior.variates import Variates
from bayes_arcokrig.predictive.layers import Layer


@dataclass(frozen=True)
class Pull:
    """At the k of some sites that were run."""

    points: Index
    runs: Index
    y: Array
    share: Array
    variance: Array

    @classmethod
    def of(cls, model: LevelModel, sites: Sites) -> "Pull | None":
        level, extra = model.level, model.design.extra
        if not model.trusts_sd or extra is None or level.sd is None:
            return None
        run = model.any_run_at(sites.inputs)
        points = np.flatnonzero((run >= 0) & ~sites.known)
        own, rows = level.sd[run[points], 0] ** 2, run[points]
        share = own / (own + extra[rows] * model.regression.spread[0] ** 2)
        return cls(points, rows, level.y[rows, 0], share, (1 - share) * own) if len(rows) else None

    def on_layer(self, layer: Layer) -> Layer:
        location, spread = layer.location.copy(), None
        location[..., self.points] = self._towards_runs(location)
        if layer.spread is not None:
            spread = layer.spread.copy()
            spread[..., self.points] *= self.share ** np.array([1, 2, 2, 2])[:, None, None, None]
            spread[1][..., self.points] += self.variance
        return Layer(location, layer.dof, spread)

    def on_paths(self, paths: Array, variates: Variates) -> Array:
        """(paths, p, m). Points at one input stay equal."""
        paths, (distinct, column) = paths.copy(), np.unique(self.runs, return_inverse=True)
        own = np.sqrt(self.variance) * variates.normal(len(distinct))[..., column]
        paths[..., self.points] = self._towards_runs(paths) + own
        return paths

    def _towards_runs(self, values: Array) -> Array:
        return self.y + self.share * (values[..., self.points] - self.y)
