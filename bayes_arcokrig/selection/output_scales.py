"""Each output's scale: that with most evidence, unless it predicts worse in the user's units.

The evidence alone would not do. Its Jacobian rewards a scale that tells tiny values apart, so it
takes the logarithm of anything with a floor or a tail, however wild that makes the large values.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from math import isfinite

import numpy as np

from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.scale import Scale
from bayes_arcokrig.runs.transforms import named_scale, relative_noise
from bayes_arcokrig.sampling.jobs import Plan
from bayes_arcokrig.selection.marks import Marks

# A scale must beat none by so many nats. Where it helps much, it wins by far more. Those that rest
# on a guess at their ends must win by more.
_MARGINS = {"none": 0.0, "log": 2.0, "shifted_log": 4.0, "logit": 4.0}
# It is out if its interval score is so many times that of another that has the evidence too.
# A shifted log gets its evidence from a floor, whatever its worth, so it has no such slack.
_SLACK = {"none": 1.5, "log": 1.5, "shifted_log": 1.0, "logit": 1.5}
# Or if its intervals over the box are so many times as long as another's, and as the outputs' sd.
_WILDER = 10
# Among many outputs, which mostly lie along a curve, the commonest scale gains so many nats.
_IN_COMPANY = 5.0
# A stated noise that is this share of the distance from a scale's end is still Gaussian on it.
_SLIGHT = 0.1
# This share of a level's runs may have more, and then count for little.
_FEW_NOISIER = 0.1

Offer = dict[str, dict[str, Scale]]  # by the name of a scale, and then by output
Judge = Callable[[Mapping[str, Scale]], Plan[Marks]]  # with some outputs on these scales


def on_offer(
    runs: Runs, given: Mapping[str, Scale], undecided: Sequence[str], noisy: bool
) -> Offer:
    """The curved scales that the runs of some outputs allow, with the limits that were `given`."""
    offer: Offer = {}
    for output in undecided:
        j, limits = runs.outputs.index(output), given[output].limits
        y, (low, high) = runs.values_of(j), limits
        for name in ("log", "shifted_log", "logit") if np.ptp(y) else ():
            scale = named_scale(name, y, limits)
            is_natural = {
                "log": True,
                "shifted_log": isfinite(low) or isfinite(high) or y.min() >= 0,
                # With no limits, a fraction or a percentage shows by passing the middle.
                "logit": isfinite(high - low) or y.max() > scale.ceiling / 2,
            }
            if not is_natural[name] or scale.room(y).min() <= 0 or not scale.resolves(y):
                continue
            # Noisy runs on a floor, such as counts of zero, would put the median far from the mean.
            if noisy and (name == "shifted_log" or low in y or high in y):
                continue
            noise = [relative_noise(level, j, scale) for level in runs.levels]
            if all((each > _SLIGHT).mean() <= _FEW_NOISIER for each in noise):
                offer.setdefault(name, {})[output] = scale
    return offer


def best_scales(outputs: Sequence[str], offer: Offer, judge: Judge) -> Plan[dict[str, Scale]]:
    """Those that beat none, among `outputs` that are judged together."""
    offer = {"none": {}} | {name: own for name, own in offer.items() if own.keys() & set(outputs)}
    first = [name for name in offer if name != "shifted_log"]
    found = yield [judge(offer[name]) for name in first]
    marks = dict(zip(first, found, strict=True))
    if not np.isfinite(marks["none"].log_evidence).all():  # there is nothing to compare with
        return {}

    def picks(favourite: str = "") -> list[str]:
        return [
            _pick({k: v for k, v in marks.items() if k == "none" or y in offer[k]}, j, favourite)
            for j, y in enumerate(outputs)
        ]

    # A shifted log lies between none and a log, and seldom beats both. It is tried where a log does
    # not exist, or has the evidence and fails in the user's units.
    for j, (output, pick) in enumerate(zip(outputs, picks(), strict=True)):
        if output in offer.get("shifted_log", ()) and pick == "none":
            lacks_log = output not in offer.get("log", ())
            if lacks_log or _lead(marks, "log", j) > 0:
                marks["shifted_log"] = yield from judge(offer["shifted_log"])
                break
    chosen = picks()
    if len(outputs) > 1:
        chosen = picks(Counter(chosen).most_common(1)[0][0])
    return {y: offer[name][y] for y, name in zip(outputs, chosen, strict=True) if name != "none"}


def _lead(marks: Mapping[str, Marks], name: str, j: int) -> float:
    return float(marks[name].log_evidence[j] - marks["none"].log_evidence[j] - _MARGINS[name])


def _pick(marks: Mapping[str, Marks], j: int, favourite: str) -> str:
    leads = {name: _lead(marks, name, j) + _IN_COMPANY * (name == favourite) for name in marks}
    able = {name: marks[name] for name in marks if leads[name] >= leads["none"]}
    reach = max(min(each.reach[j] for each in able.values()), 1)
    able = {name: each for name, each in able.items() if each.reach[j] <= _WILDER * reach}
    score = min(each.score[j] for each in able.values())
    return max(
        (name for name in able if able[name].score[j] <= _SLACK[name] * score),
        key=leads.__getitem__,
    )
