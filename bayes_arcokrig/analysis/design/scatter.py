"""How the part that is built and used differs from its design."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayes_arcokrig._support.advice import either
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.analysis.inputs.box import Box
from bayes_arcokrig.analysis.inputs.joint import InputDistribution
from bayes_arcokrig.analysis.inputs.marginals import Marginal, of_a_number
from bayes_arcokrig.analysis.inputs.reading import by_position, distribution_of
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.runs.levels import Runs


@dataclass(frozen=True, eq=False)
class Scatter:
    """Random amounts that are added to a design. An input that is not chosen is `held` at its
    median in every design, and is replaced by its random value. With nothing random, there is
    one way to build a design: as it stands."""

    amounts: InputDistribution
    held: Mapping[int, float]

    @classmethod
    def read(cls, runs: Runs, scatter: Any, inputs: Any) -> "Scatter":
        names, amounts = runs.inputs.names, [Marginal.uniform(0, 0)] * len(runs.inputs.names)
        random = _entries(inputs, names, either("inputs", "--input"))
        for i in random:
            amounts[i] = distribution_of(runs, {i: random[i]}, "inputs").marginals[i]
        for i, given in _entries(scatter, names, place := either("scatter", "--scatter")).items():
            amounts[i] = of_a_number(given, f"The scatter of {names[i]!r}")
            middle, span = amounts[i].quantile(np.array([0.5])), np.ptp(runs.inputs.bounds[i])
            example = either("scipy.stats.norm(0, 0.8)", "normal:0,0.8")
            faults = {
                "which holds labels. Scatter is added to a number": i in runs.inputs.labels,
                "which is random, and so is not chosen. Give it once": i in random,
                "which never varied in the runs. Add runs that vary it": not span,
                "with a plain number, or far from zero. Give the distribution of what is added to "
                f"it, such as {example}": amounts[i].is_fixed or abs(middle) > span / 4,
            }
            for fault in filter(faults.get, faults):
                raise DataError(f"{place} names {names[i]!r}, {fault}.")
        held = {i: amounts[i].quantile(np.array([0.5])).item() for i in random}
        return cls(InputDistribution(amounts), held)

    @property
    def dimension(self) -> int:
        return len(self.amounts.free)

    def as_designs(self, x: Array) -> Array:
        """Points (m, d), with the inputs that are not chosen at their medians."""
        x = x.copy()
        x[:, list(self.held)] = list(self.held.values())
        return x

    def reach(self, box: Box) -> Array:
        """The box's corners (2, d), moved out to the far tails of the `held` inputs."""
        corners = box.ends.T.copy()
        for i in self.held:
            values = self.amounts.marginals[i].spread_out(np.linspace(0, 1, 99))
            corners[:, i] = values.min(), values.max()
        return corners

    def as_built(self, x: Array, scores: Array) -> Array:
        """Designs (m, d) under K draws of the normal scores of what is random, (m, K, d)."""
        x = x.copy()
        x[:, list(self.held)] = 0
        return x[:, None] + self.amounts.from_unit(special.ndtr(scores))


def _entries(given: Any, names: tuple[str, ...], place: str) -> dict[int, Any]:
    if not (given is None or isinstance(given, Mapping)):
        raise DataError(
            f"For an optimum, {place} must map some inputs to independent distributions, but is "
            f"a {type(given).__name__}."
        )
    return by_position(given or {}, names, place)
