"""A first view of how alike the labels are, from which the search for their positions starts."""

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.picks import evenly
from bayes_arcokrig.covariance.likeness import FEWEST_LABELS, MOST_LABELS
from bayes_arcokrig.posterior.level_model import LevelModel

_POINTS = 64  # at which the labels' responses are compared


def first_positions(model: LevelModel, candidate: int, theta: Array) -> dict[int, Array]:
    """By the level's inputs: each label's place along the main axis on which the responses that a
    plain candidate predicts for them differ."""
    runs, result = model.design.runs, {}
    solution = model.solver(candidate).at(theta[None])
    points = model.level.x[evenly(min(_POINTS, model.runs), model.runs)]
    for i, count in runs.labels.items():
        if count > MOST_LABELS or len(np.unique(runs.z[:, i])) < FEWEST_LABELS:
            continue
        x = np.tile(points, (count, 1))
        x[:, model.geometry.columns[i]] = np.repeat(np.arange(count), len(points))
        below = model.coupling.apart(np.zeros((len(model.powers), len(x))))
        [location] = solution.predict(model.sites(x, below, exact=False)).location
        spread = model.regression.spread[:, None]
        curves = np.hstack(
            (location / np.where(spread > 0, spread, np.inf)).reshape(-1, count, len(points))
        )
        axes, lengths, _ = np.linalg.svd(curves - curves.mean(axis=0), full_matrices=False)
        if lengths[0] > 0:
            result[i] = axes[:, 0]
    return result


def ends_of(positions: Array) -> tuple[int, ...]:
    return tuple(sorted((int(positions.argmin()), int(positions.argmax()))))
