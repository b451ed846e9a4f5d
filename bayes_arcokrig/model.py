"""`Cokriging` and `fit`: from runs to a `Fit`."""

import inspect
from collections.abc import Mapping, Set
from concurrent.futures import Executor
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.picks import as_seed
from bayes_arcokrig._support.progress import sampling_bar
from bayes_arcokrig.covariance.base import RANGES
from bayes_arcokrig.default.selector import DefaultSelector
from bayes_arcokrig.errors import choices
from bayes_arcokrig.fitting.problem import Problem
from bayes_arcokrig.fitting.single_draw import EFFORT
from bayes_arcokrig.posterior import LevelPosterior
from bayes_arcokrig.posterior.options import Options, per_level
from bayes_arcokrig.result import Fit, with_warnings
from bayes_arcokrig.runs.intake import read_runs
from bayes_arcokrig.sampling.run import Settings
from bayes_arcokrig.sampling.stock_moves import checked_moves


class Cokriging:
    """The autoregressive cokriging model y_t(x) = γ(x) y_{t−1}(x) + δ_t(x) of some runs.

    With no `kernel`, `prior`, `trend` or `scale` it is the default model, which also weighs warped
    inputs, polynomial terms, a scale or a noise that varies and a nonlinear link, chooses the
    scales of inputs and outputs, and allows for what the design cannot show. Any other value of
    those four gives exactly the model that is named, unless `extensions` is True. `solver`, and
    each option from `kernel` to `nugget`, takes one value or a list with one per level.

    Parameters
    ----------
    levels
        ``(x, y)`` pairs, cheapest first, or a mapping from names to pairs. `x` is `(n, d)` or
        `(n,)`, and `y` is `(n,)`, `(n, p)`, or a list with each run's own ``(positions, values)``.
        Data frames match by column name. A level given as
        ``(x, y, sd)`` has known noise: the standard deviation of each run, as one number or shaped
        like `y`, with 0 for an exact run.
    kernel
        "auto" averages over Matérn-5/2 and Gaussian; under an objective prior it is
        "power_exponential". Or one of those, "matern32", "exponential", "rational_quadratic",
        "spherical", a `Kernel`, or `Candidates` to average over.
    prior
        "jointly_robust", "reference", "jeffreys1", "jeffreys2", a `JointlyRobust`, or a function
        from φ to its log density. `optimize` also takes "flat" and "inverse_range". A function
        must be proper. It gets a range for each input in your units (1 if the input is constant),
        then any nugget. With it, `extensions` leaves out log inputs and terms that add a range.
        Under any prior but the jointly robust one, ``nugget="auto"`` means none.
    trend
        The basis h(x) of δ's mean: "constant", "linear", "quadratic", or a function from inputs
        `(m, d)` to terms `(m, terms)`. Only a function sees labels. A level needs more runs than
        its trend and scale have terms, and three more for a finite variance.
    scale
        The basis k(x) in γ(x) = k(x)ᵀζ, as for `trend`, or a number that fixes γ. It applies
        after the `transform`, so a number other than 0 or 1 rules out an automatic one.
    nugget
        False for none. True if runs are noisy, so that a repeat would differ. "auto" weighs a
        deterministic code with and without one. With known noise, it is noise beyond that stated.
    share_ranges
        Whether several outputs share φ. Under "auto" the points of a curve do, up to eight other
        outputs each have their own, and more are put in groups that depend on the inputs alike.
        Outputs have their own under stated noise, different failures, an uncertain level below or
        an objective prior. Their paths are then somewhat less correlated than their runs.
    transform
        The scale on which an output is modelled, at every level: "none", "log", "shifted_log" for
        one that comes down to a floor, or "logit" or "probit" for one between its `limits`, or else
        between 0 and 1 or 100. "degrees" or "radians" is for a wrapped angle. "auto" lets the
        default model's runs decide, level by level, and is "none" for any other. A mapping from
        outputs gives each its own. Results are always in the user's units.
    limits
        ``(low, high)`` that an output cannot pass, either of them None, or a mapping from outputs
        to such pairs. Means, intervals and paths stay within them. A cheaper level may pass them.
    log_inputs
        The names or positions of inputs to model by their logarithms. "auto" lets the default
        model's runs decide, and is none for any other.
    extensions
        True keeps all that the default model adds when a proper `prior`, a `trend` or a `scale`
        is named, and False drops it.
    failed
        With "skip", an output that is NaN, None, blank or "failed" marks a run that did not
        finish. It is left out of that level and output, and `Fit.suggest` keeps away from it.
    categorical
        The names or positions of inputs whose values are labels. A frame's columns of text are so
        without being listed.
    solver
        "exact" factorises a level's whole matrix, and "blocks" works on blocks of runs and their
        neighbours. Unless the prior is objective, "auto" samples in blocks above 200 runs, and
        predicts in them too above 2,000.
    along
        The outputs' positions along a curve, or the coordinates `(p, k)` of a field's nodes: one
        array, or one for each level if they differ. Results are on the top level's grid. By default
        they are read from a ``DataArray``'s coordinate or from headers such as "0.5" or "t=0.5",
        which False prevents.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 13)
    >>> levels = {"coarse": (x, np.sin(8 * x)), "fine": (x[::2], np.sin(8 * x[::2]) + x[::2] ** 2)}
    >>> bac.Cokriging(levels, kernel="matern52").sample(seed=0).converged
    True
    """

    def __init__(
        self,
        levels: Any,
        *,
        kernel: Any = "auto",
        prior: Any = "jointly_robust",
        trend: Any = "constant",
        scale: Any = "constant",
        nugget: Any = "auto",
        share_ranges: bool | str = "auto",
        transform: Any = "auto",
        failed: str = "refuse",
        categorical: Any = None,
        solver: Any = "auto",
        limits: Any = None,
        log_inputs: Any = "auto",
        extensions: bool | str = "auto",
        along: Any = None,
    ) -> None:
        given = kernel, prior, trend, scale, nugget, share_ranges, transform, solver
        options = Options(*map(_frozen_copy, (*given, limits, log_inputs, extensions)))
        is_bounded = limits is not None or options.transform not in ("auto", "none")
        runs = read_runs(
            levels, failed=failed, categorical=categorical, along=along, is_bounded=is_bounded
        )
        self._problem = Problem.of_given(runs, options, DefaultSelector())

    def posterior(self, level: int | str) -> LevelPosterior:
        """One level's log posterior. The level must have one kernel and one nugget setting.

        It is exact, unless the model was given ``solver="blocks"``, and has a column for every
        input. `Fit.posterior` serves any other level.
        """
        runs, groups = self._problem.runs, self._problem.groups
        t = runs.index(level)
        label, model = runs.levels[t].label, groups[0].models[t]
        if len(groups) > 1:
            raise ValueError("Each output has its own ranges. Use sample().posterior(output=...).")
        if model is None:
            raise ValueError(
                f"{label} has no posterior of its own: the level below is uncertain at its "
                "inputs (not nested, or noisy). Use sample().posterior(level)."
            )
        if len(model.candidates) > 1:
            raise ValueError(
                f"{label} averages over {len(model.candidates)} candidates. Give it one "
                "kernel and one nugget setting, as in kernel='matern52', nugget=False. Or use "
                "sample().posterior(level, candidate)."
            )
        if RANGES not in model.candidates[0].places:
            raise ValueError(
                f"{label}: its covariance has no ranges. Use sample().posterior(level)."
            )
        if per_level(self._problem.options.solver, "solver", len(runs.levels))[t] == "auto":
            model = model.solved_exactly()
        return LevelPosterior(model, 0, every_input=True)

    def sample(
        self,
        *,
        seed: Any = None,
        chains: int = 4,
        target_ess: float = 400,
        max_evaluations: int = 400_000,
        progress: bool | None = None,
        executor: Executor | None = None,
        moves: Any = None,
    ) -> Fit:
        """Full Bayes: sample each level's ranges until the diagnostics pass.

        Parameters
        ----------
        seed
            The same seed gives the same fit. With None, a new one is kept as ``fit.seed``.
        chains
            The number of independent emcee ensembles, from 2 to 64.
        target_ess
            The bulk and tail effective sample size that each level must reach.
        max_evaluations
            The budget of posterior evaluations for each level and candidate. When it ends first,
            there is a `ConvergenceWarning` and ``fit.converged`` is false.
        progress
            Whether to show a bar on standard error. By default there is one for long work on a
            terminal or in a notebook.
        executor
            A ``concurrent.futures.Executor`` for the jobs. The result does not depend on it. It
            pays for fits of more than a few seconds, with about four workers for each level. For
            processes, define a kernel or prior of your own at the top level of a module.
        moves
            Any of emcee's moves, as emcee takes them: one, a list, or a list of (move, weight). A
            stock ``EnsembleSampler`` then runs them in place of the tuned ones, under the same
            verdict. It is slower, and makes a good second opinion. Give ``GaussianMove`` a single
            number, since the number of parameters varies. A loaded fit uses the tuned moves.
        """
        settings = Settings(chains, target_ess, max_evaluations, checked_moves(moves))
        with sampling_bar(progress) as report:
            fitted = self._problem.sample(as_seed(seed), settings, executor, report)
        return with_warnings(fitted)

    def optimize(
        self, *, seed: Any = None, effort: int = EFFORT, executor: Executor | None = None
    ) -> Fit:
        """The posterior mode of ξ = −log φ, which is the paper's empirical Bayes.

        Its intervals ignore the uncertainty of φ, and are usually too short. Under the flat prior
        it maximises the integrated likelihood. Of several candidates it keeps the likeliest.

        Parameters
        ----------
        seed, executor
            As for `sample`.
        effort
            The search starts from this many times 4 to 16 points, more with more inputs.
        """
        if not isinstance(effort, Integral) or effort < 1:
            raise ValueError(f"effort must be a whole number of at least 1, not {effort!r}.")
        return with_warnings(self._problem.optimize(as_seed(seed), effort, executor))

    def condition(self, phi: Any) -> Fit:
        """The fit at given ranges, or the average over the draws of a sampler of your own.

        `phi` has an entry for each level: a row of ranges, ending in its nugget if it has one, or
        an array `(draws, ·)` of such rows. Draws may instead have all the columns of the level's
        `LevelPosterior.log_prob_phi`. Any that they lack are drawn given the ranges.
        """
        return with_warnings(self._problem.condition(phi))

    def __repr__(self) -> str:
        runs = self._problem.runs
        sizes = ", ".join(f"{level.name!r}: {len(level.x)}" for level in runs.levels)
        return f"<Cokriging of {len(runs.inputs.names)} input(s); runs by level {{{sizes}}}>"


def fit(levels: Any, **options: Any) -> Fit:
    """``Cokriging(levels, **model_options).sample(**sampler_options)`` in one call.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 13)
    >>> cheap, expensive = np.sin(8 * x), 2 * np.sin(8 * x) + x**2
    >>> fit = bac.fit([(x, cheap), (x[::2], expensive[::2])], seed=0)
    >>> fit.predict([0.45]).mean.round(2)
    array([-0.68])
    """
    of_model, of_sampler = (
        list(inspect.signature(call).parameters)[1:] for call in (Cokriging, Cokriging.sample)
    )
    for name in options.keys() - {*of_model, *of_sampler}:
        raise TypeError(f"fit() has no option {name!r}. {choices(name, of_model + of_sampler)}")
    model = Cokriging(levels, **{name: options.pop(name) for name in of_model if name in options})
    return model.sample(**options)


def _frozen_copy(value: Any) -> Any:
    """An option in a form that later changes to the user's own object do not reach."""
    if isinstance(value, Mapping):
        return {key: _frozen_copy(each) for key, each in value.items()}
    is_several = isinstance(value, list | Set | range | pd.Index | pd.Series | np.ndarray)
    return tuple(value) if is_several and np.iterable(value) else value
