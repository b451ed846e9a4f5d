"""Fully Bayesian multi-fidelity emulation by autoregressive cokriging."""

from bayes_arcokrig._version import __version__
from bayes_arcokrig.errors import ConvergenceWarning, DataError, ModelWarning
from bayes_arcokrig.io.tables import read_levels
from bayes_arcokrig.kernels import (
    Candidates,
    Kernel,
    Matern,
    PowerExponential,
    RationalQuadratic,
    Spherical,
)
from bayes_arcokrig.model import Cokriging, fit
from bayes_arcokrig.predictive.prediction import Prediction, Score, score
from bayes_arcokrig.priors import JointlyRobust
from bayes_arcokrig.result import Fit

__all__ = [
    "Candidates",
    "Cokriging",
    "ConvergenceWarning",
    "DataError",
    "Fit",
    "JointlyRobust",
    "Kernel",
    "Matern",
    "ModelWarning",
    "PowerExponential",
    "Prediction",
    "RationalQuadratic",
    "Score",
    "Spherical",
    "__version__",
    "fit",
    "read_levels",
    "score",
]
