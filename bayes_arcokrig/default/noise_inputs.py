"""The inputs along which a level's noise seems to change, from the sizes of its residuals."""

import numpy as np
from scipy.special import ndtri

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.covariance.varying_noise import noise_terms
from bayes_arcokrig.default.judge import SLIGHT_NATS
from bayes_arcokrig.posterior.level_model import LevelModel

_MOST_INPUTS = 3


def noise_inputs(model: LevelModel, candidate: int, theta: Array) -> tuple[int, ...]:
    """Picked one by one, at the mode of a candidate whose nugget is the same everywhere."""
    [residuals] = model.solver(candidate).at(theta[None]).residuals()
    has_noise = np.broadcast_to(model.design.has_noise, model.runs)[model.counted]
    rows, d = model.counted[has_noise > 0], model.design.inputs
    sizes = np.abs(residuals[model.powers > 0][:, rows])
    if not sizes.any(axis=1).all():
        return ()
    # Normal scores, or else the gaps between a few large residuals would pass for quiet regions.
    ranks = sizes.argsort(axis=1).argsort(axis=1)
    squares = (ndtri((ranks + 0.5) / (2 * len(rows)) + 0.5) ** 2).mean(axis=0)
    terms = [noise_terms(model.design, i)(model.design.runs[rows]) for i in range(d)]

    def log_evidence(inputs: list[int]) -> float:
        chosen = np.vstack([np.ones(len(rows)), *(terms[i] for i in inputs)])
        # Each input pays for its choice, and a little more since residuals are not Gaussian.
        return _log_evidence(squares, chosen) - len(inputs) * (np.log(d) + SLIGHT_NATS)

    picked: list[int] = []
    for _ in range(min(_MOST_INPUTS, d)):
        others = ([*picked, i] for i in range(d) if i not in picked)
        picked = max([picked, *others], key=log_evidence)
    return tuple(sorted(picked))


def _log_evidence(squares: Array, terms: Array) -> float:
    """The log Bayes factor for normal residuals whose log variance is bᵀterms, with b standard
    normal. The log likelihood is expanded to second order at b = 0, as in Breusch and Pagan's score
    test."""
    score, information = terms @ (squares - 1) / 2, terms @ terms.T / 2 + np.eye(len(terms))
    return (
        float(score @ np.linalg.solve(information, score) - np.linalg.slogdet(information)[1]) / 2
    )
