"""Reports: each is one HTML page that works offline."""

from os import PathLike
from pathlib import Path
from threading import RLock
from typing import Any

import pandas as pd

from bayes_arcokrig.analysis.calibration.result import Calibration
from bayes_arcokrig.analysis.limits.result import MeshLimit
from bayes_arcokrig.analysis.propagation.result import Propagation
from bayes_arcokrig.io.atomic import check_writable, write_files
from bayes_arcokrig.report import calibration, front, limit, propagation
from bayes_arcokrig.report.findings import examine
from bayes_arcokrig.report.page import build
from bayes_arcokrig.result import Fit

__all__ = ["render", "write"]

# Reports take turns. Each sets aside the user's matplotlib settings, and pandas, xarray and ArviZ
# swap the warning filters as they work. Both belong to the whole process.
_turn = RLock()


def render(
    fit: Fit | Propagation | Calibration | MeshLimit | pd.DataFrame,
    *,
    above: Any = None,
    below: Any = None,
    prob: float = 0.95,
) -> str:
    """The page: a verdict, the plots, the diagnostics, and the options that reproduce the fit.

    It runs `Fit.loo`, `Fit.compare` and a quicker `Fit.sensitivity`. Their warnings, and the reason
    for any that is impossible, go into the page. It opens no pyplot figure, and any thread may
    call it.

    Given what `Fit.propagate` returns, it is the page of that: its `summary`, for which the other
    arguments are, with its plots, the inputs, and the checks of the emulator. What `Fit.calibrate`
    or `mesh_limit` returns has a page too, with intervals of probability `prob`. So has the table
    of `Fit.pareto`.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 9)
    >>> fit = bac.Cokriging([(x, np.sin(6 * x))]).optimize(seed=0)
    >>> "Which inputs matter?" in bac.report.render(fit)
    True
    """
    if isinstance(fit, Propagation):
        with _turn:
            return propagation.build(fit, above, below, prob)
    if not isinstance(fit, Fit | Calibration | MeshLimit | pd.DataFrame):
        raise TypeError(f"A report needs a Fit, from bac.fit or bac.load, not {fit!r}.")
    if (above, below) != (None, None) or (isinstance(fit, Fit | pd.DataFrame) and prob != 0.95):
        raise ValueError("above, below and prob are for the result of fit.propagate(). Pass that.")
    with _turn:
        if isinstance(fit, pd.DataFrame):
            return front.build(fit)
        if isinstance(fit, MeshLimit):
            return limit.build(fit, prob)
        return build(fit, examine(fit)) if isinstance(fit, Fit) else calibration.build(fit, prob)


def write(
    fit: Fit | Propagation | Calibration | MeshLimit | pd.DataFrame,
    path: str | PathLike[str],
    *,
    above: Any = None,
    below: Any = None,
    prob: float = 0.95,
) -> None:
    """Write the page that `render` gives. If that fails, an old file is left whole.

    Examples
    --------
    >>> import tempfile, numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 9)
    >>> fit = bac.Cokriging([(x, np.sin(6 * x))]).optimize(seed=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     bac.report.write(fit, f"{folder}/report.html")
    """
    check_writable(Path(path))
    write_files({Path(path): render(fit, above=above, below=below, prob=prob).encode()})
