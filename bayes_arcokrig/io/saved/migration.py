"""Files of versions 1 to 3, as version 4 has them. Nothing else knows what they lacked.

Those files left some choices to be made again on opening. The figures here are the ones that their
releases used, so they must never change. Version 2 had one `transform` for all outputs,
`extensions` and `on_partners` at the top of its description, and `estimates_g_t` as rows. Version 3
marked void runs in `void_t`, and said in `believed` whether a nugget was roughness. Three keys said
by which rules runs were matched and weighted: `merge_rounded`, `minds_decades` and `weighs_noise`.
"""

import json
from collections.abc import Mapping
from dataclasses import replace
from math import isqrt
from typing import Any

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.picks import evenly
from bayes_arcokrig.default.input_scales import lacking_inputs
from bayes_arcokrig.io.saved import choices, given_runs
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.posterior.options import PLAIN, Options
from bayes_arcokrig.runs.level import GivenRuns
from bayes_arcokrig.runs.noise_weights import spread_weights
from bayes_arcokrig.runs.preparation import (
    active_inputs,
    with_partners_matched,
    with_repeats_matched,
)
from bayes_arcokrig.sampling.run import Chains


def upgraded(
    version: int, about: Mapping[str, Any], arrays: dict[str, Array], options: Options
) -> tuple[Mapping[str, Any], dict[str, Array], Options]:
    """A file's description, variables and options."""
    if version > 3:
        return about, arrays, options
    if version < 3:
        options, about = _options(options, about), _as_version_3(about, arrays)
    arrays = {**arrays, **_weights(about, arrays)}
    arrays |= _matches(about, arrays)
    # Either all outputs shared their ranges or none did.
    outputs = about["outputs"]
    groups = [outputs] if len(about["choices"]) == 1 else [[name] for name in outputs]
    lacks = lacking_inputs(given_runs.restored(about, arrays)) if options.is_extended else {}
    otherwise = "excess_noise" if about["weighs_noise"] else "noise"
    levels = [
        [own | {"nugget": "roughness" if own["believed"] else otherwise} for own in group]
        for group in about["choices"]
    ]
    about = {**about, "groups": groups, "lacks": [*lacks.items()], "choices": levels}
    return about, arrays, options


def _as_version_3(about: Mapping[str, Any], arrays: Mapping[str, Array]) -> dict[str, Any]:
    """What a file has no word for, its fit did not have."""
    groups, levels = arrays["width"].shape
    extensions = about.get("extensions", [[[]] * levels] * groups)

    def of_level(g: int, t: int) -> dict[str, Any]:
        coupling = "emulated" if about["models"][g][t]["latent"] else "observed"
        return {
            "coupling": "noisy" if [g, t] in about.get("on_partners", []) else coupling,
            "solver": {"name": "blocks" if f"blocks_{g}_{t}" in arrays else "exact"},
            "extensions": extensions[g][t],
            "believed": False,
            "allowance": [],
        }

    scale = {"floor": 0.0} if about.get("transform") == "log" else {}
    return {
        **dict.fromkeys(["merge_rounded", "minds_decades", "weighs_noise"], False),
        **{"failed": "refuse", "labels": [], "sources": [None] * levels, "moves": None},
        **{"scales": dict.fromkeys(about["outputs"], scale), "log_inputs": [], "curve": None},
        "choices": [[of_level(g, t) for t in range(levels)] for g in range(groups)],
        **about,
    }


def _options(given: Options, about: Mapping[str, Any]) -> Options:
    if "extensions" not in about:  # version 1 had the plain model, solved exactly
        return replace(given, kernel=given.kernel if given.named else PLAIN, solver="exact")
    # In version 2, the default prior named a model when it was given as an object.
    was_named = given.is_extended and "a0" in json.dumps(about["options"]["prior"])
    return replace(given, extensions=False) if was_named else given


def _weights(about: Mapping[str, Any], arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Version 3 weighted runs on their outputs' scales. Earlier ones did not weight them."""
    found = {}
    for t, source in enumerate(given_runs.sources_of(about, arrays)):
        if source.sd is None or not about["weighs_noise"]:
            continue
        found[f"weights_{t}"] = weights = np.ones_like(source.y) - arrays.get(f"void_{t}", 0)
        for j, output in enumerate(about["outputs"]):
            scale = choices.restored_scale(about["scales"][output])
            rows = (weights[:, j] > 0) & ~source.failed[:, j]
            y, sd = source.y[rows, j], source.sd[rows, j]
            weights[rows, j] = spread_weights(scale.forward(y), sd * scale.stretch(y))
    return found


def _matches(about: Mapping[str, Any], arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Repeats were matched in all outputs at once, with a failed one at its mean. After the
    partners, they were matched again for each output that was fitted on runs of its own."""
    sources, found = given_runs.sources_of(about, arrays), {}
    active = active_inputs(sources)
    for t, source in enumerate(sources if about["merge_rounded"] else ()):
        y, is_finished = source.informative_y, ~source.failed.all(axis=1, keepdims=True)
        y = np.where(np.isnan(y) & is_finished, np.nanmean(y, axis=0), y)
        filled = with_repeats_matched(GivenRuns(t, source.x, y), active)
        matched_y = np.where(np.isnan(source.informative_y), np.nan, np.array(filled.matched_y))
        sources[t] = replace(source, matched_x=filled.matched_x, matched_y=matched_y)
    # Only a positive input gets the care for its low end that early releases did not take.
    is_positive = np.vstack([each.x for each in sources]).max(axis=0) > 0
    sign = np.where(is_positive & (not about["minds_decades"]), -1, 1)
    mirrored = [replace(each, matched_x=sign * each.held_x) for each in sources]
    for t, source in enumerate(with_partners_matched(mirrored)):
        found[f"matched_x_{t}"] = x = sign * source.held_x
        y = source.informative_y
        if source.matched_y is None:
            continue
        found[f"matched_y_{t}"] = source.matched_y
        if y.shape[1] > 1 and (source.sd is not None or np.isnan(y[source.finished]).any()):
            alone = [with_repeats_matched(GivenRuns(t, x, v[:, None]), active) for v in y.T]
            found[f"matched_y_{t}"] = np.hstack([np.array(each.matched_y) for each in alone])
            found[f"matched_x_by_output_{t}"] = np.dstack([each.held_x for each in alone])
    return found


def variables(arrays: Mapping[str, Array], g: int, t: int, model: LevelModel) -> dict[str, Array]:
    """The variables of one level that version 4 has in another form, or that the file lacks."""
    found = {}
    if "converged" in arrays and "acceptance" not in arrays:
        found["acceptance"] = np.full(arrays["log_evidence"].shape, np.nan)
    if (rows := arrays.get(f"estimates_{g}_{t}")) is not None:
        p, q = model.regression.centre.shape
        scale2, coefficients, root = np.split(rows, [p, p + p * q], axis=2)
        f = isqrt(root.shape[2] // p)
        found[f"scale2_{g}_{t}"] = scale2
        found[f"coefficients_{g}_{t}"] = coefficients.reshape(*rows.shape[:2], p, q)
        found[f"root_{g}_{t}"] = root.reshape(*rows.shape[:2], p, f, f)
    return found


def with_kept_draws(chains: Chains, model: LevelModel) -> Chains:
    """Version 1 picked the draws that predictions use by θ alone."""
    if chains.kept is not None:
        return chains
    n, work = model.runs, model.design.inputs + 3 + len(model.powers) ** 0.75
    most = min(max(180_000 / (n * work), 32), 1e9 / (8 * n**2), 2048, chains.candidate.size)
    return replace(chains, kept=_halved(*chains.flat, 2 ** int(np.log2(most))))


def _halved(candidate: Index, theta: Array, count: int) -> Index:
    """Halve the draws again and again. Of each pair of neighbours, the one stays that better
    cancels the imbalance of the moments."""
    order = np.lexsort([theta.sum(axis=1), candidate])
    kept = order[evenly(2 ** int(np.log2(len(theta))), len(order))]
    features = np.zeros((len(theta), 2 * theta.shape[1]))
    for k in np.unique(candidate):
        own = theta[candidate == k]
        both = np.hstack([own, np.exp(np.minimum(own - own.mean(axis=0), 3))])
        features[candidate == k] = (both - both.mean(axis=0)) / (both.std(axis=0) + 1e-9)
    imbalance = np.zeros((candidate.max() + 1, features.shape[1]))
    while len(kept) > count:
        pairs, kept = kept.reshape(-1, 2), kept[::2].copy()
        for j, (first, second) in enumerate(pairs):
            gap, so_far = features[first] - features[second], imbalance[candidate[first]]
            if gap @ so_far > 0:
                kept[j], gap = second, -gap
            so_far += gap
        imbalance /= 2  # each draw that stays now counts double
    return kept
