"""A candidate's evidence, the integral of its density, from log weights log π − log q."""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.sampling.convergence import mean_ess
from bayes_arcokrig.sampling.mixture import effective_size


@dataclass(frozen=True)
class Evidence:
    """The log evidence and its standard error, which is infinite for a rough guess."""

    log: float
    error: float


def importance(log_weights: Array) -> Evidence:
    """The mean weight of independent draws from q. Too few of them tend to understate it."""
    top = log_weights.max()
    error = np.sqrt(max(1 / effective_size(log_weights) - 1 / len(log_weights), 0))
    return Evidence(float(top + np.log(np.exp(log_weights - top).mean())), float(error))


def bridge(proposed: Array, sampled: Array) -> Evidence:
    """Meng and Wong's optimal bridge between draws from q, (N,), and from π, (chain, draw).

    The error is Frühwirth-Schnatter's, with the chains' autocorrelation allowed for.
    """
    shift = np.median(sampled)
    of_q, of_pi = (np.exp(np.clip(v - shift, -300, 300)) for v in (proposed, sampled))
    size = float(mean_ess(sampled[..., None])[0])
    share = size / (size + len(proposed))
    ratio = 1.0
    for _ in range(100):
        numerator = of_q / (share * of_q + (1 - share) * ratio)
        denominator = 1 / (share * of_pi + (1 - share) * ratio)
        previous, ratio = ratio, numerator.mean() / denominator.mean()
        if abs(np.log(ratio / previous)) < 1e-4:
            break
    variance = np.var(numerator / numerator.mean()) / len(proposed)
    variance += np.var(denominator / denominator.mean()) / size
    return Evidence(float(shift + np.log(ratio)), float(np.sqrt(variance)))
