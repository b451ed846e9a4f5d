"""`Fit`: what every way of fitting returns."""

from concurrent.futures import Executor
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_arcokrig import diagnostics
from bayes_arcokrig._support.advice import either
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.picks import as_seed
from bayes_arcokrig.analysis import inference_data
from bayes_arcokrig.analysis.calibration.result import Calibration, calibrate
from bayes_arcokrig.analysis.design.aims import AimRequest
from bayes_arcokrig.analysis.design.first_runs import first_runs
from bayes_arcokrig.analysis.design.optimum import optimum, pareto
from bayes_arcokrig.analysis.design.shortlist import SearchRegion
from bayes_arcokrig.analysis.design.suggest import SuggestRequest, suggest
from bayes_arcokrig.analysis.limits import studies
from bayes_arcokrig.analysis.limits.result import MeshLimit
from bayes_arcokrig.analysis.paths import Paths, checked_size
from bayes_arcokrig.analysis.propagation.result import Propagation
from bayes_arcokrig.analysis.sensitivity.sobol import sensitivity
from bayes_arcokrig.analysis.validation import comparison, leave_one_out
from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.export import export
from bayes_arcokrig.export.fidelity import Fidelity
from bayes_arcokrig.fitting import draws
from bayes_arcokrig.fitting.cautions import cautions
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.fitting.in_words import failures, in_words, kind_of_runs
from bayes_arcokrig.fitting.problem import Problem
from bayes_arcokrig.fitting.variants import MOST_POSITIONS, of_one, unmapped
from bayes_arcokrig.io.saved import contents
from bayes_arcokrig.posterior import LevelPosterior
from bayes_arcokrig.predictive.prediction import Prediction
from bayes_arcokrig.runs.as_given import as_given
from bayes_arcokrig.runs.intake import extended, oddities
from bayes_arcokrig.runs.labels import as_pandas, column_names
from bayes_arcokrig.sampling.run import Settings
from bayes_arcokrig.sampling.stock_moves import checked_moves

# Joint paths need a few matrices with one row and column per point, for each input.
_MOST_JOINT_POINTS = 5000


class Fit:
    """A fitted emulator, from `fit`, `load` or a method of `Cokriging`.

    A `level` argument is a Python index, so that -1 is the most accurate level, or a name.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 9)
    >>> fit = bac.fit([(x, np.sin(6 * x))], seed=0)
    >>> fit.converged, fit.draws.phi.dims
    (True, ('chain', 'draw', 'level', 'input'))
    >>> fit.simulate([0.2, 0.3, 0.4], 100, seed=1).shape
    (100, 3)
    """

    def __init__(self, fitted: FitState) -> None:
        self._fitted = fitted

    def _up_to(self, level: Any = -1) -> FitState:
        """The fit, if that level has runs."""
        runs = self._fitted.runs
        if runs.awaited is None:
            return self._fitted
        if level not in [*range(len(runs.levels)), *(each.name for each in runs.levels)]:
            raise DataError(
                f"Level {runs.awaited!r} has no run yet, so nothing is known of it. Ask "
                "suggest() where to make the first, and pass its result to update(). A cheaper "
                "level can be predicted by its name."
            )
        return self._fitted

    def predict(self, x: Any, level: int | str = -1, *, noise: bool = True) -> Prediction:
        """The predictive distribution at new inputs. Points well outside the runs get a warning.

        Parameters
        ----------
        x
            `(m, d)`, or a data frame with the inputs' names.
        level
            The level to predict.
        noise
            For noisy runs (``nugget=True``, or repeats that disagree): True predicts a new run,
            and False the smooth response beneath the noise. Noise that was stated is never
            included, and this says whether any beyond it is.
        """
        t = self._up_to(level).runs.index(level)
        index = x.index if isinstance(x, pd.DataFrame) else None
        return self._fitted.shown(
            self._fitted.predict(self._fitted.read_points(x, t), t, noise, index)
        )

    def simulate(
        self,
        x: Any,
        size: int,
        *,
        level: int | str | None = -1,
        seed: Any = None,
        noise: bool = True,
    ) -> Array:
        """Joint posterior-predictive paths, `(size, m)`, or `(size, m, p)` for several outputs.

        With ``level=None`` the paths of all levels come together, along a new first axis.
        Several outputs vary together as their runs do. `x` and `noise` are as for `predict`.
        Above 768 points, fine detail is independent between patches of them. One call gives up to
        10⁶ paths and 2 × 10⁸ values.
        """
        runs = self._up_to(level).runs
        points = self._joint_points(x, t := runs.index(-1 if level is None else level))
        size = checked_size(size, len(points) * len(runs.whole.outputs))
        rng = np.random.default_rng(as_seed(seed))
        paths = self._fitted.paths(points, t, size, rng, noise)
        levels = range(0 if level is None else t, t + 1)
        paths = np.array([self._fitted.as_outputs(paths[s], s) for s in levels])
        paths = paths if runs.vector else paths[..., 0]
        return np.ascontiguousarray(paths if level is None else paths[0])

    def paths(self, size: int, *, bounds: Any = None, seed: Any = None) -> Paths:
        """Posterior paths of the top level as one function, to call at any points, many times.

        They have no noise. At any point they have the distribution of `predict` with
        ``noise=False``. How they vary together is most exact within `bounds`, which are as for
        `suggest`. Paths × outputs may be up to 200,000.
        """
        return Paths(self._up_to(), size, bounds, seed)

    def propagate(self, inputs: Any, *, output: Any = None, seed: Any = None) -> Propagation:
        """The top level's distribution when its inputs are random.

        Parameters
        ----------
        inputs
            A mapping from each input's name, or its position, to a SciPy distribution, a
            ``(low, high)`` pair for a uniform one, a fixed number or label, or a mapping from
            labels to probabilities. For dependent inputs, give a table of samples.
        output
            One of several outputs. Or a function of a whole curve or field, from `(..., p)` to
            `(...)`, or "max", "min" or "mean". By default, answers are arrays over them all.
        seed
            The same seed gives the same answers.
        """
        return Propagation(self._up_to(), inputs, output, seed)

    def calibrate(
        self,
        y: Any,
        sd: Any = None,
        *,
        priors: Any,
        x: Any = None,
        discrepancy: Any = True,
        seed: Any = None,
        chains: int = 4,
        target_ess: float = 400,
        max_evaluations: int = 400_000,
        progress: bool | None = None,
        executor: Executor | None = None,
        moves: Any = None,
    ) -> Calibration:
        """Infer some of the top level's inputs from measurements of its outputs.

        Parameters
        ----------
        y
            The measurements: `(n,)`, `(n, p)`, or a table whose columns name some of the outputs.
            NaN marks a gap, and rows may repeat an input.
        sd
            Their noise: one standard deviation, one for each output, or one for each measurement.
            Or the covariance matrix of all the entries of `y`, row by row. Where it is None or NaN,
            it is inferred, and so is any further noise that the measurements show.
        priors
            A mapping from each unknown input to its prior, which is as for `propagate`.
        x
            The other inputs, at which each row was measured: a table, or their columns in order.
        discrepancy
            Whether reality may differ from the code by an offset, a gain and a smooth function of
            those inputs and along the outputs. Or its typical size in the outputs' units, for all
            or for each. The measurements can raise a stated size, but not lower it below half.
        seed, chains, target_ess, max_evaluations, progress, executor, moves
            As for `Cokriging.sample`.
        """
        settings = Settings(chains, target_ess, max_evaluations, checked_moves(moves))
        runs, measured = self._fitted.runs.whole, None
        if len(runs.outputs) > MOST_POSITIONS or any(runs.varying_ends):
            measured = column_names(y := as_pandas(runs.by_position(y, "y"), "y"))
        return calibrate(
            unmapped(self._up_to(), measured),
            (y, sd, x),
            priors,
            discrepancy,
            settings,
            seed,
            executor,
            progress,
        )

    def limit(self, x: Any, mesh: Any, *, order: float | None = None) -> MeshLimit:
        """The answer at mesh size zero at the inputs `x`, for levels that are meshes.

        `predict` takes the finest mesh for the truth. This interval holds that mesh's own error as
        well as the emulator's. `mesh` has each level's mesh size, cheapest first, and `order` is as
        for `mesh_limit`.
        """
        points = self._fitted.read_points(x, self._fitted.runs.index(-1))
        index = x.index if isinstance(x, pd.DataFrame) else None
        return studies.of_fit(unmapped(self._up_to()), points, mesh, order, index)

    @property
    def draws(self) -> xr.Dataset:
        """`phi`, `nugget`, `sigma2`, `beta`, `gamma` and `kernel`, in the user's units.

        What a level or draw does not have is zero: the lowest level's `gamma`, say. An input
        that never varies has an infinite range. A fit at one φ has one draw, of the modes.

        The default model adds `warp`, `linear`, `quadratic`, `varying_scale`, `link`, `likeness`,
        `additive`, `additive_phi`, `direction_1` to `direction_3` and `varying_noise` where some
        draw has them. `sigma2`, `beta` and `gamma` are on each output's scale, and the range of
        one of the `log_inputs` is that of its logarithm.
        """
        return draws.dataset(self._fitted)

    @property
    def runs(self) -> dict[Any, tuple[Any, ...]]:
        """A copy of the runs, by the levels' names, as `fit` takes them under the same options."""
        return as_given(self._fitted.runs.whole)

    @property
    def weights(self) -> list[dict[str, float]]:
        """For each level, the posterior probability of each candidate."""
        return draws.weights(self._fitted)

    @property
    def converged(self) -> bool:
        """Whether every level passed its diagnostics. True for a fit that was not sampled."""
        return self._fitted.converged

    @property
    def seed(self) -> int:
        """The seed that reproduces this fit."""
        return self._fitted.seed

    @property
    def transform(self) -> str:
        """The scale on which the outputs are modelled, or "mixed" if their `transforms` differ."""
        first, *others = set(self.transforms.values())
        return "mixed" if others else first

    @property
    def transforms(self) -> dict[str, str]:
        """Each output's scale, by its name as a `transform`."""
        runs, names = self._fitted.runs, [scale.name for scale in self._fitted.scales]
        # A curve's fixed end is predicted as its one value on any scale, and counts as the rest.
        is_fixed = [not np.ptp(runs.values_of(j)) for j in range(len(names))]
        is_fixed = [
            v or name in runs.landmarks for v, name in zip(is_fixed, runs.outputs, strict=True)
        ]
        kinds = {name for name, fixed in zip(names, is_fixed, strict=True) if not fixed}
        if runs.origin:
            names = [min(kinds, default="none")] * len((runs := runs.whole).outputs)
        if runs.is_curve and len(kinds) == 1:
            names = [kinds.pop()] * len(names)
        units = {output: circle.unit for output, circle in runs.angles.items()}
        return dict(zip(runs.outputs, names, strict=True)) | units

    @property
    def log_inputs(self) -> list[str]:
        """The names of the inputs that are modelled by their logarithms."""
        inputs = self._fitted.runs.inputs
        return [inputs.names[i] for i in inputs.logged]

    def summary(self) -> pd.DataFrame:
        """The table behind `converged` and `weights`, by level and candidate covariance.

        `weight` is the candidate's posterior probability. `log_evidence` is relative to the best,
        with the Monte Carlo error `log_evidence_se`. `source` is "chains" if it was sampled in
        full, "pilot" if by importance sampling, and "Laplace" if it is negligible. R-hat and ESS
        are the worst over the parameters. `evaluations`, `acceptance_fraction` and `divergences`
        count the work, the accepted steps and the failed Hamiltonian ones.
        """
        return draws.summary(self._fitted)

    def posterior(
        self,
        level: int | str = -1,
        candidate: int | str | None = None,
        *,
        output: int | str | None = None,
    ) -> LevelPosterior:
        """The posterior density of one candidate of a level, with its draws.

        `candidate` is a name from `weights`, by default the likeliest. Unless all outputs share
        their ranges, name an `output`. An input that the level ignores has no column.
        """
        return draws.posterior(self._fitted, level, candidate, output)

    def to_arviz(
        self, *, log: bool = False, loo: bool = False, x: Any = None, prior: bool = False
    ) -> Any:
        """The fit as ``InferenceData`` for ArviZ 0.23, or a ``DataTree`` for 1.x.

        It has the draws that vary, `sample_stats`, the top level's runs as `observed_data`, and
        their inputs and the levels below (`x`, `x_0`, `y_0`, …) as `constant_data`. Over the
        levels, `lp` is the sum, `acceptance_rate` the mean and `diverging` true for any.

        Parameters
        ----------
        log
            Whether the posterior holds `log_phi` and `log_sigma2`, whose plots are easier to read.
        loo
            Whether to add `log_likelihood` and `posterior_predictive`: the log density of each of
            the top level's runs, and draws of it, given the runs at other inputs. ``az.loo``,
            ``az.compare`` and the predictive checks need them, and a fit that was sampled. A
            top level of thousands of runs is refused. They are as from ``loo(keep_cheap=True)``,
            but without the default model's inflation of the variance.
        x
            Inputs at which to add `predictions` of the top level, as `simulate` draws them.
        prior
            Whether to add `prior`, with a draw from the prior of each draw's candidate, and
            `log_prior`, for ``az.psens``. With `x`, each prediction is then made at its own draw,
            and stands in the posterior too, as `prediction`. The prior is a density in −log φ,
            and omits σ², β and γ. ArviZ's check of the likelihood does not apply.
        """
        points = None if x is None else self._joint_points(x, self._fitted.runs.index(-1))
        fitted = unmapped(self._up_to()) if loo or x is not None else self._up_to()
        groups = inference_data.groups(fitted, points, loo=loo, prior=prior, log=log)
        return diagnostics.to_arviz(groups)

    def _joint_points(self, x: Any, t: int) -> Array:
        points = self._fitted.read_points(x, t)
        if len(points) > _MOST_JOINT_POINTS:
            raise ValueError(
                f"Joint paths at {len(points)} points are past the limit of {_MOST_JOINT_POINTS}: "
                "use fewer points, or predict() for the marginals."
            )
        return points

    def loo(self, *, keep_cheap: bool = False) -> Prediction:
        """Leave-one-out predictions of the top level's runs, in their order.

        Each run's input is removed from every level, which is what a new input faces. With
        `keep_cheap`, the runs of the levels below stay. A prediction includes its run's stated
        noise, and failed runs have none.

        Where an input has few values, the default model leaves out a whole value with its run.
        A warning says so, or says what the left-out runs do not test. The scores are too good for
        a fit from `optimize`, which keeps its ranges, and where cheap runs lie close to an
        expensive one without matching it, as after coarse rounding.
        """
        left_out = leave_one_out.loo(self._up_to(), keep_cheap=keep_cheap)
        return self._fitted.shown(left_out, at_new_runs=True)

    def compare(self, *, output: int | str | None = None, by_level: bool = False) -> pd.DataFrame:
        """Did the cheap runs help? Leave-one-out scores beside those of the top level alone.

        The columns are `cokriging`, `expensive_only`, `difference` and its paired standard error,
        `difference_se`. Several outputs are averaged, each in units of its standard deviation.
        `output` picks one, in its own units.

        With `by_level`, the scores are columns, and there is a row for all levels and one for the
        model without each cheaper level. `difference` is then in the CRPS, and `helped` says in
        words whether that level's runs did.
        """
        return comparison.compare(*of_one(self._up_to(), output), by_level)

    def suggest(
        self,
        n: int = 1,
        *,
        cost: Any,
        goal: Any = "variance",
        bounds: Any = None,
        candidates: Any = None,
        seed: Any = None,
        output: Any = None,
        above: float | None = None,
        below: float | None = None,
        inputs: Any = None,
        constraints: Any = None,
        pending: Any = None,
        integer: Any = None,
        keep_ties: bool = True,
        scatter: Any = None,
        confidence: float = 0.95,
        allowed: Any = None,
    ) -> pd.DataFrame:
        """The next `n` runs, by gain per unit of cost. Each is chosen as if those before were run.

        Parameters
        ----------
        cost
            The cost of one run at each level: cheapest first, or by name.
        goal
            "variance" lowers the top level's average variance. "minimize" and "maximize" seek
            its optimum, and a mapping from outputs to those words seeks their front, as in
            `pareto`. "threshold" finds where it is `above` or `below` a value.
        bounds
            The box to search, `(d, 2)`, or a mapping from some inputs to (low, high) or to lists
            of labels. By default it is the runs' box.
        candidates
            A table of the inputs that may be chosen. The result keeps its row labels.
        output
            Which of several outputs to serve. For an optimum it may be a function of them all, from
            `(..., p)` to `(...)`, or "max", "min" or "mean". So may a key of `goal` or of
            `constraints`.
        above, below, inputs
            For "threshold": the runs settle the probability that `propagate` gives for these.
            They then go wherever those inputs matter, unless `bounds` stops them. Without
            `inputs`, they settle the boundary within `bounds`. For an optimum, `inputs` maps only
            those that are random and not chosen, such as a load.
        constraints
            For an optimum: a mapping from outputs to (low, high), either of which may be None.
        pending
            Rows of an earlier `suggest` that are still running. The new runs allow for them.
        integer
            The inputs that take whole numbers.
        keep_ties
            Whether to keep the linear equations that all runs keep, such as shares that add up
            to 1. `candidates` and `inputs` are taken as they are.
        scatter
            For an optimum: a mapping from chosen inputs to distributions of what manufacture adds
            to them. Aims are then means over that and over `inputs`.
        confidence
            With which all constraints must hold, over any scatter and the emulator's doubt.
        allowed
            A function from a table of inputs to a mask of the rows that can be built, or linear
            inequalities, such as ``"a + 2*b <= 1"`` or a list of those.

        Returns
        -------
        pandas.DataFrame
            The inputs, and then `level` and `level_name`: the highest level to run there. `to_run`
            names all the levels to run there: that one, and any that it draws on and that are
            still missing. Pass their results to `update`.
        """
        where = SearchRegion(bounds, candidates, integer, keep_ties, allowed)
        aims = goal, output, constraints, scatter, inputs, confidence
        request = SuggestRequest(*aims, where, above, below)
        plan = suggest if self._fitted.runs.awaited is None else first_runs
        return plan(self._fitted, n, cost, request, pending, seed)

    def optimum(
        self,
        goal: Any,
        *,
        output: Any = None,
        constraints: Any = None,
        bounds: Any = None,
        candidates: Any = None,
        integer: Any = None,
        keep_ties: bool = True,
        confidence: float = 0.95,
        scatter: Any = None,
        inputs: Any = None,
        allowed: Any = None,
    ) -> pd.DataFrame:
        """The inputs with the best mean, among those that meet all constraints with `confidence`.

        `goal` is "minimize" or "maximize", and the other arguments are as for `suggest`. The result
        is one row of `Prediction.to_frame`, for the response without noise. Under `scatter` or
        `inputs`, it is of the means over those. If no input meets the constraints, a `DataError`
        says which comes nearest.
        """
        where = SearchRegion(bounds, candidates, integer, keep_ties, allowed)
        asked = AimRequest(goal, output, constraints, scatter, inputs, confidence)
        return optimum(self._up_to(), asked, where)

    def pareto(
        self,
        goal: Any,
        *,
        size: int = 30,
        constraints: Any = None,
        bounds: Any = None,
        candidates: Any = None,
        integer: Any = None,
        keep_ties: bool = True,
        confidence: float = 0.95,
        scatter: Any = None,
        inputs: Any = None,
        allowed: Any = None,
    ) -> pd.DataFrame:
        """Up to `size` designs that no other beats on every aim, spread along their front.

        `goal` has two to four aims, as in ``{"mass": "minimize", "range": "maximize"}``. The other
        arguments and the columns are as for `optimum`. The rows go from the best in the first aim
        to the worst. `plots.pareto` draws them, and `report.write` gives them a page.
        """
        where = SearchRegion(bounds, candidates, integer, keep_ties, allowed)
        asked = AimRequest(goal, None, constraints, scatter, inputs, confidence)
        return pareto(self._up_to(), asked, where, size)

    def update(self, new: Any, *, executor: Executor | None = None) -> "Fit":
        """A new fit of these runs and some more, with the same options and seed.

        `new` is a list with ``(x, y)``, ``(x, y, sd)`` or None for each level, or a mapping from
        levels to those. It may have new labels, and failed runs if this fit skips them.
        """
        old, inputs = self._fitted, self._fitted.runs.inputs
        problem = Problem.of_given(extended(old.runs.whole, new), old.options, old.selector)
        for i in inputs.logged:
            if problem.runs.inputs.bounds[i, 0] <= 0:
                warn(
                    f"A new run has {inputs.names[i]} ≤ 0, so that input is no longer modelled by "
                    "its logarithm, and the fit may be far worse. Leave that run out, or add a "
                    "constant to the input in all the runs."
                )
        return with_warnings(problem.fit_as(self._fitted, executor))

    def sensitivity(
        self,
        *,
        bounds: Any = None,
        inputs: Any = None,
        seed: Any = None,
        prob: float = 0.95,
        output: Any = None,
    ) -> pd.DataFrame:
        """Sobol indices of the top level, for independent inputs.

        The result has a row for each input, with `first` and `total`, and for each the `_lower`
        and `_upper` ends of a credible interval of probability `prob`. The inputs are uniform
        within `bounds`, which is as for `suggest`, or else have the distributions in `inputs`,
        as for `propagate`. `output` is as for that too, or a list of outputs.
        """
        return sensitivity(self._up_to(), bounds, inputs, seed, prob, output)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, which `load` and ArviZ open. A failure spares an old file."""
        contents.save(self._fitted, path)

    def export(self, path: str | PathLike[str]) -> Fidelity:
        """Write the top level's mean and 95% interval as a file that needs no Python.

        The suffix names the format: ``.c`` (with its header), ``.fmu``, ``.onnx`` or ``.xlsx``. The
        result says how far the file is from `predict`: its `mean_error` and `end_error` over the
        interval's width, and its `width_factor`, at 99% of points in the runs' box.
        """
        return export(self._up_to(), path)

    def __repr__(self) -> str:
        fitted, runs = self._fitted, self._fitted.runs
        details = either("summary()", "the report")
        verdict = "converged" if self.converged else f"NOT CONVERGED (see {details})"
        how = {"sample": f"full Bayes, {verdict}", "optimize": "posterior mode"}
        lines = [
            f"Fit of {len(runs.whole.outputs)} output(s) on {len(runs.inputs.names)} input(s): "
            + how.get(fitted.method, "given ranges" if fitted.is_at_one_theta else "given draws")
        ]
        for t, (level, weights) in enumerate(zip(runs.levels, self.weights, strict=True)):
            levels = [emulator.levels[t] for emulator in fitted.emulators]
            ranked = sorted(weights.items(), key=lambda item: -item[1])
            facts = [f"{len(level.x)} {kind_of_runs(fitted, t)}"]
            if failed := failures(runs, t):
                facts.append(failed)
            facts += dict.fromkeys(remark for each in levels for remark in each.model.remarks)
            facts.append(", ".join(f"{name} {w:.0%}" for name, w in ranked if w >= 0.005))
            if verdicts := [each.chains.verdict for each in levels if each.chains.verdict]:
                ess = min(v.ess for v in verdicts)
                facts.append(f"R-hat {max(v.r_hat for v in verdicts):.3f}, ESS {ess:.0f}")
                if count := sum(v.divergences.sum() for v in verdicts if v.divergences is not None):
                    facts[-1] += f", {count} divergent step(s)"
            lines.append(f"  {level.label}: {'; '.join(facts)}")
        return "\n".join([*lines, *(f"  {sentence}" for sentence in in_words(fitted))])


def load(
    path: str | PathLike[str],
    *,
    kernel: Any = None,
    prior: Any = None,
    trend: Any = None,
    scale: Any = None,
) -> Fit:
    """Open a fit that `Fit.save` wrote.

    A file holds no code. If the model had a kernel, prior or basis of your own, hand it back
    here as you gave it to `Cokriging`.

    Examples
    --------
    >>> import tempfile, numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 9)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     bac.fit([(x, np.sin(6 * x))], seed=0).save(f"{folder}/fit.nc")
    ...     bac.load(f"{folder}/fit.nc").converged
    True
    """
    return Fit(contents.load(path, kernel=kernel, prior=prior, trend=trend, scale=scale))


def fitted_of(fit: Fit) -> FitState:
    """What a fit holds. This is the way in for the package's own plots, reports and commands."""
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be a Fit, as from bac.fit(), not a {type(fit).__name__}.")
    return fit._up_to()


def with_warnings(fitted: FitState) -> Fit:
    """A new fit, with its warnings given."""
    given = set(oddities(fitted.runs.whole))  # when the runs were read
    for message, category in cautions(fitted):
        if message not in given:
            warn(message, category)
    return Fit(fitted)
