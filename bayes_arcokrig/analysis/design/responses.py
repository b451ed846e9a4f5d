"""Predictions of the quantities that an aim names, be they outputs or functions of those."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.picks import evenly
from bayes_arcokrig.analysis.design.aims import Quantity, name_of
from bayes_arcokrig.analysis.monte_carlo import FEW_DRAWS, LIGHT_DRAWS
from bayes_arcokrig.analysis.outputs import OutputFunction, chosen_outputs, each_output
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.quantiles import quantiles
from bayes_arcokrig.runs.scale import Scale

MOST_PATHS = 128  # in a search


class Responses:
    """The top level without noise, at some `draws` of θ or at all. An output's moments are the
    emulator's, on its scale. A function's are those of a path for each draw, exact at `centres`."""

    def __init__(
        self, fitted: FitState, quantities: Sequence[Quantity], centres: Array, draws: int | None
    ) -> None:
        plain = [j for j in quantities if isinstance(j, int)]
        self.parts = dict(
            zip(plain, each_output(fitted, plain, draws) if plain else [], strict=True)
        )
        self._size = draws or MOST_PATHS
        self._paths = cache(lambda functions, size: joint_paths(fitted, functions, centres, size))

    def scale(self, quantity: Quantity) -> Scale:
        if not isinstance(quantity, int):
            return Scale()
        emulator, [place] = self.parts[quantity]
        return emulator.runs.scales[place]

    def moments(self, quantities: Sequence[Quantity], x: Array, spread: bool = True) -> Array:
        """The mean and the sd of each at points (..., d), as (2, quantities, ...). Without
        `spread` the sd may be left at zero, and fewer paths are read, which saves time."""
        points, found, known = x.reshape(-1, x.shape[-1]), [], dict[Emulator, Array]()
        if functions := tuple(each for each in quantities if not isinstance(each, int)):
            size = self._size if spread else max(self._size // 4, LIGHT_DRAWS)
            values = self._paths(functions, size)(points)
            paths = dict(zip(functions, values.swapaxes(0, 1), strict=True))
        for each in quantities:
            if isinstance(each, int):
                emulator, [place] = self.parts[each]
                if emulator not in known:
                    known[emulator] = (
                        emulator.marginals(points) if spread else _means(emulator, points)
                    )
                found.append([known[emulator][0, place], np.sqrt(known[emulator][1, place])])
            else:
                found.append([paths[each].mean(axis=0), paths[each].std(axis=0, ddof=1)])
        return np.reshape(found, (-1, 2, *x.shape[:-1])).swapaxes(0, 1)

    def quantiles(self, j: int, x: Array, q: Array) -> Array:
        """Those of an output, on its scale, (len(q), m)."""
        emulator, [place] = self.parts[j]
        chunks = ([v.of_output(place) for v in each] for each in emulator.chunks(x, True, False))
        return np.hstack([quantiles(each, q)[:, 0] for each in chunks])


def parts_of(fitted: FitState, quantity: Quantity) -> list[tuple[Emulator, Index]]:
    """The outputs that show how much of its variance a run removes. A few do for a curve."""
    whole = chosen_outputs(fitted, quantity if isinstance(quantity, int) else None, FEW_DRAWS)
    return [(emulator, own[np.unique(evenly(4, len(own)))]) for emulator, own in whole]


def joint_paths(
    fitted: FitState, quantities: Sequence[Quantity], centres: Array, size: int
) -> Callable[[Array], Array]:
    """A function from points to some paths' values in the user's units, (size, quantities, m)."""

    def read(y: Array) -> Array:
        return np.hstack([y[:, [j]] if isinstance(j, int) else j.function(y) for j in quantities])

    names = tuple(name_of(fitted.runs, each) for each in quantities)
    return OutputFunction(fitted, names, read).paths(centres, size, np.random.default_rng(0))


def _means(emulator: Emulator, x: Array) -> Array:
    """As `Emulator.marginals`, with no variance."""
    mean = np.hstack([conditionals[-1].mean for conditionals in emulator.chunks(x, False, False)])
    return np.array([mean, np.zeros_like(mean)])
