"""The default model chooses the scales of its outputs and inputs, and keeps them when asked to."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, ndtr
from scipy.stats import qmc

import bayes_arcokrig as bac
from bayes_arcokrig.result import fitted_of

X, TOP = bac.nested_design([(0, 1), (0, 1)], [30, 12], seed=5)
NEW = 0.02 + 0.96 * np.random.default_rng(5).random((200, 2))


def wave(x, t=0):
    return np.sin(3 * x[:, 0] + 2 * x[:, 1]) + x[:, 1] ** 2 - 0.6 + 0.2 * t * np.cos(4 * x[:, 0])


def levels(shape, inputs=lambda x: x):
    return [(inputs(x), shape(wave(x, t))) for t, x in enumerate([X, TOP])]


def mode(pairs, **options):
    return bac.Cokriging(pairs, **options).optimize(seed=0, effort=1)


@pytest.mark.parametrize(
    "shape",
    [lambda u: np.logaddexp(0, 30 * u) / 10, lambda u: np.maximum(3 * u, 1e-6) ** 2],
    ids=["onset", "floor"],
)
def test_a_floor_does_not_make_the_predictions_wild(shape):
    fit, truth = bac.fit(levels(shape), seed=0), shape(wave(NEW, 1))
    prediction = fit.predict(NEW)
    assert bac.score(prediction, truth).rmse < 0.3 * truth.std()
    assert prediction.interval()[1].max() < 3 * truth.max()
    assert fit.sensitivity(seed=0)["total"].min() > 0.2


@pytest.mark.parametrize("whole", [1, 100])
def test_a_fraction_gets_a_logit_and_stays_a_fraction(whole):
    fit = bac.fit(levels(lambda u: whole * expit(5 * u)), seed=0)
    lower, upper = fit.predict(NEW).interval()
    assert fit.transform == "logit"
    assert 0 <= lower.min() < upper.max() <= whole
    assert bac.score(fit.predict(NEW), whole * expit(5 * wave(NEW, 1))).coverage >= 0.85


@pytest.mark.parametrize("copies", [1, 4], ids=["few outputs", "many"])
def test_no_output_forces_its_scale_on_another(copies):
    def outputs(u):
        return np.hstack([np.c_[np.exp((5 + k) * u), 1.8 + k / 9 + u, u] for k in range(copies)])

    fit = mode(levels(outputs))
    assert list(fit.transforms.values()) == ["log", "none", "none"] * copies
    assert fit.transform == "mixed"


def test_the_scale_of_many_runs_is_judged_on_some_of_them():
    x = np.random.default_rng(0).random((320, 2))
    assert mode([(x, np.exp(5 * wave(2 * x)))], solver="blocks").transform == "log"


def decades(x):
    return pd.DataFrame({"re": 1e2 * 1e5 ** x[:, 0], "angle": x[:, 1]})


def test_an_input_over_decades_is_as_good_as_if_the_user_had_taken_its_logarithm():
    fit, by_hand = bac.fit(levels(np.sinh, decades), seed=0), bac.fit(levels(np.sinh), seed=0)
    truth = np.sinh(wave(NEW, 1))
    assert (fit.log_inputs, by_hand.log_inputs) == (["re"], [])
    error = bac.score(fit.predict(decades(NEW)), truth).rmse
    assert error < 1.5 * bac.score(by_hand.predict(NEW), truth).rmse
    with pytest.warns(bac.ModelWarning, match="well outside the range"):
        table = fit.predict({"re": [0, -5], "angle": [0.5, 0.5]}).to_frame()
    assert np.isfinite(table).all(axis=None)
    assert (table.upper - table.lower > truth.std()).all()
    assert mode(levels(np.sinh, decades), log_inputs=[]).log_inputs == []


def test_a_new_run_at_zero_costs_the_logarithm_and_says_so():
    x = np.geomspace(0.01, 100, 13)
    with pytest.warns(bac.ModelWarning, match="x0 ≤ 0, so that input is no longer"):
        assert mode([(x, x / (1 + x) - 2)]).update([([0.0], [-2.0])]).log_inputs == []


def test_the_evidence_overrules_the_spacing_either_way():
    even = np.c_[10 + 1e4 * X[:, 0], X[:, 1]]
    assert mode([(even, np.sin(np.log(even[:, 0])) + X[:, 1])]).log_inputs == ["x0"]
    by_logs = np.c_[100 ** X[:, 0], X[:, 1]]
    assert mode([(by_logs, by_logs[:, 0] * (X[:, 1] - 0.5))]).log_inputs == []


def test_spelling_out_the_default_gives_the_default():
    pairs = levels(lambda u: np.exp(5 * u))
    spelled = {"prior": bac.JointlyRobust(), "scale": ["constant"], "kernel": "auto"}
    default, same = (mode(pairs, **options) for options in ({}, spelled))
    assert repr(same) == repr(default)
    assert "are off" not in repr(default)
    assert same.predict(NEW).to_frame().equals(default.predict(NEW).to_frame())


def log_normal(phi):
    return -np.sum(np.log(phi) ** 2 / 2 + np.log(phi))


@pytest.mark.parametrize(
    "named",
    [
        {"scale": "linear"},
        {"scale": 1.0},
        {"trend": "linear"},
        {"prior": bac.JointlyRobust(0.2)},
        {"prior": log_normal},
    ],
)
def test_a_named_model_says_what_it_lost_and_can_keep_it(named):
    pairs = levels(lambda u: np.exp(5 * u))
    bare, kept = mode(pairs, **named), mode(pairs, extensions=True, **named)
    assert f"names its {next(iter(named))}. To keep them, add extensions=True." in repr(bare)
    assert (bare.transform, kept.transform) == ("none", "log")
    truth = np.exp(5 * wave(NEW, 1))
    assert bac.score(kept.predict(NEW), truth).rmse < bac.score(bare.predict(NEW), truth).rmse / 3


def test_without_extensions_it_is_the_plain_model():
    pairs = levels(lambda u: np.exp(5 * u))
    off = mode(pairs, extensions=False)
    plain = mode(pairs, kernel=bac.Candidates("matern52", "gaussian"))
    assert "are off, as extensions=False asks" in repr(off)
    assert off.predict(NEW).to_frame().equals(plain.predict(NEW).to_frame())


@pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")
def test_a_ceiling_is_not_guessed_from_runs_that_happen_to_stay_under_it():
    """The runs rise as a logistic curve does, but toward 130."""

    def stress(x):
        return 130 * expit(3 * x[:, 0] + 0.6 * np.sin(2 * x[:, 1]) - 2.5)

    beyond = np.array([[1.25, 0.7]])
    assert stress(X).max() < 100 < stress(beyond)
    fit = bac.fit([(X, stress(X))], seed=0)
    assert fit.transform not in ("logit", "probit")
    assert bac.score(fit.predict(beyond), stress(beyond)).coverage == 1


def test_a_probit_is_found_and_saved(tmp_path):
    fit = bac.fit(levels(lambda u: ndtr(3 * u)), limits=(0, 1), seed=0)
    assert fit.transform == "probit"
    fit.save(tmp_path / "fit.nc")
    again = bac.load(tmp_path / "fit.nc").predict(NEW)
    np.testing.assert_array_equal(again.interval(), fit.predict(NEW).interval())
    assert bac.score(again, ndtr(3 * wave(NEW, 1))).rmse < 0.005


@pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")
@pytest.mark.parametrize("along", [True, False], ids=["positions", "none"])
def test_all_points_of_a_curve_get_one_kind_of_scale(along):
    """It starts at zero, then spans decades, and ends as a fraction that nears one."""
    t = np.linspace(0, 1, 16)
    y = expit(2 * wave(X)[:, None] + 14 * t - 10) * (t > 0)
    fit = mode([(X, y)], along=t if along else None)
    assert len(set(fit.transforms.values())) == 1
    assert len({v.ceiling for v in fitted_of(fit).scales[1:]}) == 1


@pytest.mark.parametrize("transform", ["auto", "logit", "probit", "shifted_log"])
def test_a_cheap_code_may_pass_the_limits(transform):
    pairs = [(X, 1.12 * expit(3 * wave(X)) - 0.05), (TOP, expit(3 * wave(TOP, 1)))]
    assert pairs[0][1].min() < 0 < 1 < pairs[0][1].max()
    fit = bac.fit(pairs, limits=(0, 1), transform=transform, seed=0)
    np.testing.assert_allclose(fit.predict(X, 0).mean, pairs[0][1])
    assert fit.predict(NEW, 0).mean.max() > 1
    cheap, top = fit.simulate(NEW, 50, level=None, seed=0)
    assert cheap.max() > 1 >= top.max() > top.min() >= 0
    assert bac.score(fit.predict(NEW), expit(3 * wave(NEW, 1))).rmse < 0.1


@pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_margin_that_is_positive_in_every_run_may_be_negative(seed):
    def margin(x):
        return np.exp(x @ [2, 1, 1.5, 1]) - 2

    x, corner = qmc.LatinHypercube(4, seed=seed).random(40), np.full((1, 4), 0.05)
    assert margin(x).min() > 0
    assert_allclose(mode([(x, margin(x))]).predict(corner).mean, margin(corner), rtol=0.4)


def test_a_ceiling_must_beat_a_higher_one_of_either_kind():
    designs = (qmc.LatinHypercube(3, seed=seed).random(30) for seed in range(14))
    runs = [(x, 106 * expit(5 * (x.sum(axis=1) - 2))) for x in designs]
    chosen = [mode([(x, y)]).transform for x, y in runs if y.max() < 100]
    assert len(chosen) > 5
    assert not {"logit", "probit"} & set(chosen)


@pytest.mark.filterwarnings("ignore:.*stated noise is up to")
@pytest.mark.parametrize("share", [0.09, 0.12, 0.4])
def test_a_large_relative_noise_does_not_rule_out_the_log(share):
    rng = np.random.default_rng(0)
    noisy = [(x, y * rng.lognormal(0, share, len(y))) for x, y in levels(lambda u: np.exp(5 * u))]
    fit = bac.fit([(x, y, share * y) for x, y in noisy], seed=0)
    assert fit.transform == "log"
    assert bac.score(fit.predict(NEW), np.exp(5 * wave(NEW, 1))).coverage >= 0.85


def test_a_few_large_noisy_runs_do_not_overrule_the_evidence_for_a_log():
    for rng in map(np.random.default_rng, range(12)):
        noisy = [(x, y * rng.lognormal(0, 0.3, len(y))) for x, y in levels(lambda u: np.exp(4 * u))]
        assert mode(noisy, nugget=True).transform == "log"
