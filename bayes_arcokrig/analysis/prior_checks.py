"""What ArviZ needs to compare the prior with the posterior, and to raise it to a power.

The prior is that of θ, in the sampler's coordinates. Those of the coefficients, and of σ² where it
is integrated out, are improper and play no part.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.compiled import tables
from bayes_arcokrig.covariance.design import RobustForm
from bayes_arcokrig.errors import warn
from bayes_arcokrig.fitting import draws
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.posterior.density import Density
from bayes_arcokrig.posterior.priors import NAMED, ObjectivePrior
from bayes_arcokrig.posterior.solver import Solution
from bayes_arcokrig.posterior.variates import Variates
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.sampling.jobs import execute
from bayes_arcokrig.sampling.run import Chains, Settings, sample_level
from bayes_arcokrig.sampling.target import Target

_SETTINGS = Settings(max_evaluations=100_000)
_ESCAPED = tables.EDGE / 2  # only an improper prior has more than a stray draw beyond this
_STRAY = 0.01


@one_thread()
def groups(fitted: FitState, rng: np.random.Generator) -> tuple[xr.Dataset | None, xr.Dataset]:
    """The prior's draws, as `Fit.draws` would have them, and the log prior at the posterior's."""
    if fitted.is_at_one_theta:
        raise ValueError(
            f"to_arviz(prior=True) needs draws, and this fit from {fitted.method}() has only one. "
            "Fit with sample()."
        )
    found = [[_of_level(level, rng) for level in each.levels] for each in fitted.emulators]
    coords = {"level": [level.name for level in fitted.runs.levels]}
    coords["output"] = [each.runs.outputs[0] for each in fitted.emulators]
    logs = np.array([[each.logs for each in own] for own in found]).transpose(2, 3, 4, 1, 0)
    dims = "chain", "draw", "level", "output"
    log_prior = xr.Dataset({"theta": (dims, logs[0]), "candidate": (dims, logs[1])}, coords)
    if len(found) == 1:
        log_prior = log_prior.squeeze("output", drop=True)
    if not logs[1].any():
        log_prior = log_prior.drop_vars("candidate")
    for own in (v for each in found for v in each if not v.is_drawn):
        warn(
            f"{own.level.model.level.label}: the {own.level.model.prior.name} prior could not be "
            "sampled, and may be improper. So there is a log_prior, but no prior."
        )
        return None, log_prior
    emulators = (
        Emulator(each.runs, tuple(v.level for v in own))
        for each, own in zip(fitted.emulators, found, strict=True)
    )
    return draws.of_covariances(replace(fitted, emulators=tuple(emulators))), log_prior


@dataclass(frozen=True)
class _LevelPrior:
    level: FittedLevel  # each of whose draws is from the prior of the fit's candidate there
    is_drawn: bool
    logs: Array  # the log prior of the fit's θ, and the term for its candidate: (2, chain, draw)


def _of_level(level: FittedLevel, rng: np.random.Generator) -> _LevelPrior:
    """A power α changes a prior's integral by about (α − 1)·E log π, which would move the
    candidates' weights by an amount that depends on their units. The second term cancels that."""
    choice, is_drawn = level.chains.candidate, True
    theta, logs = np.zeros_like(level.chains.theta), np.zeros((2, *choice.shape))
    for k in (present := np.unique(choice).tolist()):
        here, prior = choice == k, _CandidatePrior(level.model.density(k))
        logs[0, here] = prior.log_density(level.chains.theta[here, : prior.dim])
        if (own := prior.draws(max(here.sum(), _SETTINGS.chains * _SETTINGS.draws), rng)) is None:
            is_drawn = False
            continue
        theta[here, : prior.dim] = own[: here.sum()]
        logs[1, here] = -prior.log_density(own).mean() if len(present) > 1 else 0
    return _LevelPrior(FittedLevel(level.model, Chains(choice, theta)), is_drawn, logs)


@dataclass(frozen=True)
class _CandidatePrior(Target):
    """One candidate's prior of θ, as a density that the sampler can draw from."""

    density: Density

    @property
    def dim(self) -> int:
        return self.density.dim

    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        return self.density.disperse(rng, count)

    def log_density(self, theta: Array) -> Array:
        candidate = self.density.candidate
        if not isinstance(candidate.design.prior, ObjectivePrior):
            return candidate.log_prior(candidate.unpack(theta))
        both = self.density.log_prob(theta)
        likelihood = self.density.under(NAMED["inverse_range"]).log_prob(theta)
        return both - np.where(np.isfinite(likelihood), likelihood, np.inf)

    def log_prob(self, theta: Array) -> Array:
        """The offsets of γ have no prior of their own, so they are given a standard normal one."""
        found, inside = np.full(len(theta), -np.inf), np.abs(theta).max(axis=1) < tables.EDGE
        offsets = theta[inside, self.dim - self.density.candidate.sampled_terms :]
        if inside.any():
            found[inside] = self.log_density(theta[inside]) - (offsets**2).sum(axis=1) / 2
        return found

    def draws(self, count: int, rng: np.random.Generator) -> Array | None:
        if table := self.density.candidate.prior_table():
            return _from_table(*table, count, rng)
        seed = np.random.SeedSequence(int(rng.integers(2**63)))
        chains = execute(sample_level([self], _SETTINGS, seed), threads=False)
        if not (chains and chains.verdict and chains.verdict.converged):
            return None
        theta = chains.flat[1]
        if (np.abs(theta).max(axis=1) > _ESCAPED).mean() > _STRAY:
            return None
        return theta[rng.permutation(max(count, len(theta)))[:count] % len(theta)]


def _from_table(table: Array, robust: RobustForm, count: int, rng: np.random.Generator) -> Array:
    """Independent draws of a built-in prior."""
    shape, is_robust = (count, len(table)), table["kind"] == tables.ROBUST
    students = np.full(shape, np.nan)
    while (missing := np.isnan(students)).any():  # by rejection at the walls
        x = rng.standard_t(tables.STUDENT_DOF, shape)
        accepted = missing & ((x / table["bound"]) ** 8 < rng.exponential(size=shape))
        students[accepted] = x[accepted]
    theta = np.where(table["kind"] == tables.STUDENT, students, rng.standard_normal(shape))
    theta *= table["scale"]
    if terms := int(is_robust.sum()):
        total = rng.gamma(robust.power + terms, 1 / robust.rate, (count, 1))
        values = total * rng.dirichlet(np.ones(terms), count)
        theta[:, is_robust] = np.log(np.maximum(values, np.exp(-tables.EDGE)))
    return (theta + table["centre"]).clip(1 - tables.EDGE, tables.EDGE - 1)


def draw_by_draw(fitted: FitState) -> FitState:
    """The fit whose path number i is at draw i of every level, as reweighting the draws needs.
    Its paths must be as many as the draws."""

    def changed(emulator: Emulator) -> Emulator:
        levels = (
            _DrawByDraw(v.model, v.chains_with_kept, v.lower, v.mixture, v.allowance)
            for v in emulator.levels
        )
        return Emulator(emulator.runs, tuple(levels))

    return replace(fitted, emulators=tuple(map(changed, fitted.emulators)))


class _DrawByDraw(FittedLevel):
    def draws_for_paths(
        self, variates: Variates, most: float = np.inf
    ) -> Iterator[tuple[Solution, slice, Index]]:
        """The mixture lacks most of these draws, so each takes the average of its shifts."""
        candidate, theta = self.chains.flat
        for k in np.unique(candidate).tolist():
            solver, every = self.model.solver(k), np.flatnonzero(candidate == k)
            for some in np.split(every, range(solver.batch, len(every), solver.batch)):
                solved = solver.at(theta[some])
                yield from (
                    (solved[j : j + 1], slice(None), row) for j, row in enumerate(some[:, None])
                )
