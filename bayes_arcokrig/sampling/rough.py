"""A level's draws by importance sampling alone, from the draws of a posterior that is nearby."""

from collections.abc import Mapping

import numpy as np

from bayes_arcokrig._spacing import midpoints
from bayes_arcokrig._types import Array
from bayes_arcokrig.sampling.candidate import CandidateRun
from bayes_arcokrig.sampling.evidence import normalised
from bayes_arcokrig.sampling.guess import Guess, search_job
from bayes_arcokrig.sampling.jobs import Plan, together
from bayes_arcokrig.sampling.proposal import Proposal
from bayes_arcokrig.sampling.run import Chains
from bayes_arcokrig.sampling.target import Target

# The effective size that is aimed for, the least that is accepted, and the draws that are returned.
_AIM, _LEAST, _DRAWS = 100, 50, 512
# A candidate is left alone when a generous view of its weight is below this.
_NEGLIGIBLE = 0.01
# So many distinct draws for each parameter can start a proposal, and count as this share of
# independent ones. With fewer, the candidate's modes are searched for.
_ENOUGH_EACH, _EFFICIENCY = 4, 0.5


def sample_roughly(
    targets: Mapping[int, Target], nearby: Mapping[int, Array], seed: np.random.SeedSequence
) -> Plan[Chains | None]:
    """One chain's worth, for some candidates by their numbers. None if the weights stay uneven."""
    rng = np.random.default_rng(seed)
    seeds = dict(zip(targets, seed.spawn(len(targets)), strict=True))
    guesses = {k: _guess(nearby[k][:, : target.dim], rng) for k, target in targets.items()}
    jobs = {k: search_job(targets[k], *seeds[k].spawn(1)) for k in targets if not guesses[k]}
    found = dict(zip(jobs, (yield list(jobs.values())), strict=True))
    runs = [CandidateRun(targets[k], guesses[k] or found[k], 1, seeds[k]) for k in targets]
    wanting = [run for run, k in zip(runs, targets, strict=True) if guesses[k]]
    while True:
        yield from together([run.tune() for run in wanting])
        if not any(np.isfinite(run.evidence.log) for run in runs):
            return None
        weights = normalised(np.array([run.evidence.log for run in runs]))
        wanting = [
            run
            for run, w in zip(runs, weights, strict=True)
            if not run.tuned and w * np.exp(run.margin) > _NEGLIGIBLE and run.size < _AIM * w
        ]
        if not wanting:
            break

    sizes = np.array([run.size for run in runs])
    if (has_draws := sizes > 0) @ weights < 1 - _NEGLIGIBLE:
        return None
    if (weights[has_draws] ** 2 / sizes[has_draws]).sum() > 1 / _LEAST:
        return None
    total = np.cumsum(weights * has_draws)
    which = total.searchsorted(midpoints(_DRAWS, total[-1]))
    theta = np.zeros((_DRAWS, max(run.target.dim for run in runs)))
    for j in np.unique(which):
        theta[which == j, : runs[j].target.dim] = runs[j].draws((which == j).sum())[0][0, :, :-1]
    return Chains(np.array(list(targets))[which][None], theta[None])


def _guess(draws: Array, rng: np.random.Generator) -> Guess | None:
    """Its evidence is unknown until the first round of the pilot."""
    distinct = len(np.unique(draws, axis=0))
    if distinct < _ENOUGH_EACH * (draws.shape[1] + 2):
        return None
    weights = np.full(len(draws), 1 / len(draws))
    return Guess(proposal=Proposal.fit(draws, weights, _EFFICIENCY * distinct, rng))
