"""Fully Bayesian multi-fidelity emulation by autoregressive cokriging."""

import sys as _sys
from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from bayes_arcokrig._version import __version__

# A name is imported on first use. So the command line starts at once, and a program that only
# predicts does not wait for matplotlib. Importing `typing` for this flag would take time too.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from bayes_arcokrig.analysis.design.nested import nested_design
    from bayes_arcokrig.analysis.limits.studies import mesh_limit
    from bayes_arcokrig.covariance.kernels import (
        Candidates,
        Kernel,
        Matern,
        PowerExponential,
        RationalQuadratic,
        Spherical,
    )
    from bayes_arcokrig.errors import ConvergenceWarning, DataError, ModelWarning
    from bayes_arcokrig.io.fields import read_field, write_field
    from bayes_arcokrig.io.tables.reading import read_levels
    from bayes_arcokrig.model import Cokriging, fit
    from bayes_arcokrig.posterior import LevelPosterior
    from bayes_arcokrig.posterior.priors import JointlyRobust
    from bayes_arcokrig.predictive.estimate import Estimate
    from bayes_arcokrig.predictive.prediction import Prediction
    from bayes_arcokrig.predictive.scores import Score, score
    from bayes_arcokrig.result import Fit, load
    from bayes_arcokrig.study.command import Command
    from bayes_arcokrig.study.start import study

_HOMES = {
    "analysis.design.nested": "nested_design",
    "predictive.estimate": "Estimate",
    "analysis.limits.studies": "mesh_limit",
    "errors": "ConvergenceWarning DataError ModelWarning",
    "io.fields": "read_field write_field",
    "io.tables.reading": "read_levels",
    "covariance.kernels": "Candidates Kernel Matern PowerExponential RationalQuadratic Spherical",
    "model": "Cokriging fit",
    "posterior": "LevelPosterior",
    "predictive.prediction": "Prediction",
    "predictive.scores": "Score score",
    "posterior.priors": "JointlyRobust",
    "result": "Fit load",
    "study.command": "Command",
    "study.start": "study",
}
_MODULES = ("errors", "plots", "posterior", "report")
_NEEDING_AN_EXTRA = ("sklearn",)

__all__ = [
    "Candidates",
    "Cokriging",
    "Command",
    "ConvergenceWarning",
    "DataError",
    "Estimate",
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
    "mesh_limit",
    "nested_design",
    "read_field",
    "read_levels",
    "score",
    "study",
    "write_field",
]


class _Package(_ModuleType):
    def __setattr__(self, name: str, value: object) -> None:
        """Importing the folder study/ must not hide the function of that name."""
        if not (name == "study" and isinstance(value, _ModuleType)):
            super().__setattr__(name, value)


_sys.modules[__name__].__class__ = _Package


def __getattr__(name: str) -> object:
    if name in _MODULES + _NEEDING_AN_EXTRA:
        return _import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            value = globals()[name] = getattr(_import_module(f"{__name__}.{home}"), name)
            return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
