"""A calibration's summary, and what a user should be told of it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from bayes_arcokrig._support.advice import either, listed, name_rows
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.shares import LEFT_OUT, MAJORITY, NOTABLE
from bayes_arcokrig.analysis.calibration.inference import CalibrationPosterior
from bayes_arcokrig.analysis.calibration.sampling import CalibrationDraws
from bayes_arcokrig.analysis.inputs.joint import span_in_words
from bayes_arcokrig.errors import ConvergenceWarning, ModelWarning, warn
from bayes_arcokrig.predictive.prediction import interval_ends
from bayes_arcokrig.runs.levels import MANY_OUTPUTS
from bayes_arcokrig.sampling.run import not_converged

HARDLY_INFORMED, SEVERAL_MODES = "hardly informed", "several modes"
_BINS = 20  # of a histogram of an unknown's prior probability
_FILLED = 0.75  # an unknown is hardly informed if its posterior fills this share of them
_VALLEY = 0.15  # modes are apart if the density between them falls to this share of the lower one
_CLEAR_SD = 4  # a posterior this far from an end, in its own sd, is not against it
_DECISIVE = np.log(30)  # a Bayes factor
_UNDERSTATED = 3  # a discrepancy over its stated size, which has a prior chance of about 1%
_NOISIER = 1.5  # a noise over its stated size


def summary(found: CalibrationPosterior, prob: float) -> pd.DataFrame:
    density, rival = found.density, found.rival
    own, other = _quantities(found), _quantities(rival)
    if not rival.verdict.converged:
        warn(
            f"The model {'without' if density.discrepancy else 'with'} a discrepancy did not "
            "converge, so the summary's means under it and its shifts are rough.",
            ConvergenceWarning,
        )
    notes, rows = unknowns_notes(found), {}
    label = f"mean_{'without' if density.discrepancy else 'with'}_discrepancy"
    for name, draws in own.items():
        lower, upper = np.quantile(draws, interval_ends(prob))
        sd, other_sd = ((v - v[0]).std() for v in (draws, other[name]))  # a constant's is just 0
        row = {"mean": draws.mean(), "sd": sd, "lower": lower, "upper": upper}
        spread = sd or other_sd or np.inf
        rows[name] = row | {
            label: other[name].mean(),
            "shift": (other[name].mean() - row["mean"]) / spread,
            "note": "; ".join(notes.get(name, ())),
        }
    table = pd.DataFrame.from_dict(rows, orient="index")
    return table.set_axis(pd.Index(list(rows), dtype=object, name="quantity"))


def _quantities(sample: CalibrationDraws) -> dict[str, Array]:
    """Draws of each row of the summary. A label's row is whether the input has it."""
    density, found = sample.density, {}
    unknowns, measured = density.unknowns, density.measured
    inputs, outputs = unknowns.runs.inputs, unknowns.runs.outputs
    for i, own in zip(unknowns.columns.tolist(), sample.values.T, strict=True):
        if i not in inputs.labels:
            found[inputs.names[i]] = own
        for code, label in enumerate(inputs.labels.get(i, ())):
            found[f"{inputs.names[i]}={label}"] = (own == code).astype(float)
    noise, of_cells = density.noise.sd(density.split(sample.scores)[1]), measured.cells.output
    for kind, by_cell in [("discrepancy", sample.discrepancies), ("noise", noise)]:
        groups = {f"{kind} of {outputs[j]}": of_cells == j for j in np.unique(of_cells)}
        if len(outputs) == 1 or len(groups) > MANY_OUTPUTS:
            groups = {kind: np.ones(len(of_cells), dtype=bool)}
        for name, own in groups.items():
            key = name if name not in inputs.names else f"{name} (size)"
            found[key] = np.sqrt((by_cell[:, own] ** 2).mean(axis=1))
    return found


def unknowns_notes(found: CalibrationPosterior) -> dict[str, list[str]]:
    unknowns, notes = found.density.unknowns, {}
    beyond, edges = unknowns.share_beyond(found.scores), _at_the_edges(found)
    for k, name in enumerate(unknowns.names):
        shares = special.ndtr(found.scores[:, k])
        filled = np.exp(special.entr(np.histogram(shares, _BINS, (0, 1))[0] / len(shares)).sum())
        remarks = {
            HARDLY_INFORMED: filled > _FILLED * _BINS,
            SEVERAL_MODES: _has_several_modes(shares),
            "against the lower edge of its prior": edges[0, k] > NOTABLE,
            "against the upper edge of its prior": edges[1, k] > NOTABLE,
            "beyond the runs": beyond[k] > NOTABLE,
        }
        notes[name] = [text for text, holds in remarks.items() if holds]
    return notes


def _at_the_edges(found: CalibrationPosterior) -> Array:
    """Each unknown's posterior probability beyond the two ends of its prior's usual interval.
    Labels have no ends."""
    shares = special.ndtr(found.density.split(found.scores)[0])
    room = np.array([shares, 1 - shares])
    is_clear = room.mean(axis=1) > _CLEAR_SD * shares.std(axis=0)
    return (room < LEFT_OUT / 2).mean(axis=1) * found.density.unknowns.is_continuous * ~is_clear


def _has_several_modes(shares: Array) -> bool:
    counts = np.histogram(shares, _BINS, tuple(np.quantile(shares, [0.005, 0.995])))[0]
    left, right = np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1]
    before = counts.cumsum() / counts.sum()
    has_two_sides = np.minimum(before, 1 - before) > LEFT_OUT
    return bool((has_two_sides & (counts < _VALLEY * np.minimum(left, right))).any())


def cautions(found: CalibrationPosterior) -> Iterator[tuple[str, type[Warning]]]:
    if not found.verdict.converged:
        yield (
            not_converged("The calibration", [found.verdict], found.settings)
            + either(f"Raise max_evaluations above {found.settings.max_evaluations}, or fix", "Fix")
            + " some unknowns: those that trade off against each other are the hardest.",
            ConvergenceWarning,
        )
    for check in (_of_the_match, _of_the_noise, _of_the_unknowns):
        yield from ((message, ModelWarning) for message in check(found))


def cannot_match(found: CalibrationPosterior) -> bool:
    """Whether a discrepancy that was left out is needed. The noise takes up any misfit, but a
    smooth one still favours the model that has a discrepancy."""
    if found.density.discrepancy:
        return False
    return found.rival.log_evidence - found.log_evidence > _DECISIVE


def _of_the_match(found: CalibrationPosterior) -> Iterator[str]:
    density, measured = found.density, found.density.measured
    if density.discrepancy:
        runs, outputs = found.fitted.runs, measured.cells.output
        sizes = np.abs(found.discrepancies.mean(axis=0)) - 2 * found.discrepancies.std(axis=0)
        spreads = {j: np.std(runs.values_of(j)) for j in np.unique(outputs).tolist()}
        typical = np.median(list(spreads.values()))
        large = [
            repr(runs.outputs[j])
            for j, spread in spreads.items()
            if np.median(sizes[outputs == j]) > (spread or typical)
        ]
        if large:
            yield (
                f"The measurements of {listed(large)} differ from the code by more than the code "
                "itself varies over the runs, at the best values of the unknowns that were found. "
                "Check their units, and that the priors allow the truth."
            )
        excess = np.median(density.discrepancy.over_stated(density.split(found.scores)[2]))
        if excess > _UNDERSTATED:
            yield (
                f"The measurements call for a discrepancy {excess:.2g} times the size that you "
                "stated, and the result allows for that. The code may be worse than you thought, "
                "or an unknown may lie beyond its prior."
            )
    if cannot_match(found):
        yield (
            "The code cannot match the measurements to within their noise, whatever the unknowns, "
            "so these intervals are likely to be wrong. Allow a discrepancy: leave out "
            f"{either('discrepancy=False', '--no-discrepancy')}."
        )


def _of_the_noise(found: CalibrationPosterior) -> Iterator[str]:
    measured = found.density.measured
    scatter, dof = measured.scatter * measured.is_stated, (measured.counts - 1) * measured.is_stated
    factors = np.sqrt(np.median(found.density.noise_variances(found.thinned), axis=0))
    factor = factors[measured.is_stated].max(initial=1)
    advice = (
        f"The result allows for that, but check {either('sd', '--noise')} and look for outliers."
    )
    if factor <= _NOISIER:
        return
    if scatter.sum() > _NOISIER**2 * dof.sum() > 0:
        misses = measured.weights * (measured.y - measured.means[measured.cell]) ** 2
        misses *= measured.cell == (scatter - dof).argmax()
        worst = measured.row[misses > misses.max() / 2].tolist()
        yield (
            f"Repeats differ {np.sqrt(scatter.sum() / dof.sum()):.2g} times as much "
            f"as their stated noise allows, most in {name_rows(worst)}. {advice}"
        )
    elif not cannot_match(found):
        yield (
            f"The measurements scatter {factor:.2g} times as much as their stated noise allows. "
            + advice
        )


def _of_the_unknowns(found: CalibrationPosterior) -> Iterator[str]:
    unknowns = found.density.unknowns
    pinned, beyond = _at_the_edges(found).max(axis=0), unknowns.share_beyond(found.scores)
    # A misfit raises the noise, which spreads the posterior away from the edge that caused it.
    limit = NOTABLE if cannot_match(found) else MAJORITY
    for k, (i, name) in enumerate(zip(unknowns.columns.tolist(), unknowns.names, strict=True)):
        if pinned[k] > limit:
            yield (
                f"The measurements press {name!r} against the edge of its prior, so its true value "
                "may lie beyond that. Widen the prior, with runs that cover it."
            )
        if beyond[k] > NOTABLE:
            yield (
                f"{beyond[k]:.0%} of the posterior of {name!r} lies beyond the runs: "
                f"{span_in_words(unknowns.runs, i)}. It rests on extrapolation, so add runs there."
            )
