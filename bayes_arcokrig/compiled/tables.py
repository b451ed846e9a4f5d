"""The records by which a covariance and its prior reach the loops. This module needs no Numba.

`covariance.description` has the formula, and says what a field is.
"""

from typing import NamedTuple

import numpy as np

# A field's role. Fields are listed in this order, but for labels, which mix with the numbers.
(
    NUMBER,  # a coordinate u
    LABEL,  # a coordinate along which any two codes are one unit apart
    SCALE,  # s
    ADDEND,  # t, the one coordinate of an additive term
    AMPLITUDE,  # b, one for each t and in the same order
    LOADING,  # l
    VARIANCE,  # a v that the runs have, and new points do not
    ROUGHNESS,  # a v that every point has
    NOISE,  # a v that a new run would have; the loops never see it
) = range(9)
# A field's shape: x + a, x (eᵃ − 1) / a, or x eᵃ.
LINEAR, WARPED, EXPONENTIAL = range(3)
# A warp's a stops growing here, far outside the box, so that its coordinate stays finite.
LARGEST_WARP = 50.0
# Below this |a|, the derivative of a warp is its limit at zero, to which it would otherwise cancel.
SMALL_WARP = 1e-6
NONE = -1

# The x of field f is row f of the features.
FIELD = np.dtype(
    [
        ("role", np.intp),
        ("shape", np.intp),
        ("column", np.intp),
        ("power", float),
        ("first", np.intp),
        ("terms", np.intp),  # how many there are
        ("terms_row", np.intp),  # of the first, among the features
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
        ("powered", np.intp),  # where any |Δx|^α start among those, or NONE
    ]
)
ROWS = 4  # lanes in a tile; a piece's columns are padded with zeros to a multiple of this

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


class KernelCode(NamedTuple):
    family: int
    alpha: float = 0.0  # of a power


class DensityConstants(NamedTuple):
    kernel: KernelCode
    jitter: float
    trend: int  # the number of rows that are terms which all outputs share
    variance: int  # the column with log σ², or NONE if that is integrated out
    log_unit: float  # what that column lacks of it
    log_constant: float  # of the prior
    # The jointly robust prior is Σ x + power · log T − rate · T, for T = Σ eˣ over its columns.
    power: float
    rate: float
