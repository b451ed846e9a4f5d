"""Fully Bayesian multi-fidelity emulation by autoregressive cokriging."""

from importlib import import_module as _import_module

from bayes_arcokrig._version import __version__
from bayes_arcokrig.analysis.design import nested_design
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
from bayes_arcokrig.posterior import LevelPosterior
from bayes_arcokrig.predictive.prediction import Prediction, Score, score
from bayes_arcokrig.priors import JointlyRobust
from bayes_arcokrig.result import Fit, load

__all__ = [
    "Candidates",
    "Cokriging",
    "ConvergenceWarning",
    "DataError",
    "Fit",
    "JointlyRobust",
    "Kernel",
    "LevelPosterior",
    "Matern",
    "ModelWarning",
    "PowerExponential",
    "Prediction",
    "RationalQuadratic",
    "Score",
    "Spherical",
    "__version__",
    "fit",
    "load",
    "nested_design",
    "read_levels",
    "score",
]


def __getattr__(name: str) -> object:
    # These bring in matplotlib, which a program that only predicts should not wait for.
    if name in ("plots", "report"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
