"""How a covariance and its prior are described to the loops. This module needs no Numba.

A *field* is a function of θ and of one point's features x and t:

    exp(power · θ[column]) · shape(x, Σⱼ θ[first + j] · tⱼ).

With u the coordinates, the covariance of two points is

    Πₖ r(|uₖ − uₖ′|) · (1 + s s′) + Σ l l′ G + δ · Σ v,

for a product kernel r, a scale s, loadings l on matrices G that θ does not change, and variances v.
"""

from typing import NamedTuple

import numpy as np

# A field's role. Fields are listed in this order, but for labels, which mix with the numbers.
NUMBER, LABEL, SCALE, LOADING, VARIANCE = range(5)
# Its shape, in x and the sum a: x + a, x (eᵃ − 1) / a, or x eᵃ.
LINEAR, WARPED, EXPONENTIAL = range(3)
# A warp's a stops growing here, far outside the box, so that its coordinate stays finite.
LARGEST_WARP = 50.0
NONE = -1

FIELD = np.dtype(
    [
        ("role", np.intp),
        ("shape", np.intp),
        ("column", np.intp),
        ("power", float),
        ("row", np.intp),  # of x, among the features
        ("first", np.intp),
        ("terms", np.intp),  # how many t there are
        ("terms_row", np.intp),  # of the first
        ("sparing", np.intp),  # a column with log c, for a further factor (1 + c) / (x + c)
    ]
)

# A piece of the runs, whose likelihood is that of its last runs given the others.
PIECE = np.dtype(
    [
        ("runs", np.intp),
        ("given", np.intp),
        ("start", np.intp),  # of its columns in the features and the rows
        ("matrices", np.intp),  # where its G start, each with its rows padded as the features are
        ("powered", np.intp),  # where any `Formula.powered` gaps start among those, or NONE
    ]
)
PADDING = 4  # a piece's columns are padded with zeros to a multiple of this

# The prior of one column of θ, in x = (θ − centre) / scale, up to a constant.
FLAT, STUDENT, NORMAL, ROBUST = range(4)
# Its log density also loses (x / bound)⁸, which is next to nothing until x nears that bound.
PRIOR = np.dtype([("kind", np.intp), ("centre", float), ("scale", float), ("bound", float)])
STUDENT_DOF = 4
# Beyond |θ| = 100 the density is taken to be zero, which keeps every power of a range finite.
EDGE = 100.0

GAUSSIAN, MATERN32, MATERN52, POWER = range(4)
# With every gap between runs below this, predictions use r − 1 in place of r, whose rounding would
# show as noise in the mean.
LONG_RANGE = 0.15


class Kernel(NamedTuple):
    family: int
    alpha: float = 0.0  # of a power


class Constants(NamedTuple):
    """Those of one candidate's density."""

    kernel: Kernel
    jitter: float
    trend: int  # so many of the rows are terms that all outputs share
    variance: int  # the column with log σ², or NONE if that is integrated out
    log_unit: float  # what that column lacks of it
    log_constant: float  # of the prior
    # The jointly robust prior is Σ x + power · log T − rate · T, for T = Σ eˣ over its columns.
    power: float
    rate: float
