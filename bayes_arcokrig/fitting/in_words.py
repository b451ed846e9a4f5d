"""What the default model found about the shape of the code, in plain words."""

from collections.abc import Iterator

import numpy as np

from bayes_arcokrig.covariance.link import LINK
from bayes_arcokrig.covariance.polynomial import POLYNOMIAL
from bayes_arcokrig.covariance.varying_scale import VARYING_SCALE
from bayes_arcokrig.covariance.warped import WARP
from bayes_arcokrig.fitting.draws import weights_of
from bayes_arcokrig.fitting.fitted import Fitted
from bayes_arcokrig.predictive.stage import Stage

# A finding is stated when it has more than this probability.
_LIKELY = 0.5


def in_words(fitted: Fitted) -> list[str]:
    """One sentence for each finding. The plain model has none."""
    found = []
    if fitted.transform == "log":
        subject = "The outputs are" if len(fitted.runs.outputs) > 1 else "The output is"
        found.append(f"{subject} modelled on a log scale.")
    for emulator in fitted.emulators:
        for t, stage in enumerate(emulator.stages):
            label = fitted.label(emulator, stage)
            found += [f"{label} {words}." for words in _findings(stage, is_lowest=t == 0)]
    return found


def _findings(stage: Stage, is_lowest: bool) -> Iterator[str]:
    extensions, weights = stage.model.extensions, weights_of(stage)
    pairs = list(zip(extensions, weights[len(weights) - len(extensions) :], strict=True))
    for kind in dict.fromkeys(extension.kind for extension in extensions):
        if sum(weight for extension, weight in pairs if extension.kind == kind) <= _LIKELY:
            continue
        subject = "is" if is_lowest else "differs from the level below by something that is"
        if kind == POLYNOMIAL:
            yield f"{subject} mostly a linear or quadratic function of the inputs"
        elif kind == WARP:
            yield f"{subject} quicker to change {_ends(stage)}"
        elif kind == VARYING_SCALE:
            yield "follows the level below with a factor that varies across the inputs"
        elif kind == LINK:
            yield "is a nonlinear function of the level below"


def _ends(stage: Stage) -> str:
    warp = stage.variables()[WARP].mean(axis=(0, 1))
    names = stage.model.inputs.names
    ends = [f"{'high' if warp[i] > 0 else 'low'} {names[i]}" for i in np.flatnonzero(warp)]
    return f"at {', '.join(ends)}"
