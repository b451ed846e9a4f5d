"""Which scales an output's runs allow, and which of them the judge picks."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import isfinite

import numpy as np

from bayes_arcokrig.default.judge import CLEAR_NATS, MOST_WORSE, ModelScores, judge
from bayes_arcokrig.default.level_scales import mixed_scales
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.scale import Scale
from bayes_arcokrig.runs.transforms import named_scale
from bayes_arcokrig.sampling.jobs import Plan

_BOUNDED = "logit", "probit"
_CURVED = "log", "shifted_log", *_BOUNDED
_NAMES = "none", *_CURVED, "mixed"  # from the simplest; the last differs between the levels
# A ceiling that nobody stated must clearly beat every scale with one that is higher by this share
# of its span. Runs that level off below a true one make it win by 20 nats or more.
_HIGHER = 0.1
# Noisy runs cannot be fitted exactly, so their evidence is seldom misled, while a few large ones
# decide their errors in the user's units. A scale is then refused only if it is wild.
_MOST_WORSE_IF_NOISY = 100.0

Offer = dict[str, dict[str, Scale]]  # by the name of a scale, and then by output
Measure = Callable[[Mapping[str, Scale]], Plan[ModelScores]]  # with some outputs on these scales


def on_offer(
    runs: Runs, given: Mapping[str, Scale], together: Sequence[Sequence[str]], noisy: bool
) -> Offer:
    """The curved scales that the runs allow, with the limits that were `given`. Outputs that are
    `together` are offered a kind of scale only if all that vary can take it."""
    offer: Offer = {name: {} for name in _NAMES}
    places = {output: j for j, output in enumerate(runs.outputs)}
    for outputs in together:
        values = {y: v for y in outputs if np.ptp(v := runs.values_of(places[y]))}
        peak = max((v.max() for v in values.values()), default=0.0)
        for name in _CURVED:
            own = {y: named_scale(name, v, given[y].limits, peak) for y, v in values.items()}
            if all(_allows(runs, places[y], name, own[y], peak, noisy) for y in own):
                offer[name] |= own
    return offer | {"mixed": mixed_scales(runs, given, together)}


def _allows(runs: Runs, j: int, name: str, scale: Scale, peak: float, noisy: bool) -> bool:
    y, (low, high) = runs.values_of(j), scale.limits
    if name == "shifted_log" and not (isfinite(low) or isfinite(high) or y.min() >= 0):
        return False
    # With no limits, a fraction or a percentage shows by passing the middle.
    if name in _BOUNDED and not (isfinite(high - low) or peak > scale.ceiling / 2):
        return False
    # A log would get its evidence from the lower tail, and leave the ceiling to be learned.
    if name == "log" and isfinite(high - low) and peak > (low + high) / 2 and low <= 0:
        return False
    if not scale.can_hold(y):
        return False
    # Noisy runs on a floor, such as counts of zero, are far from Gaussian on any curved scale.
    return not (noisy and (name == "shifted_log" or low in y or high in y))


def best_scales(
    runs: Runs,
    outputs: Sequence[str],
    together: Sequence[Sequence[str]],
    offer: Offer,
    measure: Measure,
    noisy: bool,
) -> Plan[dict[str, Scale]]:
    """The curved scales that win, for `outputs` that are measured at once. Those that are
    `together` get one kind of scale. It must beat no scale by clear evidence at each level on
    which it is curved."""
    places, offered = {y: j for j, y in enumerate(outputs)}, set().union(*offer.values())
    units = [own for each in together if (own := [y for y in each if y in places and y in offered])]
    if not units:
        return {}
    first = ["none", *(v for v in ("log", "logit", "mixed") if offer[v].keys() & places.keys())]
    scores = dict(zip(first, (yield [measure(offer[name]) for name in first]), strict=True))
    if not np.isfinite(scores["none"].log_evidence).all():  # there is nothing to compare with
        return {}
    most_worse = _MOST_WORSE_IF_NOISY if noisy else MOST_WORSE
    unproven = set[tuple[str, str]]()  # a scale, and the first output of a unit

    def curved_levels(scale: Scale) -> int:
        return sum(scale.of_level(t).is_curved for t in range(len(runs.levels)))

    def rivals(own: Sequence[str]) -> dict[str, ModelScores]:
        rows = [places[y] for y in own]
        names = [
            v for v in _NAMES if v in scores and own[0] in offer[v] and (v, own[0]) not in unproven
        ]
        return {"none": scores["none"].of(rows)} | {
            v: scores[v].of(rows).less(curved_levels(offer[v][own[0]]) * CLEAR_NATS) for v in names
        }

    def pick(own: Sequence[str]) -> str:
        found = rivals(own)
        return list(found)[judge(list(found.values()), most_worse=most_worse)[0]]

    def leads(own: Sequence[str], name: str) -> bool:
        evidence = {v: each.log_evidence.mean() for v, each in rivals(own).items()}
        return bool(evidence.get(name, -np.inf) > evidence["none"])

    # Each scale costs a screening, so a rare one is tried only where a related one has promise.
    if any(own[0] in offer["probit"] and leads(own, "logit") for own in units):
        scores["probit"] = yield from measure(offer["probit"])
    for name in reversed(_BOUNDED):
        guessed = [v for v in units if pick(v) == name and offer[name][v[0]].limits[1] == np.inf]
        if guessed:
            higher = yield [
                measure({y: _raised(scale) for y, scale in offer[v].items()})
                for v in _BOUNDED
                if v in scores
            ]
            lead = scores[name].log_evidence - np.max([v.log_evidence for v in higher], axis=0)
            doubtful = [
                v[0] for v in guessed if not lead[[places[y] for y in v]].mean() > CLEAR_NATS
            ]
            unproven |= set(product(_BOUNDED, doubtful))

    def nears_zero(y: str) -> bool:
        return bool(runs.values_of(runs.outputs.index(y)).min() < -offer["shifted_log"][y].floor)

    # A shifted log lies between none and a log, and seldom beats both unless the runs come near the
    # floor that a log takes for granted.
    open_ = [
        own
        for own in units
        if own[0] in offer["shifted_log"]
        and (pick(own) == "none" or (pick(own) == "log" and any(map(nears_zero, own))))
    ]
    if any(own[0] not in offer["log"] or leads(own, "log") for own in open_):
        scores["shifted_log"] = yield from measure(offer["shifted_log"])
    picks = zip(units, map(pick, units), strict=True)
    return {y: offer[name][y] for own, name in picks if name != "none" for y in own}


def _raised(scale: Scale) -> Scale:
    return replace(scale, ceiling=scale.ceiling + _HIGHER * (scale.ceiling - scale.floor))
