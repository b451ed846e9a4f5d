"""Plots of a fit, on matplotlib. Each returns what it drew, and shows or saves nothing.

Three arguments mean the same in all of them. `output` is a name or an index, which a plot of one
output needs where there are several. `prob` is the probability of the intervals or the bands. `ax`
is where to draw, and by default that is a new figure.
"""

from bayes_arcokrig.plots.accuracy import calibration, parity
from bayes_arcokrig.plots.chains import diagnostics
from bayes_arcokrig.plots.curves import curve, curve_errors
from bayes_arcokrig.plots.fields import field
from bayes_arcokrig.plots.fronts import pareto
from bayes_arcokrig.plots.importance import ranges, sobol
from bayes_arcokrig.plots.measured import measurements
from bayes_arcokrig.plots.meshes import limit
from bayes_arcokrig.plots.propagation import distribution, exceedance
from bayes_arcokrig.plots.response import bands, surface
from bayes_arcokrig.plots.sources import levels
from bayes_arcokrig.plots.unknowns import pairs, posterior

__all__ = [
    "bands",
    "calibration",
    "curve",
    "curve_errors",
    "diagnostics",
    "distribution",
    "exceedance",
    "field",
    "levels",
    "limit",
    "measurements",
    "pairs",
    "pareto",
    "parity",
    "posterior",
    "ranges",
    "sobol",
    "surface",
]
