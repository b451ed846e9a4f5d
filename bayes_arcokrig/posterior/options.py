"""The model's options, resolved level by level."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from bayes_arcokrig._support.advice import either, option
from bayes_arcokrig.covariance.base import Covariance
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.kernels import Candidates, Kernel, as_kernel
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.posterior.bases import Basis, as_basis
from bayes_arcokrig.posterior.priors import (
    JointlyRobust,
    ObjectivePrior,
    Prior,
    UserPrior,
    as_prior,
)
from bayes_arcokrig.posterior.solver import EXACT, SolverKind
from bayes_arcokrig.posterior.solver_kinds import kind_for
from bayes_arcokrig.runs.arrays import span
from bayes_arcokrig.runs.level import Level
from bayes_arcokrig.runs.levels import Runs

PLAIN = Candidates("matern52", "gaussian")
BY_LEVEL = ("kernel", "prior", "trend", "scale", "nugget", "solver")


@dataclass(frozen=True)
class Options:
    """The arguments of `Cokriging` as they were given: one value, or a list with one per level."""

    kernel: Any = "auto"
    prior: Any = "jointly_robust"
    trend: Any = "constant"
    scale: Any = "constant"
    nugget: Any = "auto"
    share_ranges: Any = "auto"
    transform: Any = "auto"
    solver: Any = "auto"
    limits: Any = None
    log_inputs: Any = "auto"
    extensions: Any = "auto"

    @property
    def named(self) -> list[str]:
        """The options that name a model, among those that differ from their defaults."""
        usual: dict[str, list[Any]] = {
            "kernel": ["auto"],
            "prior": ["jointly_robust", JointlyRobust()],
            "trend": ["constant"],
            "scale": ["constant"],
        }
        return [name for name, own in usual.items() if not _is_among(getattr(self, name), own)]

    @property
    def is_extended(self) -> bool:
        """Whether the model has the default's extensions, scales and allowances."""
        wish = _switch(self.extensions, "extensions")
        return not self.named if wish is None else wish


def _is_among(value: Any, usual: list[Any]) -> bool:
    values = value if isinstance(value, list | tuple) else [value]
    return all(v is None or (isinstance(v, str | JointlyRobust) and v in usual) for v in values)


@dataclass(frozen=True)
class LevelOptions:
    """What one level's model is made of."""

    kernels: tuple[Kernel | Callable[[Design], Covariance], ...]
    nuggets: tuple[bool, ...]  # whether each kernel is weighed without one, with one, or both
    prior: Prior
    trend: Basis
    scale: Basis
    gamma: float | None  # the fixed scale, which is 0 at the lowest level
    noisy: bool  # the nugget is noise between repeats, not a part of the code's output
    turned_noisy: bool  # repeats showed that, and the user had not said so
    is_extended: bool = False  # it has the default's extensions and allowances
    solver_kind: SolverKind = EXACT

    @property
    def needs_nesting(self) -> str | None:
        return None if self.prior.is_proper else self.prior.name

    @property
    def has_own_code(self) -> bool:
        """Whether evaluating the posterior runs a kernel or a prior of the user's."""
        built_in = (type(kernel).__module__ == Kernel.__module__ for kernel in self.kernels)
        return isinstance(self.prior, UserPrior) or not all(built_in)


def resolve(options: Options, runs: Runs) -> tuple[LevelOptions, ...]:
    """Check the options, and turn each "auto" into what it means at each level."""
    _switch(options.share_ranges, "share_ranges")
    count, more = len(runs.levels), runs.awaited is not None
    if more and not options.is_extended:
        raise DataError(
            f"Level {runs.awaited!r} has no runs. Add some, or fit the default model, which can "
            "suggest the first."
        )
    columns = [per_level(getattr(options, name), name, count + more)[:count] for name in BY_LEVEL]
    result = []
    for level, *values, solver in zip(runs.levels, *columns, strict=True):
        own = _level_options(runs, level, *values)
        if options.is_extended:
            _check_extensible(level, own)
        solver_kind = kind_for(level, solver, own.prior)
        result.append(replace(own, is_extended=options.is_extended, solver_kind=solver_kind))
    return tuple(result)


def _check_extensible(level: Level, own: LevelOptions) -> None:
    if not own.prior.is_proper:
        obstacle = f"the {own.prior.name} prior has no normalising constant to weigh them by"
    elif own.kernels != PLAIN.kernels:
        obstacle = "they have kernels of their own"
    else:
        return
    raise ValueError(
        f"{level.label} cannot have {option('extensions', True)}, because {obstacle}. Leave out "
        f"either that or the {'kernel' if own.prior.is_proper else 'prior'}."
    )


def per_level(value: Any, name: str, count: int) -> list[Any]:
    if not isinstance(value, list | tuple):
        return [value] * count
    if name == "scale" and len(value) == count - 1:
        return [None, *value]  # the lowest level has nothing to scale
    if len(value) != count:
        several = either("bac.Candidates", "{ candidates = [...] }")
        hint = f" To average over kernels, use {several}." if name == "kernel" else ""
        raise ValueError(
            f"{name} lists {len(value)} values for {count} levels. "
            f"Give one value, or one per level.{hint}"
        )
    return list(value)


def _switch(value: Any, name: str) -> bool | None:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str) and value == "auto":
        return None
    raise ValueError(f"{name} must be True, False or 'auto', not {value!r}.")


def _level_options(
    runs: Runs, level: Level, kernel: Any, prior: Any, trend: Any, scale: Any, nugget: Any
) -> LevelOptions:
    prior, nugget = as_prior(prior), _switch(nugget, "nugget")
    turned_noisy = level.has_repeats and nugget is None
    if level.sd is not None and isinstance(prior, ObjectivePrior):
        raise DataError(
            f"{level.label} has a stated noise, for which the {prior.name} prior is not defined. "
            f"Use {option('prior', 'jointly_robust')}."
        )
    if level.has_repeats and level.source.sd is not None:
        raise DataError(
            f"{level.label}: {describe_repeat(level, runs)}, although an sd of zero says that both "
            "are exact. State their noise, or drop one."
        )
    if level.has_repeats:
        if nugget is False:
            raise DataError(
                f"{level.label}: {describe_repeat(level, runs)}, which {option('nugget', False)} "
                f"forbids. Use {option('nugget', True)} for noisy runs, or drop one."
            )
        nugget = True

    gamma = None
    if isinstance(scale, Real) and not isinstance(scale, bool):
        gamma, scale = float(scale), "constant"
        if not np.isfinite(gamma):
            raise ValueError(f"A fixed scale must be finite, not {gamma}.")
    lowest = level is runs.levels[0]
    scale = as_basis("constant" if lowest and scale is None else scale, runs.inputs, "scale")
    return LevelOptions(
        kernels=_kernels(level, kernel, prior),
        nuggets=(False, True) if nugget is None and prior.is_normalised else (bool(nugget),),
        prior=prior,
        trend=as_basis(trend, runs.inputs, "trend"),
        scale=as_basis("constant", runs.inputs, "scale") if lowest else scale,
        gamma=0.0 if lowest else gamma,
        noisy=bool(nugget) or level.sd is not None,
        turned_noisy=turned_noisy,
    )


def _kernels(level: Level, kernel: Any, prior: Prior) -> tuple[Any, ...]:
    if isinstance(kernel, type) and issubclass(kernel, Covariance):
        if not prior.is_normalised:
            raise ValueError(
                f"{level.label}: the {prior.name} prior is for a kernel's ranges, and "
                f"{kernel.__name__} has priors of its own. Leave out the prior."
            )
        return (kernel,)
    if isinstance(kernel, str) and kernel == "auto":
        kernel = PLAIN if prior.is_proper else "power_exponential"
    kernels = kernel.kernels if isinstance(kernel, Candidates) else (as_kernel(kernel),)
    # Evidence is comparable only between candidates whose priors share a normalising constant.
    if len(kernels) > 1 and not prior.is_proper:
        raise ValueError(
            f"{level.label}: the {prior.name} prior has no normalising constant, so it cannot "
            "weigh candidates. Choose one kernel, or use the jointly robust prior."
        )
    return kernels


def describe_repeat(level: Level, runs: Runs) -> str:
    """The two of the user's rows with one input whose outputs differ most."""
    x = level.x[:, runs.inputs.active]
    gaps = np.abs(np.diff(level.y, axis=0)) / np.maximum(span(level.y), 1e-300)
    gaps = np.nan_to_num(gaps) * (1 if level.sd is None else level.sd[1:] + level.sd[:-1] == 0)
    k = int(np.argmax((x[1:] == x[:-1]).all(axis=1) * gaps.max(axis=1)))  # sorted, so neighbours
    first, second = sorted(int(np.argmax(level.rows == row)) for row in (k, k + 1))
    a, b = level.given_y[[first, second], gaps[k].argmax()]
    return (
        f"{level.name_rows([first, second])} have the same input but different outputs, {a} and {b}"
    )
