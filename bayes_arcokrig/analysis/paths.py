"""Posterior paths as one function of the inputs."""

from numbers import Integral
from typing import Any

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.picks import as_seed, sobol
from bayes_arcokrig._support.progress import tracked
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.analysis.inputs.bounds import region
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.predictive.paths import PathFunctions

_CENTRES = 256
_VALUES_HELD = 1000  # by a path function for each output, roughly
_MOST_PATHS, _MOST_VALUES = 1_000_000, 200_000_000


def checked_size(size: Any, values_each: int) -> int:
    """A number of paths, if they fit in memory with that many values in each."""
    if not isinstance(size, Integral) or size < 1:
        raise ValueError(f"size must be a whole number of at least 1, not {size!r}.")
    if int(size) > (most := min(_MOST_PATHS, _MOST_VALUES // max(values_each, 1))):
        why = f" where each path holds {values_each:,} values" if most < _MOST_PATHS else ""
        raise ValueError(
            f"size is {size:,}, and the limit is {most:,}{why}. Draw the paths in several calls, "
            "each with its own seed."
        )
    return int(size)


class Paths:
    """Responses that the runs allow, from `Fit.paths`.

    Call it with points, as `Fit.predict` takes them, to get `(size, m)`, or `(size, m, p)` for
    several outputs. Every call is of the same paths.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 7)
    >>> paths = bac.fit([(x, np.sin(6 * x))], seed=0).paths(50, seed=0)
    >>> paths([0.1, 0.3]).shape, np.allclose(paths([0.3]), paths([0.1, 0.3])[:, 1:])
    ((50, 2), True)
    """

    def __init__(self, fitted: FitState, size: int, bounds: Any, seed: Any) -> None:
        box = region(fitted, bounds).by_logs(fitted.runs.inputs.logged)
        self._fitted: FitState = fitted
        self.size: int = checked_size(size, _VALUES_HELD * len(fitted.runs.outputs))
        rng = np.random.default_rng(as_seed(seed))
        centres = box.from_unit(sobol(len(box.free), _CENTRES, rng))
        with one_thread():
            self._groups: list[PathFunctions] = fitted.path_functions(
                centres, self.size, rng, rough=True
            )

    def __call__(self, x: Any) -> Array:
        runs = self._fitted.runs
        held = runs.as_held(self._fitted.read_points(x, t := runs.index(-1)), t)
        checked_size(self.size, len(held) * len(runs.whole.outputs) * bool(runs.origin))
        result = np.empty((self.size, len(held), len(runs.whole.outputs)))
        step = min(each.points_at_once for each in self._groups)
        with one_thread():
            for start in tracked(range(0, len(held), step), "Paths"):
                parts = [each.in_user_units(held[start : start + step]) for each in self._groups]
                result[:, start : start + step] = self._fitted.as_outputs(
                    self._fitted.gathered(parts, axis=1).mT
                )
        return result if runs.vector else result[..., 0]

    def __repr__(self) -> str:
        return f"<{self.size} paths of {', '.join(self._fitted.runs.whole.outputs[:5])}>"
