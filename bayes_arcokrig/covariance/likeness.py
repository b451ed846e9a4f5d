"""Labels that are more alike than others: each gets a position along a line of its input."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.covariance.base import NUGGET, RANGES
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.kernels import Kernel
from bayes_arcokrig.covariance.parameters import Parameter, StudentT, Theta
from bayes_arcokrig.covariance.points import Points
from bayes_arcokrig.covariance.stationary import Deformed, Ranges

LIKENESS, POSITIONS = "likeness", "positions"
# Two labels are alike in one way only. Many have more positions than a sampler can follow.
FEWEST_LABELS, MOST_LABELS = 3, 20
# The other labels most likely lie between the two ends.
_CENTRE, _SCALE = 0.5, 0.4


class Likeness(Deformed):
    """R · Π r(|Δp| / φ_p), over some inputs of labels. R still sets any two labels apart.

    Two labels of each input, its `ends`, stand at 0 and 1. Without them, every shift or mirror
    image of the positions p would be one more mode.
    """

    def __init__(
        self, design: Design, kernel: Kernel, inputs: Sequence[int], ends: Sequence[Sequence[int]]
    ) -> None:
        super().__init__(design, kernel)
        self.name, self._inputs, self._ends = f"{kernel.name}+{LIKENESS}", inputs, ends
        self._counts = [design.runs.labels[i] for i in inputs]
        self._free = [np.delete(np.arange(c), e) for c, e in zip(self._counts, ends, strict=True)]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        k = len(self._inputs)
        return (
            *super().parameters,
            Ranges(LIKENESS, k, runs=2, extent=np.ones(k)),
            StudentT(POSITIONS, sum(self._counts) - 2 * k, _CENTRE, _SCALE),
        )

    def positions(self, theta: Theta) -> list[Array]:
        """For each input, (B, labels)."""
        result, start = [], 0
        for count, (_, last), free in zip(self._counts, self._ends, self._free, strict=True):
            result.append(np.zeros((len(theta), count)))
            result[-1][:, free] = theta[POSITIONS][:, start : (start := start + len(free))]
            result[-1][:, last] = 1
        return result

    def start(self, positions: Mapping[int, Array]) -> dict[str, Array]:
        """The block of θ that has these positions (labels,), which are by input, on any scale."""
        parts = []
        for i, (first, last), free in zip(self._inputs, self._ends, self._free, strict=True):
            if i not in positions or (p := positions[i])[first] == p[last]:
                return {}
            parts.append((p[free] - p[first]) / (p[last] - p[first]))
        return {POSITIONS: np.hstack(parts)[None]}

    def coordinates(self, theta: Theta, points: Points) -> Array:
        codes = points.z.T[list(self._inputs)].astype(np.intp)
        along = [p[:, own] for p, own in zip(self.positions(theta), codes, strict=True)]
        return np.exp(theta[LIKENESS])[..., None] * np.stack(along, axis=1)

    def coordinate_derivatives(self, theta: Theta, points: Points) -> tuple[list[int], Array]:
        rate, owners = np.exp(theta[LIKENESS]), list(range(len(self._inputs)))
        changes = [self.coordinates(theta, points)]
        for k, (i, free) in enumerate(zip(self._inputs, self._free, strict=True)):
            changes.append(rate[:, k, None, None] * (free[:, None] == points.z[:, i]))
            owners += [k] * len(free)
        return owners, np.hstack(changes)

    def range_prior(self, theta: Theta) -> Array:
        """Joint over all ranges. Any two labels were as likely to be the ends."""
        design, xi = self.design, np.hstack([theta[RANGES], theta[LIKENESS]])
        geometry = design.geometry.widened(len(self._inputs))
        choices = sum(np.log(count * (count - 1) / 2) for count in self._counts)
        return design.prior.log_density(xi, theta.get(NUGGET), geometry) - choices

    def variables(self, theta: Theta) -> dict[str, Array]:
        """The positions in units of their range, so that labels 1 apart have little in common."""
        geometry = self.design.geometry
        found = {i: np.zeros((len(theta), count)) for i, count in geometry.labels.items()}
        columns = geometry.columns[list(self._inputs)].tolist()
        for k, (i, p) in enumerate(zip(columns, self.positions(theta), strict=True)):
            found[i] = np.exp(theta[LIKENESS][:, [k]]) * (p - p.mean(axis=1, keepdims=True))
        return super().variables(theta) | {LIKENESS: np.hstack(list(found.values()))}
