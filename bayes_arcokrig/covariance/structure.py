"""Responses that are simpler than their number of inputs suggests: sums of curves, and ridges.

The product kernel on the inputs takes whatever these parts leave, and its ranges grow long where
that is little.
"""

from math import comb, log

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.compiled.tables import ADDEND, AMPLITUDE, EXPONENTIAL, NUMBER
from bayes_arcokrig.covariance.description import ExtensionPart, Field
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.features import ONE, inputs
from bayes_arcokrig.covariance.parameters import Parameter, StudentT, Theta

ADDITIVE, ADDITIVE_SHARES, ADDITIVE_RANGES = "additive", "additive_shares", "additive_ranges"
PROJECTION, RIDGE, SLANTS, DIRECTION = "projection", "ridge", "slants", "direction"
# The prior scale of the additive terms' log τ, and its bound in such scales. An ever larger τ would
# be a second way to remove the product kernel, beside long ranges, and chains mix badly over both.
_SIZE_SCALE, _SIZE_BOUND = 3.0, 4.0
_LOG_SCALE = 1.5  # the prior scale of each log wᵢ and log ψ: a factor of about five
_SLANT_SCALE = 0.5  # of each a, as the pivot is the input with the largest coefficient


def numeric_inputs(design: Design) -> list[int]:
    return [i for i in range(design.inputs) if i not in design.runs.labels]


class Additive(ExtensionPart):
    """K + τ Σᵢ wᵢ r(|Δzᵢ| / ψᵢ): a process of its own along each of some `inputs`."""

    name = ADDITIVE

    def parameters(self, design: Design) -> list[Parameter]:
        count = len(self.inputs)
        chance = len(numeric_inputs(design)) * np.log(0.5)  # any input is as likely in as out
        return [
            StudentT(ADDITIVE, 1, scale=_SIZE_SCALE, bound=_SIZE_BOUND, log_chance=chance),
            StudentT(ADDITIVE_SHARES, count, scale=_LOG_SCALE),
            StudentT(ADDITIVE_RANGES, count, scale=_LOG_SCALE),
        ]

    def fields(self, design: Design) -> list[Field]:
        found = []
        for k, i in enumerate(self.inputs):
            root_share = EXPONENTIAL, ONE / 2, (ADDITIVE_SHARES, k)
            found.append(Field(ADDEND, (ADDITIVE_RANGES, k), inputs(i)))
            found.append(Field(AMPLITUDE, (ADDITIVE, 0), ONE, 0.5, *root_share))
        return found

    def variables(self, theta: Theta, design: Design) -> dict[str, Array]:
        """τwᵢ, and ψᵢ in the user's units."""
        geometry, own = design.geometry, list(self.inputs)
        sizes, ranges = np.zeros((2, len(theta), geometry.width))
        sizes[:, geometry.columns[own]] = np.exp(theta[ADDITIVE] + theta[ADDITIVE_SHARES])
        ranges[:, geometry.columns[own]] = geometry.unit[own] * np.exp(-theta[ADDITIVE_RANGES])
        return {ADDITIVE: sizes, "additive_phi": ranges}


class Projection(ExtensionPart):
    """More coordinates (zₚ + Σⱼ aⱼzⱼ) / ψ, one for each pivot p among its `inputs`.

    The sums run over the other numeric inputs, so that each subspace has just one set of a. With
    pivots in the sums too, the posterior would be a thin curved sheet on which chains mix badly.
    """

    name, kernels = PROJECTION, ("matern52", "matern32", "gaussian")  # it is sought with the first

    def parameters(self, design: Design) -> list[Parameter]:
        count, others = len(self.inputs), len(self.others(design))
        chance = -log(comb(count + others, count))  # any inputs were as likely to be the pivots
        return [
            StudentT(PROJECTION, count, scale=_LOG_SCALE),
            StudentT(SLANTS, count * others, scale=_SLANT_SCALE, log_chance=chance),
        ]

    def fields(self, design: Design) -> list[Field]:
        terms, width = inputs(*self.others(design)), len(self.others(design))
        return [
            Field(NUMBER, (PROJECTION, k), inputs(pivot), terms=terms, first=(SLANTS, k * width))
            for k, pivot in enumerate(self.inputs)
        ]

    def variables(self, theta: Theta, design: Design) -> dict[str, Array]:
        """Each coordinate's coefficients on the inputs in the user's units, over its range."""
        found = np.zeros((len(theta), len(self.inputs), design.geometry.width))
        found[..., design.geometry.columns] = self.directions(theta, design) / design.geometry.unit
        return {f"{DIRECTION}_{k + 1}": found[:, k] for k in range(len(self.inputs))}

    def directions(self, theta: Theta, design: Design) -> Array:
        """Each coordinate's coefficients on the standardised inputs, (B, coordinates, d)."""
        found = np.tile(np.eye(design.inputs)[list(self.inputs)], (len(theta), 1, 1))
        found[..., self.others(design)] = theta[SLANTS].reshape(*found.shape[:2], -1)
        return found * np.exp(theta[PROJECTION])[..., None]

    def others(self, design: Design) -> list[int]:
        """The inputs in each sum."""
        return [i for i in numeric_inputs(design) if i not in self.inputs]


class Ridge(Projection):
    """The projection alone, for a response that changes along nothing else."""

    name, keeps_ranges = RIDGE, False

    @classmethod
    def suits(cls, design: Design, more_ranges: bool) -> bool:
        """Only a normalised prior can do without the ranges, and labels need theirs."""
        return more_ranges and not design.runs.labels

    def variables(self, theta: Theta, design: Design) -> dict[str, Array]:
        """φ is the step along one input that moves the coordinates by one range."""
        rates = np.linalg.norm(self.directions(theta, design), axis=1)
        with np.errstate(divide="ignore"):
            return super().variables(theta, design) | {"phi": design.geometry.to_phi(np.log(rates))}
