"""libKriging and egobox behind the calls of a fit. Both are point estimates of one output, and get
the level below as a trend."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from workload import Workload

ROWS = {"fit", "mean", "intervals", "std", "gradient", "mean-loop", "gradient-loop", "simulate"}


class LibKriging:
    module = "pylibkriging"

    def __init__(self, x: np.ndarray, y: np.ndarray) -> None:
        import pylibkriging

        self._model = pylibkriging.Kriging(y, np.asfortranarray(x), "matern5_2")

    def mean(self, x: np.ndarray) -> np.ndarray:
        return self._model.predict(x, False, False, False)[0].ravel()

    def moments(self, x: np.ndarray) -> np.ndarray:
        """A few hundred points at a time, since one call's time grows as the square of them."""
        parts = np.array_split(x, len(x) // 250 + 1)
        found = [self._model.predict(each, True, False, False) for each in parts]
        return np.hstack([[mean.ravel(), sd.ravel() ** 2] for mean, sd, *_ in found])

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self._model.predict(x, False, False, True)[3]

    def paths(self, x: np.ndarray, size: int) -> np.ndarray:
        return self._model.simulate(size, 0, x).T


class Egobox:
    module = "egobox"

    def __init__(self, x: np.ndarray, y: np.ndarray) -> None:
        import egobox

        self._model = egobox.Gpx.builder(corr_spec=egobox.CorrelationSpec.MATERN52).fit(x, y)

    def mean(self, x: np.ndarray) -> np.ndarray:
        return self._model.predict(x).ravel()

    def moments(self, x: np.ndarray) -> np.ndarray:
        return np.array([self.mean(x), self._model.predict_var(x).ravel()])

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self._model.predict_gradients(x)

    def paths(self, x: np.ndarray, size: int) -> np.ndarray:
        return self._model.sample(x, size).T


PEERS: dict[str, Any] = {"libKriging": LibKriging, "egobox": Egobox}


class PeerFit:
    """Each level is a multiple of the one below, by least squares, plus a process."""

    def __init__(self, peer: Any, work: Workload) -> None:
        self._terms: list[tuple[float, Any]] = []  # each process, with its factor in the top level
        for x, y in work.levels:
            if self._terms:
                below = self.predict(x).mean
                scale = np.polyfit(below, y, 1)[0]
                self._terms = [(scale * factor, process) for factor, process in self._terms]
                y = y - scale * below
            self._terms.append((1.0, peer(x, y)))

    def predict(self, x: np.ndarray) -> "PeerPrediction":
        return PeerPrediction(self._terms, x)

    def simulate(self, x: np.ndarray, size: int, seed: int) -> np.ndarray:
        return np.sum([factor * process.paths(x, size) for factor, process in self._terms], axis=0)


class PeerPrediction:
    def __init__(self, terms: list[tuple[float, Any]], x: np.ndarray) -> None:
        self._terms, self._x = terms, x

    @property
    def mean(self) -> np.ndarray:
        return self._summed(lambda factor, process: factor * process.mean(self._x))

    @property
    def gradient(self) -> np.ndarray:
        return self._summed(lambda factor, process: factor * process.gradient(self._x))

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(self._moments[1].clip(0))

    def interval(self) -> np.ndarray:
        return self._moments[0] + np.outer([-1.96, 1.96], self.std)

    @cached_property
    def _moments(self) -> np.ndarray:
        return self._summed(lambda f, process: [[f], [f**2]] * process.moments(self._x))

    def _summed(self, term: Callable[[float, Any], np.ndarray]) -> Any:
        return sum(term(*each) for each in self._terms)
