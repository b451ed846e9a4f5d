"""Which outputs an analysis is about."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.progress import tracked
from bayes_arcokrig.analysis.monte_carlo import LIGHT_DRAWS, PATH_DRAWS
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.fitting.columns import check_reached
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.fitting.variants import MOST_POSITIONS, at_few_draws, lightened
from bayes_arcokrig.posterior.solver import WORK_DOUBLES
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.way_back import WayBack, path_scores
from bayes_arcokrig.runs.levels import Runs

# `output` may be one of these words, unless an output has that name.
NAMED_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(["max", "maximum"], np.nanmax),
    **dict.fromkeys(["min", "minimum"], np.nanmin),
    "mean": np.nanmean,
}


@dataclass(frozen=True, eq=False)
class OutputFunction:
    """k numbers that are read from the whole curve or field, such as its peak. A function of the
    user's gives one. Each posterior path has its own, and all are in the user's units."""

    fitted: FitState
    names: tuple[str, ...]
    function: Callable[[Array], Array]  # from modelled columns and a path's score to (rows, k)
    positions: Index | None = None  # among the user's outputs, if it only reads those

    @classmethod
    def read(cls, fitted: FitState, output: Any) -> "OutputFunction | None":
        """The function that `output` is or names. With None, it picks among the modelled columns.
        Where those are not the user's outputs, each of these is a function of them too."""
        if isinstance(output, cls):
            return output
        runs = fitted.runs.whole
        is_word = isinstance(output, str) and output not in runs.outputs
        if is_word and output in fitted.runs.landmarks:
            return None
        if is_word and output in NAMED_FUNCTIONS:
            name, output = output, partial(NAMED_FUNCTIONS[output], axis=-1)
            if name == "mean" and runs.curve and runs.axis.coordinates is None:
                output = partial(_mean_along, runs)
        elif callable(output):
            name = str(getattr(output, "__name__", ""))
        else:
            return cls.at(fitted, _positions(runs, output)) if fitted.runs.origin else None
        whole = partial(_of_whole, fitted, output)
        found = cls(fitted, (name if name.isidentifier() else "f(y)",), whole)
        found.of_runs(-1)  # which shows any fault in the function at once
        return found

    @classmethod
    def at(cls, fitted: FitState, positions: Index) -> "OutputFunction":
        """Some of the user's outputs as they are."""
        names = tuple(fitted.runs.whole.outputs[j] for j in positions)
        if not fitted.runs.origin:
            return cls(fitted, names, lambda columns: columns[:, positions], positions)
        way = fitted.ways_back[-1].at(positions).unended()
        return cls(fitted, names, partial(_along, way), positions)

    def only(self, numbers: Index) -> "OutputFunction":
        if len(numbers) == len(self.names):
            return self
        assert self.positions is not None
        return self.at(self.fitted, self.positions[numbers])

    def of_runs(self, t: int) -> Array:
        """At each row of level t's `x`, (k, n). It is NaN where some output failed."""
        y = self.fitted.runs.levels[t].y
        found, whole = np.full((len(self.names), len(y)), np.nan), ~np.isnan(y).any(axis=1)
        found[:, whole] = self._of_columns(y[whole].T[None])[0]
        return found

    def paths(
        self, centres: Array, size: int, rng: np.random.Generator, *, rough: bool = True
    ) -> Callable[[Array], Array]:
        """A function from points (m, d) to the values (size, k, m) of some joint paths of the top
        level. `centres` and `rough` are as for `PathFunctions`."""
        return self._along_paths(self._for_paths, centres, size, rng, rough)

    def at_mean(self, x: Array) -> Array:
        """Of the mean curve or field, (k, m). That guides a search, but is no answer: the mean of a
        peak is above the peak of the mean."""
        emulators = self._for_guidance.emulators
        means = [lambda v, e=e: e.runs.in_user_units(e.response(v).mean)[None] for e in emulators]
        return self._in_parts(means, min(each.points_at_once for each in emulators), x)[0]

    def guide(self, x: Array) -> Array:
        """`at_mean`, and the root-mean-square distance of a few paths from it, (2, k, m)."""
        mean = self.at_mean(x)
        return np.array([mean, np.sqrt(np.mean((self._few_paths(x) - mean) ** 2, axis=0))])

    @cached_property
    def _few_paths(self) -> Callable[[Array], Array]:
        runs, rng = self.fitted.runs.levels[0].x, np.random.default_rng(0)
        return self._along_paths(self._for_guidance, runs[:1], LIGHT_DRAWS // 2, rng, True)

    @cached_property
    def _for_paths(self) -> FitState:
        return at_few_draws(self.fitted, PATH_DRAWS)

    @cached_property
    def _for_guidance(self) -> FitState:
        return at_few_draws(self.fitted, LIGHT_DRAWS)

    def _along_paths(
        self, fitted: FitState, centres: Array, size: int, rng: np.random.Generator, rough: bool
    ) -> Callable[[Array], Array]:
        groups = fitted.path_functions(centres, size, rng, rough=rough)
        step = min(each.points_at_once for each in groups)
        return partial(self._in_parts, [each.in_user_units for each in groups], step)

    def _in_parts(self, groups: list[Any], step: int, x: Array) -> Array:
        """From functions of points that give each group's values, (·, p, m)."""
        parts = (
            self._of_columns(self.fitted.gathered([each(some) for each in groups], axis=1))
            for some in tracked(np.split(x, range(step, len(x), step)), "Whole outputs")
        )
        return np.dstack([*parts])

    def _of_columns(self, columns: Array) -> Array:
        """From (size, p, m) to (size, k, m)."""
        size, q, m = columns.shape
        width = len(self.fitted.runs.whole.outputs)
        scored = np.hstack([columns, path_scores(size).repeat(m, axis=2)])
        rows, step = scored.mT.reshape(-1, q + 1), max(WORK_DOUBLES // max(width, q), 1)
        found = [self.function(rows[k : k + step]) for k in range(0, len(rows), step)]
        count = len(self.names)
        return np.vstack([np.empty((0, count)), *found]).reshape(size, m, count).mT


def _named(runs: Runs, output: Any) -> Index:
    """From a name or an index, a list of those, or None for all."""
    if output is None:
        return np.arange(len(runs.outputs))
    given = output if isinstance(output, list) and output else [output]
    return np.unique([*map(runs.output_index, given)])


def _positions(runs: Runs, output: Any) -> Index:
    """Those of the outputs that are asked about. Every run's curve must reach them."""
    if len(found := _named(runs, output)) > MOST_POSITIONS:
        raise ValueError(
            f"An answer for each of {len(found):,} positions is past the limit of "
            f"{MOST_POSITIONS:,}. Name one, or ask about a function of them all, as with "
            f"{option('output', 'max')}."
        )
    check_reached(runs, found)
    return found


def _mean_along(runs: Runs, rows: Array) -> Array:
    """Each position counts for its share of the axis, so that the grid does not decide the mean."""
    places = runs.axis.positions if any(runs.varying_ends) else runs.axis.unit[:, 0]
    weights = np.gradient(np.sort(places))[places.argsort().argsort()]
    return np.nan_to_num(rows) @ weights / (~np.isnan(rows) @ weights)


def _along(way: WayBack, scored: Array) -> Array:
    return way.values(scored[:, :-1], scored[:, -1:])


def _of_whole(fitted: FitState, function: Callable[[Array], Any], columns: Array) -> Array:
    """The user's function of some curves. It gets a copy, which it may sort or change."""
    way = fitted.ways_back[-1] if fitted.runs.origin else None
    if way and way.unwarping:
        way = replace(way, unwarping=way.unwarping.to_the_ends(columns[:, way.count : -1]))
    rows = _along(way, columns) if way else columns[:, :-1].copy()
    values = np.asarray(function(rows), dtype=float)
    if values.shape != rows.shape[:1]:
        raise ValueError(
            f"The function given as output turned an array of shape {rows.shape}, with a curve or "
            f"field in each row, into one of shape {values.shape}. It must give one number for "
            "each row, as lambda y: y.max(axis=-1) does."
        )
    if not np.isfinite(values).all():
        why = "A curve is NaN beyond its end, so use np.nanmax and the like."
        raise DataError(
            f"The function given as output gave {values[~np.isfinite(values)][0]} for a curve or "
            "field that the runs allow. "
            + (why if np.isnan(rows).any() else "Make it give a finite number for any.")
        )
    return values[:, None]


def chosen_outputs(
    fitted: FitState, output: Any, draws: int | None = None
) -> list[tuple[Emulator, Index]]:
    """The emulators that hold `output`, and its places there. `draws` makes them `lightened`."""
    wanted, found = {fitted.runs.outputs[j] for j in _named(fitted.runs, output)}, []
    for emulator in fitted.emulators:
        if places := [j for j, name in enumerate(emulator.runs.outputs) if name in wanted]:
            found.append((lightened(emulator, draws) if draws else emulator, np.array(places)))
    return found


def each_output(
    fitted: FitState, outputs: list[int], draws: int | None = None
) -> list[tuple[Emulator, Index]]:
    """As `chosen_outputs`, with an entry for each output in the given order."""
    by_name = {
        emulator.runs.outputs[j]: (emulator, np.array([j]))
        for emulator, places in chosen_outputs(fitted, outputs, draws)
        for j in places
    }
    return [by_name[fitted.runs.outputs[j]] for j in outputs]
