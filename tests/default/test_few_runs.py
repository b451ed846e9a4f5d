"""A top level with a handful of runs, with one, or with none yet."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial.distance import pdist

import bayes_arcokrig as bac
from bayes_arcokrig.result import fitted_of
from tests.dense import matern52
from tests.predictive.test_agreement import assert_quantiles_agree

X, NEW = np.split(np.random.default_rng(0).random((130, 2)), [30])
NONE = (X[:0], X[:0, 0])


def cheap(x):
    return np.sin(5 * x[:, 0]) + x[:, 1] ** 2 + 3


def costly(x):
    return 1.1 * cheap(x) + 0.2 * x[:, 0]


@cache
def fitted(n, unit=1.0):
    return bac.fit([(X, cheap(X)), (X[:n], unit * costly(X[:n]))], transform="none", seed=0)


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_the_cheap_code_gives_the_shape_and_the_intervals_hold(n):
    fit, sd = fitted(n), costly(NEW).std()
    score = bac.score(prediction := fit.predict(NEW), costly(NEW))
    assert fit.converged
    assert score.rmse < 0.5 * sd
    assert score.coverage >= 0.95
    assert score.length < 6 / n**0.5 * sd
    assert np.isfinite(prediction.std).all()
    assert_allclose(fit.predict(X[:n]).interval(), [costly(X[:n])] * 2)
    paths, levels = fit.simulate(NEW[:5], 4000, seed=0), (0.025, 0.25, 0.5, 0.975)
    assert_quantiles_agree(paths, fit.predict(NEW[:5]).quantile(levels), levels)


@pytest.mark.parametrize("unit", [1e-3, 1e3, -1.0])
@pytest.mark.parametrize("n", [1, 3])
def test_levels_in_other_units(n, unit):
    truth = unit * costly(NEW)
    score = bac.score(fitted(n, unit).predict(NEW), truth)
    assert score.coverage >= 0.95
    assert n == 1 or score.length < 30 * truth.std()  # one run cannot tell a factor from an offset


@pytest.mark.parametrize("n", [1, 2, 4])
def test_the_density_is_that_of_the_dense_formula(n):
    """Differences in log σ² and the ranges, with γ integrated out by quadrature on both sides."""
    model = fitted_of(fitted(n)).emulators[0].top.model
    density, y, w = model.density(0), costly(X[:n]), cheap(X[:n])
    median = (0.5 * np.hypot(1, 0.3) * cheap(X).std()) ** 2
    offsets, gammas = np.linspace(-60, 60, 4001), np.linspace(-30, 30, 60_001)
    found = []
    for *xi, log_variance in [(0.3, -0.5, -1.0), (1.0, 0.2, 1.5), (-1.0, 0.0, -3.0)]:
        theta = np.column_stack([np.tile([*xi, log_variance], (len(offsets), 1)), offsets])
        prior = model.candidates[0].log_prior(model.candidates[0].unpack(theta[:1])).item()
        r = matern52(X[:n], X[:n], np.ptp(X, axis=0) / np.exp(xi)) * median * np.exp(log_variance)
        inverse, left = np.linalg.inv(r), y - gammas[:, None] * w
        q = inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
        each = stats.t(4, 1, 0.3).logpdf(gammas) - np.vecdot(left @ q, left) / 2
        dense = special.logsumexp(each) - (np.linalg.slogdet(r)[1] + np.log(inverse.sum())) / 2
        found.append(special.logsumexp(density.log_prob(theta)) - prior - dense)
    assert np.ptp(found) < 2e-3


def test_noisy_runs_that_happen_to_agree_still_give_paths_a_spread():
    with pytest.warns(bac.ModelWarning):
        fit = bac.fit([(X[:8], np.zeros(8), 0.1)], kernel="matern52", seed=0)
    paths = fit.simulate(X[8:11], 4000, seed=0)
    assert_allclose(np.quantile(paths, 0.9, axis=0), fit.predict(X[8:11]).quantile(0.9), rtol=0.1)


def test_a_saved_fit_predicts_the_same(tmp_path):
    fitted(2).save(tmp_path / "fit.nc")
    again = bac.load(tmp_path / "fit.nc")
    assert_allclose(again.predict(NEW).interval(), fitted(2).predict(NEW).interval())


def test_several_outputs_and_a_source_that_is_of_no_use():
    def both(code, x):
        return np.column_stack([code(x), -code(x)])

    def junk(x):
        return 3 + np.cos(9 * x[:, 1])

    levels = [(X, both(cheap, X)), (X, both(junk, X)), (X[:4], both(costly, X[:4]))]
    error = bac.fit(levels, seed=0).predict(NEW).mean - both(costly, NEW)
    assert error.std() < 0.3 * costly(NEW).std()


def test_a_named_model_keeps_the_papers_rules():
    with pytest.raises(bac.DataError, match="has 2 runs, but its trend and scale need at least 3"):
        bac.Cokriging([(X, cheap(X)), (X[:2], costly(X[:2]))], kernel="matern52")
    with pytest.raises(bac.DataError, match="Level 1 has no runs"):
        bac.Cokriging([(X, cheap(X)), NONE], kernel="matern52")


@cache
def waiting():
    return bac.fit({"coarse": (X, cheap(X)), "fine": ([], [])}, nugget=[False, False], seed=0)


def test_with_no_expensive_run_nothing_is_claimed(tmp_path):
    waiting().save(tmp_path / "fit.nc")
    for fit in (
        waiting(),
        bac.load(tmp_path / "fit.nc"),
        waiting().update([(NEW, cheap(NEW)), None]),
    ):
        assert "Level 'fine' has no run yet" in str(fit)
        assert_allclose(fit.predict(X, "coarse").mean, cheap(X))
        for ask in (fit.loo, fit.sensitivity, lambda fit=fit: fit.predict(X)):
            with pytest.raises(bac.DataError, match="'fine' has no run yet"):
                ask()


def test_the_first_run_is_a_cheap_one_near_the_middle_and_the_study_goes_on():
    rows = waiting().suggest(3, cost=[1, 10], seed=0)
    x = rows[["x0", "x1"]].to_numpy()
    assert (rows.to_run[0], len(rows)) == ("fine", 3)
    assert_allclose(x[0], X[np.linalg.norm(X - 0.5, axis=1).argmin()])
    later = waiting().suggest(2, cost=[1, 10], pending=rows[:1], seed=0)
    assert not (later[["x0", "x1"]].to_numpy() == x[0]).all(axis=1).any()
    fit = waiting().update({"fine": (x[:1], costly(x[:1]))})
    assert bac.score(fit.predict(NEW), costly(NEW)).coverage >= 0.95


def test_the_first_run_of_a_search_is_at_the_cheap_optimum_among_those_on_offer():
    offered = pd.DataFrame(NEW, columns=["x0", "x1"]).rename(index="design {}".format)
    rows = waiting().suggest(2, cost=[1, 10], goal="minimize", candidates=offered, seed=0)
    assert rows.index[0] == f"design {cheap(NEW).argmin()}"
    assert rows.to_run.iloc[0] == "coarse + fine"


@pytest.mark.parametrize(
    ("below", "above"),
    [(101_325.0, 0.0), (0.0, 101_325.0), (273.0, 0.0)],
    ids=["absolute under gauge", "gauge under absolute", "kelvins"],
)
@pytest.mark.parametrize("n", [1, 2])
def test_levels_that_differ_by_an_offset(below, above, n):
    fit = bac.fit([(X, below + cheap(X)), (X[:n], above + costly(X[:n]))], transform="none", seed=0)
    assert bac.score(fit.predict(NEW), above + costly(NEW)).coverage >= 0.95


def test_runs_that_agree_exactly_do_not_vouch_for_the_cheap_code_everywhere():
    low = X[cheap(X) < 3.5][:3]
    fit = bac.fit([(X, cheap(X)), (low, cheap(low))], transform="none", seed=0)
    assert bac.score(fit.predict(NEW), np.minimum(cheap(NEW), 3 + cheap(NEW) / 4)).coverage >= 0.9


@pytest.mark.filterwarnings("ignore:.*treated as noisy")
def test_repeats_of_one_setting_count_as_one_run():
    x = X[:1].repeat(8, axis=0)
    y = np.random.default_rng(0).normal(costly(x), 0.05)
    score = bac.score(bac.fit([(X, cheap(X)), (x, y)], seed=0).predict(NEW), costly(NEW))
    assert (score.rmse < 0.3 * costly(NEW).std(), score.coverage >= 0.95) == (True, True)


@pytest.mark.parametrize("start", [0.0, 20.0])
@pytest.mark.parametrize("n", [1, 2])
@pytest.mark.filterwarnings("ignore:.*the same value")
def test_an_output_that_never_varies_beside_one_that_does(start, n):
    def both(code, x):
        return np.column_stack([np.full(len(x), start), code(x)])

    fit = bac.fit([(X, both(cheap, X)), (X[:n], both(costly, X[:n]))], seed=0)
    assert_allclose(np.array(fit.predict(NEW).interval())[..., 0], start, atol=1e-6)


@pytest.mark.parametrize("step", [1, -1])
def test_one_run_picks_the_source_that_comes_nearest(step):
    sources = [(X, 1.1 * cheap(X)), (X, 2 + 0.3 * np.cos(9 * X[:, 1]))][::step]
    fit = bac.fit([*sources, (X[:1], costly(X[:1]))], transform="none", seed=0)
    assert bac.score(fit.predict(NEW), costly(NEW)).rmse < 0.3 * costly(NEW).std()


def test_the_first_runs_of_a_search_keep_apart():
    x = waiting().suggest(3, cost=[1, 10], goal="minimize", seed=0)[["x0", "x1"]]
    assert pdist(x).min() > 0.02
