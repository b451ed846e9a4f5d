"""Parts that the package does not have, written as a contributor would write them."""

import numpy as np

import bayes_arcokrig as bac
from bayes_arcokrig.compiled.tables import EXPONENTIAL, LOADING, NUMBER, SCALE, WARPED
from bayes_arcokrig.covariance.base import Covariance
from bayes_arcokrig.covariance.description import ExtensionPart, Field, Part
from bayes_arcokrig.covariance.features import constant, inputs, stack
from bayes_arcokrig.covariance.parameters import Ranges, StudentT
from bayes_arcokrig.covariance.parts import InputRanges


class Wave(ExtensionPart):
    """K + τ cos 20(z₀ − z₀′): a sine and a cosine of the first input, with random coefficients."""

    name = "wave"

    def parameters(self, design):
        return [StudentT("log_wave", 1, centre=0.0, scale=2.0)]

    def fields(self, design):
        angle = 20 * inputs(0)
        return [Field.gram(("log_wave", 0), stack(np.sin(angle), np.cos(angle)))]


class WithWave(Covariance):
    def __init__(self, design):
        super().__init__(design, bac.Matern(), InputRanges(), Wave(design))


class Projection(Part):
    """Two coordinates Wz in place of the first two inputs, with ones on the diagonal of W."""

    name = "projection"

    def parameters(self, design):
        return [Ranges.added("along", 2), StudentT("mixing", 2)]

    def fields(self, design):
        return [
            Field(NUMBER, ("along", k), 4 * inputs(k), terms=inputs(1 - k), first=("mixing", k))
            for k in range(2)
        ]


class Projected(Covariance):
    def __init__(self, design):
        super().__init__(design, bac.Matern(), Projection())


class Assorted(Part):
    """Fields that the kriging loop does not take, and shapes in roles that no other part has."""

    name = "assorted"

    def parameters(self, design):
        return [StudentT("size", 4), StudentT("tilt", 4)]

    def fields(self, design):
        below, both = inputs(design.inputs), inputs(0, 1)
        basis = stack(constant(1), both * both)
        return [
            Field.gram(("size", 0), stack(below, below * inputs(0))),
            Field(LOADING, ("size", 1), below, 0.5, EXPONENTIAL, both, ("tilt", 0), basis=basis),
            Field(NUMBER, ("size", 2), below, shape=WARPED, terms=both, first=("tilt", 1)),
            Field(SCALE, ("size", 3), inputs(1), terms=below, first=("tilt", 3)),
        ]


class WithAssorted(Covariance):
    def __init__(self, design):
        super().__init__(design, bac.Matern(), InputRanges(), Assorted())
