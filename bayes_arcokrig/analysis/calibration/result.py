"""What `Fit.calibrate` returns, and the way to it."""

from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_arcokrig import diagnostics
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.picks import as_seed
from bayes_arcokrig._support.progress import sampling_bar
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.analysis.calibration import findings, for_arviz
from bayes_arcokrig.analysis.calibration.code import PROBES, GaussianEmulator
from bayes_arcokrig.analysis.calibration.density import CalibrationDensity
from bayes_arcokrig.analysis.calibration.departures import Discrepancy, NoiseModel
from bayes_arcokrig.analysis.calibration.inference import CalibrationPosterior
from bayes_arcokrig.analysis.calibration.measurements import Measurements
from bayes_arcokrig.analysis.calibration.sampling import sample_posterior
from bayes_arcokrig.analysis.calibration.unknowns import Unknowns
from bayes_arcokrig.errors import recording, warn
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.predictive.estimate import Estimate
from bayes_arcokrig.predictive.prediction import Prediction
from bayes_arcokrig.runs.outside import warn_if_outside
from bayes_arcokrig.sampling.run import Settings


class Calibration:
    """The posterior of a code's unknown inputs, from `Fit.calibrate`.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> [runs] = bac.nested_design({"t": (0, 2), "rate": (0.5, 3)}, [20], seed=0)
    >>> fit = bac.fit([(runs, np.exp(-runs["rate"] * runs["t"]))], seed=0)
    >>> t = np.linspace(0, 2, 9)
    >>> result = fit.calibrate(np.exp(-1.5 * t), 0.01, priors={"rate": (0.5, 3)}, x=t, seed=0)
    >>> result.converged, round(float(result.draws["rate"].mean()), 1)
    (True, 1.5)
    >>> result.predict([0.6]).mean.round(1)
    array([0.4])
    """

    def __init__(self, inference: CalibrationPosterior) -> None:
        self._inference = inference

    @property
    def draws(self) -> xr.Dataset:
        """A variable for each unknown input, by chain and draw."""
        return for_arviz.of_unknowns(self._inference, self._inference.values, as_labels=True)

    @property
    def converged(self) -> bool:
        """Whether the chains passed the diagnostics that a fit's must."""
        return self._inference.verdict.converged

    @property
    def seed(self) -> int:
        """The seed that reproduces this result."""
        return self._inference.seed

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """A row for each unknown, then for the discrepancy and the noise.

        Those two are root mean squares over the measurements. A label's row is its probability.
        The columns are the `mean`, `sd`, and the interval from `lower` to `upper`; the mean of the
        other model, without the discrepancy or with it, and its `shift` from this one in sd; and a
        `note` on unknowns that are hardly informed, have several modes, or lie against their
        prior's edge or beyond the runs.
        """
        return findings.summary(self._inference, prob)

    def predict(self, x: Any = None, *, discrepancy: bool = True) -> Prediction:
        """Reality at the controlled inputs `x`, without the noise of a measurement.

        With ``discrepancy=False`` it is the code alone, over the posterior of the unknowns.
        """
        runs, points = self._inference.fitted.runs, self._inference.density.unknowns.points(x)
        warn_if_outside(runs, runs.index(-1), points)
        index = x.index if isinstance(x, pd.DataFrame) and len(x) == len(points) else None
        return self._inference.predict(points, of_reality=bool(discrepancy), index=index)

    def to_arviz(self) -> Any:
        """The result as ``InferenceData`` for ArviZ 0.23, or a ``DataTree`` for 1.x.

        The `posterior` and `prior` have the unknowns, with labels by their codes, `noise_sd`, and
        the `discrepancy_sd` of the smooth part. `log_likelihood` and `posterior_predictive` are of
        each measurement, given the others, which is what ``az.loo`` needs of measurements that vary
        together. ArviZ allows no slash in a name, so one becomes the division slash, U+2215.
        """
        return diagnostics.to_arviz(for_arviz.groups(self._inference))

    def __repr__(self) -> str:
        found, verdict = self._inference, self._inference.verdict
        density, notes = found.density, findings.unknowns_notes(found)
        lines = [
            f"Calibration to {len(density.measured.y)} measurement(s), "
            f"{'with' if density.discrepancy else 'without'} a discrepancy: "
            f"{'converged' if self.converged else 'NOT CONVERGED'}, R-hat {verdict.r_hat:.3f}, "
            f"ESS {verdict.ess:.0f}"
        ]
        for name, text in in_words(found).items():
            lines.append(f"  {name}: {'; '.join([text, *notes[name]])}")
        return "\n".join(lines)


def in_words(found: CalibrationPosterior, prob: float = 0.95) -> dict[str, str]:
    """Each unknown's posterior, as a person would write it."""
    unknowns = found.density.unknowns
    labels = unknowns.runs.inputs.labels

    def text(i: int, draws: Array) -> str:
        if i not in labels:
            return str(Estimate(np.median(draws), draws).in_words(prob)[()])
        shares = np.bincount(draws.astype(np.intp)) / len(draws)
        order = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares >= 0.005)]
        return ", ".join(f"{labels[i][k]} ({shares[k]:.0%})" for k in order)

    texts = map(text, unknowns.columns.tolist(), found.values.T)
    return dict(zip(unknowns.names, texts, strict=True))


def calibrate(
    fitted: FitState,
    measurements: tuple[Any, Any, Any],
    priors: Any,
    discrepancy: Any,
    settings: Settings,
    seed: Any,
    executor: Executor | None,
    progress: bool | None,
) -> Calibration:
    """As `Fit.calibrate`. The `measurements` are its y, sd and x."""
    seed, notes = as_seed(seed), list[str]()
    with recording(notes):
        unknowns = Unknowns.read(fitted.runs, priors)
        measured = Measurements.read(unknowns, *measurements)
    typical = bool(discrepancy) if isinstance(discrepancy, np.bool_) else discrepancy
    gap = None if typical is False else Discrepancy.of(fitted, unknowns, measured, typical)
    first, second = np.random.SeedSequence(seed).spawn(2)
    rng = np.random.default_rng(first)
    with one_thread(), sampling_bar(progress) as report:
        x = unknowns.placed(rng.standard_normal((PROBES, len(unknowns.columns))), measured.points)
        code = GaussianEmulator.of(fitted, np.unique(measured.output), x, rng)
        exact = CalibrationDensity(
            unknowns, measured, NoiseModel.of(fitted, unknowns, measured), gap, code
        )
        own = sample_posterior(exact, settings, second, executor, report)
        found = CalibrationPosterior(
            own.density, own.chains, own.shortfall, fitted, exact, settings, seed, notes
        )
        cautions = list(findings.cautions(found))
    for message, category in cautions:
        notes.append(message)
        warn(message, category)
    return Calibration(found)


def inference_of(result: Calibration) -> CalibrationPosterior:
    """The way in for the package's own plots, reports and commands."""
    if not isinstance(result, Calibration):
        raise TypeError(f"result must come from fit.calibrate(), not be a {type(result).__name__}.")
    return result._inference
