"""`study`: from its arguments to a loop on an open ledger."""

import inspect
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from bayes_arcokrig._support.picks import as_seed
from bayes_arcokrig.errors import DataError, choices, noting, warn
from bayes_arcokrig.model import Cokriging
from bayes_arcokrig.result import Fit
from bayes_arcokrig.study.command import Command
from bayes_arcokrig.study.crew import Crew
from bayes_arcokrig.study.ledger import opened
from bayes_arcokrig.study.loop import Loop
from bayes_arcokrig.study.question import Question
from bayes_arcokrig.study.results import read_given
from bayes_arcokrig.study.space import Space


def study(
    codes: Any,
    inputs: Any,
    *,
    cost: Any,
    budget: float,
    folder: str | PathLike[str],
    goal: Any = "variance",
    sizes: Sequence[int] | None = None,
    runs: Any = None,
    model: Mapping[str, Any] | None = None,
    workers: int | None = None,
    executor: Any = None,
    seed: Any = None,
    report: bool = True,
    progress: bool | None = None,
    **aims: Any,
) -> Fit:
    """Plan, run, fit and repeat, until the budget is spent or the question is settled.

    Each result is on disk before it is used. The same call on the same folder goes on where it
    stopped, and a larger `budget` extends it.

    Parameters
    ----------
    codes
        A mapping from levels' names to codes, cheapest first. A code is a `Command`, or a function
        of one run's inputs as a dict. That returns a number, an array, a mapping from outputs, or
        a tuple of positions and values. If it raises or returns NaN, the run has failed.
    inputs
        As the `bounds` of `nested_design`. Those with a distribution are random, not chosen.
    cost, budget
        The cost of a run at each level, and the most that all runs may cost, failed ones too.
    folder
        It gets ``runs.csv``, ``fit.nc``, ``report.html``, the ledger, and each program's files.
    goal, **aims
        As for `Fit.suggest`, with its `output`, `constraints`, `above`, `below` and the like.
    sizes
        The runs of the first design at each level. By default they follow from the budget.
    runs
        Runs that you already have, as for `fit`. They cost nothing.
    model
        Options of `Cokriging`.
    workers, executor
        How many runs to make at once, in local processes or else on a ``concurrent.futures``
        executor or a Dask client. By default they are made in this process, or fill the executor.
    seed
        The same seed gives the same study, if it has one worker and under 150 runs.
    report, progress
        Whether to write the report, and to show a bar. By default a terminal has one.

    Examples
    --------
    >>> import tempfile, numpy as np, bayes_arcokrig as bac
    >>> codes = {"low": lambda p: np.sin(6 * p["x"]), "high": lambda p: 2 * np.sin(6.1 * p["x"])}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     options = {"folder": folder, "report": False, "seed": 0}
    ...     fit = bac.study(codes, {"x": (0, 1)}, cost=[1, 2], budget=14, **options)
    >>> fit.predict([0.5]).mean.round(1)
    array([0.2])
    """
    space = Space(inputs, aims.get("integer"), aims.get("allowed"))
    question, codes = Question(goal, aims, space), _read_codes(codes, space)
    costs, model = _read_costs(cost, list(codes)), dict(model or {})
    if not _is_positive(budget):
        raise ValueError(f"budget must be a positive number, in the units of cost, not {budget!r}.")
    if not (workers is None or (isinstance(workers, Integral) and workers > 0)):
        raise ValueError(f"workers must be a whole number of at least 1, not {workers!r}.")
    _check_model(model, space, list(codes))
    levels = {
        name: {"cost": costs[name]} | (code._about if isinstance(code, Command) else {})
        for name, code in codes.items()
    }
    given = None if runs is None else read_given(runs, list(codes), space)
    with opened(Path(folder).absolute()) as ledger:
        seed = as_seed(ledger.setup.get("seed") if seed is None else seed)
        ledger.set_up({"inputs": space.description(), "levels": levels, "seed": seed}, given)
        loop = Loop(ledger, space, question, float(budget), model)
        loop.run(Crew(ledger, codes, workers, executor, loop.check), sizes, progress)
        return loop.conclude(report, progress is not False)


def _read_codes(given: Any, space: Space) -> dict[str, Any]:
    pairs = given.items() if isinstance(given, Mapping) else enumerate(given)
    codes = {str(name): code for name, code in pairs}
    if not codes or not all(map(callable, codes.values())):
        raise TypeError(f"codes must map levels' names to functions or Commands, not {given!r}.")
    for name, code in codes.items():
        if not isinstance(code, Command):
            continue
        used = code._placeholders()
        for wrong in used.keys() - space.entries.keys():
            raise DataError(
                f"Level {name!r}: {{{{{wrong}}}}} in {used[wrong]} is not an input. "
                f"{choices(wrong, space.entries)}"
            )
        if unused := ", ".join(f"{{{{{each}}}}}" for each in space.entries if each not in used):
            message = f"Level {name!r} has no {unused} in its command or its templates"
            if not used or name == list(codes)[-1]:
                raise DataError(f"{message}. Put each input where the program reads it.")
            warn(f"{message}. That is right only if its program lacks that input.")
    return codes


def _check_model(model: Mapping[str, Any], space: Space, levels: list[str]) -> None:
    """Try its options on made-up runs, but for those that name the outputs."""
    known = list(inspect.signature(Cokriging).parameters)[1:]
    for name in model.keys() - set(known):
        raise TypeError(f"model has no option {name!r}. {choices(name, known)}")
    if options := {k: v for k, v in model.items() if k not in ("transform", "limits", "along")}:
        x = space.survey_of({}).drop_duplicates()[: 2 * (space.free + 3) ** 2]
        options.setdefault("categorical", list(space.labels))
        rng = np.random.default_rng(0)
        with noting([]):
            Cokriging({name: (x, rng.random(len(x))) for name in levels}, **options)


def _read_costs(cost: Any, levels: list[str]) -> dict[str, float]:
    if hasattr(cost, "items"):
        values: list[Any] = [*map({str(name): v for name, v in cost.items()}.get, levels)]
    else:
        values = [cost] if isinstance(cost, Real) else list(cost)
    if len(values) != len(levels) or not all(map(_is_positive, values)):
        raise ValueError(f"cost must be a positive number for each of {levels}, not {cost!r}.")
    if values[-1] < max(values):
        warn(f"The last level, {levels[-1]!r}, is to be predicted, but is not the dearest.")
    return dict(zip(levels, map(float, values), strict=True))


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and 0 < float(value) < float("inf")
