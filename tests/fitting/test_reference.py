"""Against the answers in tests/reference, from 50-digit formulas and from a grid over φ."""

import numpy as np
import pytest

import bayes_arcokrig as bac
from bayes_arcokrig.predictive.jump_smoothing import JumpSmoother
from bayes_arcokrig.sampling.convergence import mean_ess
from tests.conftest import reference

CLOSED, FULL = reference("closed_form"), reference("full_bayes")


def options(row):
    return {key: row[key] for key in ("kernel", "trend", "scale", "prior") if key in row}


def label(row):
    return "-".join(options(row).values())


@pytest.mark.parametrize("row", CLOSED["log_density_difference"], ids=label)
def test_log_density(row):
    model = bac.Cokriging(CLOSED["levels"], nugget=False, **options(row))
    for t, expected in enumerate(row["value"]):
        a, b = model.posterior(t).log_prob_phi([CLOSED["phi_a"][t], CLOSED["phi_b"][t]])
        assert a - b == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("row", CLOSED["prediction_at_phi_a"], ids=label)
def test_prediction_and_point_estimates(row):
    fit = bac.Cokriging(CLOSED["levels"], **options(row)).condition(CLOSED["phi_a"])
    for t, (_, y) in enumerate(CLOSED["levels"]):
        prediction, draw = fit.predict(CLOSED["x_new"], t), fit.draws.isel(chain=0, draw=0, level=t)
        np.testing.assert_allclose(prediction.mean, row["mean"][t], rtol=1e-6)
        np.testing.assert_allclose(prediction.var, row["var"][t], rtol=1e-6)
        b = np.r_[draw.beta, draw.gamma] if t else draw.beta
        np.testing.assert_allclose(b, row["coefficients"][t], rtol=1e-6)
        np.testing.assert_allclose(draw.sigma2, row["S2"][t] / (len(y) - len(b) + 2), rtol=1e-6)
        np.testing.assert_allclose(draw.phi, CLOSED["phi_a"][t], rtol=1e-12)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=[pytest.mark.statistical] if case["options"] else [])
        for case in FULL["cases"]
    ],
    ids=lambda case: label(case["options"]) or "plain",
)
def test_full_bayes_within_monte_carlo_error(case, monkeypatch):
    """The mean of each figure over independent fits lies within 4 of its standard errors."""
    chosen = case["options"] or {"kernel": bac.Candidates("matern52", "gaussian")}
    # A rare draw raises a fit's predictive sd a lot, so fewer fits often understate its spread.
    fits = [bac.fit(FULL["levels"], seed=seed, **chosen) for seed in range(64)]
    assert all(fit.converged for fit in fits)
    # The reference is the posterior's own mean, which jumps at the runs. Joins move it very little.
    joined = fits[0].predict(FULL["x_new"]).mean
    monkeypatch.setattr(JumpSmoother, "shift", lambda *arguments: 0.0)
    moved = np.abs(joined - fits[0].predict(FULL["x_new"]).mean)
    np.testing.assert_array_less(moved, 0.02 * np.array(case["std"]))
    found = {key: [] for key in case if key != "options"}
    for fit in fits:
        prediction, log_phi = fit.predict(FULL["x_new"]), np.log(fit.draws.phi.values[..., 0])
        figures = {
            "log_phi_mean": log_phi.mean(axis=(0, 1)),
            "log_phi_sd": log_phi.std(axis=(0, 1)),
            "mean": prediction.mean,
            "std": prediction.std,
            "lower95": prediction.interval()[0],
            "upper95": prediction.interval()[1],
            "weights": [list(weights.values()) for weights in fit.weights],
        }
        for key in found:
            found[key].append(figures[key])
    for key, values in found.items():
        expected = [list(w.values()) for w in case[key]] if key == "weights" else case[key]
        error = np.std(values, axis=0, ddof=1) / np.sqrt(len(fits))
        if key.endswith("95"):
            # Every fit shares the quantile paths, whose error is under 2% of the sd.
            error = np.hypot(error, 0.005 * np.array(case["std"]))
        rounding = 5e-5
        np.testing.assert_array_less(
            np.abs(np.mean(values, axis=0) - expected), 4 * error + rounding, err_msg=key
        )


def test_one_fit_knows_its_own_error():
    case, fit = FULL["cases"][2], bac.fit(FULL["levels"], seed=100)
    log_phi = np.log(fit.draws.phi.values[..., 0])
    error = log_phi.std(axis=(0, 1)) / np.sqrt(mean_ess(log_phi))
    np.testing.assert_array_less(
        np.abs(log_phi.mean(axis=(0, 1)) - case["log_phi_mean"]), 4 * error
    )
    for t, weights in enumerate(case["weights"]):
        table = fit.summary().loc[t]
        odds = table.log_evidence["matern52"] - table.log_evidence["gaussian"]
        error = np.hypot(*table.log_evidence_se[["matern52", "gaussian"]])
        assert abs(odds - np.log(weights["matern52"] / weights["gaussian"])) < 4 * error
