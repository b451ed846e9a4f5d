"""All that a fit consists of. `Fit` wraps it, and the analyses and files work on it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from bayes_arcokrig._support.advice import name_rows
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import Caching, cached_property
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.fitting.choices import Choices, LevelChoices
from bayes_arcokrig.fitting.expansion import ways_back
from bayes_arcokrig.fitting.selector import Selector
from bayes_arcokrig.posterior.options import Options
from bayes_arcokrig.posterior.variates import Variates, correlated
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.gradient import gradient
from bayes_arcokrig.predictive.mapped import MappedPrediction
from bayes_arcokrig.predictive.paths import PathFunctions, joint_paths
from bayes_arcokrig.predictive.prediction import (
    TAILS,
    GroupPrediction,
    Prediction,
    SlopeFunctions,
    wrapped,
)
from bayes_arcokrig.predictive.slope_spread import slope_sd, variance_gradient
from bayes_arcokrig.predictive.way_back import WayBack, path_scores
from bayes_arcokrig.runs.form import ModelForm, leaves_logs_open
from bayes_arcokrig.runs.labels import position
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.outside import warn_if_outside
from bayes_arcokrig.runs.scale import Scale
from bayes_arcokrig.sampling.run import Settings

Method = Literal["sample", "optimize", "condition"]


@dataclass(frozen=True, eq=False)
class FitState(Caching):
    runs: Runs  # of the modelled columns, in the user's units; the emulators' are on their scales
    options: Options
    selector: Selector  # for fits of other runs
    emulators: tuple[Emulator, ...]  # one for each group of outputs that share their ranges
    form: ModelForm
    method: Method
    seed: int
    settings: Settings | None = None  # of `sample`
    effort: int | None = None  # of `optimize`
    moves: str | None = None  # the user's own, as Python would spell them, which a file can hold

    @property
    def converged(self) -> bool:
        verdicts = [level.chains.verdict for each in self.emulators for level in each.levels]
        return all(verdict.converged for verdict in verdicts if verdict)

    @property
    def is_at_one_theta(self) -> bool:
        """Whether it ignores the uncertainty of θ."""
        return self.method != "sample" and self.emulators[0].top.chains.candidate.size == 1

    @property
    def choices(self) -> Choices:
        with one_thread():
            levels = [[LevelChoices.of(s, s.allowance) for s in e.levels] for e in self.emulators]
        return Choices(self.form, levels)

    @property
    def scales(self) -> list[Scale]:
        return [self.form.scales[name] for name in self.runs.outputs]

    @property
    def allows_for_gaps(self) -> bool:
        """Whether its intervals allow for what the design cannot show. Those of a named model do
        not, and nor do those that an earlier release saved."""
        given = self.emulators[0].top.given_allowance
        return self.options.is_extended and (callable(given) or bool(given.terms))

    @cached_property
    def ways_back(self) -> list[WayBack]:
        """By level, if the columns are not the user's outputs themselves."""
        return ways_back(self) if self.runs.output_map else []

    def as_outputs(self, columns: Array, t: int = -1) -> Array:
        """Paths of level t's columns (size, m, q) as the user's outputs, (size, m, p)."""
        if not self.runs.output_map:
            return columns
        return self.ways_back[t].values(columns, path_scores(len(columns)))

    def shown(self, prediction: Prediction, *, at_new_runs: bool = False) -> Prediction:
        """A prediction of the columns, as the user sees it. Unless it is `at_new_runs`, as it is of
        those that were left out, a point that was run has that run's result."""
        if self.runs.output_map:
            prediction = MappedPrediction(prediction, self.ways_back, not at_new_runs)
        return wrapped(prediction)

    def is_of_the_curve(self, output: Any) -> bool:
        """Whether `output` is None or a position of a mapped curve, as in the first emulator."""
        runs = self.runs
        is_one = bool(runs.origin) and len(self.emulators) == 1 + len(runs.landmarks)
        return is_one and (output is None or position(output, runs.whole.outputs) is not None)

    def emulator_of(self, output: str) -> Emulator:
        return next(each for each in self.emulators if output in each.runs.outputs)

    def gathered(self, by_group: Sequence[Array], axis: int) -> Array:
        """Each emulator's values, joined along the axis of the outputs and in their order."""
        return self.runs.gathered([each.runs for each in self.emulators], by_group, axis)

    def of_group(self, emulator: Emulator) -> "FitState":
        """The fit of one emulator's outputs."""
        outputs = self.runs.places_of(emulator.runs).tolist()
        return replace(self, runs=self.runs.only(outputs), emulators=(emulator,))

    def read_points(self, x: Any, t: int, source: str | None = None) -> Array:
        """Points at which the user asks about level t, with a warning if they lie far out."""
        inputs, place = self.runs.inputs, source or "x"
        points = inputs.read(x, place)
        if not leaves_logs_open(self.options.log_inputs):
            for row, k in np.argwhere(points[:, inputs.logged] <= 0).tolist():
                raise DataError(
                    f"{place} has {inputs.names[inputs.logged[k]]} = "
                    f"{points[row, inputs.logged[k]]:g} in {name_rows([row])}, and the fit was "
                    "told to take that input's logarithm. Give a positive value."
                )
        warn_if_outside(self.runs, t, points, source)
        return points

    def predict(self, x: Array, t: int = -1, noise: bool = True, index: Any = None) -> Prediction:
        t = self.runs.index(t)
        held, emulators = self.runs.as_held(x, t), [each.up_to(t) for each in self.emulators]
        sources = [
            GroupPrediction(
                e.runs.for_level(t),
                partial(e.chunks, held, noise=noise),
                self._slopes(e, x, t, noise),
                partial(e.smearing, held) if noise and e.smearing else None,
            )
            for e in emulators
        ]
        return Prediction(self.runs, x, sources, t, index, directions=self.directions)

    def _slopes(self, emulator: Emulator, x: Array, t: int, noise: bool) -> SlopeFunctions:
        return SlopeFunctions(
            of_mean=partial(self._gradient, emulator, x, t),
            sd=partial(slope_sd, emulator, x),
            of_variance=partial(self._variance_gradient, emulator, x, t, noise),
        )

    def _variance_gradient(self, emulator: Emulator, x: Array, t: int, noise: bool) -> Array:
        own = self.of_group(self.emulator_of(emulator.runs.outputs[0]))
        runs = emulator.runs.for_level(t)
        return variance_gradient(runs, x, lambda near: own.predict(near, t, noise).var)

    def _gradient(self, emulator: Emulator, x: Array, t: int) -> Array:
        return self.runs.as_given_slopes(x, t, gradient(emulator, self.runs.as_held(x, t)))

    def paths(self, x: Array, t: int, size: int, rng: np.random.Generator, noise: bool) -> Array:
        """Joint paths of levels 0 to t, (level, size, m, p)."""
        t = self.runs.index(t)
        held = self.runs.as_held(x, t)
        if not len(x):
            return np.empty((t + 1, size, 0, len(self.runs.outputs)))
        with one_thread():
            parts = []
            for emulator, own in self._with_variates(t, size, rng):
                by_level = enumerate(joint_paths(emulator.up_to(t), held, own, noise))
                parts.append(
                    np.array([emulator.runs.for_level(s).in_user_units(z) for s, z in by_level])
                )
        paths = self.gathered(parts, axis=2).mT
        is_mapped = [[not v.of_level(s).is_identity for v in self.scales] for s in range(t + 1)]
        if np.any(is_mapped):
            shape = (2, 1, *paths.shape[2:])
            ends = [self.predict(x, s, noise).quantile(TAILS).reshape(shape) for s in range(t + 1)]
            paths = np.where(
                np.array(is_mapped)[:, None, None], paths.clip(*np.stack(ends, axis=1)), paths
            )
        return paths

    def path_functions(
        self, centres: Array, size: int, rng: np.random.Generator, *, rough: bool
    ) -> list[PathFunctions]:
        """Paths of each group's top level, as functions of the inputs."""
        pairs = self._with_variates(self.runs.index(-1), size, rng)
        return [PathFunctions(emulator, centres, own, rough=rough) for emulator, own in pairs]

    def _with_variates(
        self, t: int, size: int, rng: np.random.Generator
    ) -> list[tuple[Emulator, tuple[Variates, ...]]]:
        """Each group, with the random numbers of its paths at levels 0 to t."""
        by_level = [correlated(self.directions(s), size, rng) for s in range(t + 1)]
        return list(zip(self.emulators, zip(*by_level, strict=True), strict=True))

    def directions(self, t: int) -> list[Array]:
        """Each group's unit residuals at level t, over runs that all groups share."""
        found = [each.levels[t].mixture.residual_directions() for each in self.emulators]
        if not self.runs.levels[t].differs_by_output:
            return found
        shared, aligned = self.runs.levels[t], []
        for emulator, directions in zip(self.emulators, found, strict=True):
            own = emulator.runs.levels[t]
            numbers = own.numbers[np.unique(own.rows, return_index=True)[1]]
            aligned.append(np.zeros((1, len(shared.x))))
            aligned[-1][:, shared.rows[shared.numbers.searchsorted(numbers)]] = directions
        return aligned
