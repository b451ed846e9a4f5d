"""Several outputs."""

import numpy as np
import pandas as pd
import pytest

import bayes_arcokrig as bac
from tests.predictive.test_predictive import assert_paths_agree
from tests.runs.test_awkward import NEW, X, assert_complete, cheap, costly


def table(f, x):
    return pd.DataFrame({"a": f(x), "b": 1e3 * f(x[:, ::-1]) + 5, "flat": 2.0})


LEVELS = {"low": (X, table(cheap, X)), "high": (X[:12], table(costly, X[:12])[["flat", "b", "a"]])}


def test_at_given_ranges_each_output_is_its_own_fit():
    phi, options = [[0.7, 0.9], [1.2, 1.1]], {"kernel": "matern52", "trend": "linear"}
    together = bac.Cokriging(LEVELS, **options).condition(phi)
    for j, name in enumerate("ab"):
        alone = bac.Cokriging([(x, y[name]) for x, y in LEVELS.values()], **options).condition(phi)
        found, expected = together.predict(NEW), alone.predict(NEW)
        np.testing.assert_allclose(found.var[:, j], expected.var, rtol=1e-7)
        np.testing.assert_allclose(found.quantile(0.9)[:, j], expected.quantile(0.9), rtol=1e-7)
        for parameter in ("beta", "gamma", "sigma2"):
            own = together.draws[parameter].sel(output=name)
            np.testing.assert_allclose(own, alone.draws[parameter], rtol=1e-7)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.statistical
def test_sampled_fit(shared):
    fit = bac.fit(LEVELS, share_ranges=shared, seed=0)
    prediction, truth = fit.predict(NEW), table(costly, NEW)
    assert prediction.mean.shape == prediction.interval()[0].shape == (60, 3)
    assert ("output" in fit.draws.phi.dims) != shared
    assert fit.draws.output.values.tolist() == ["a", "b", "flat"]
    np.testing.assert_array_less((prediction.mean - truth).std()[:2], 0.01 * truth.std()[:2])
    np.testing.assert_allclose(prediction.to_frame().filter(like="flat").mean(), [2, 0, 2, 2])
    with pytest.warns(bac.ModelWarning, match="pool all 3 outputs"):
        assert bac.score(prediction, truth[["b", "flat", "a"]]).coverage > 0.9
    assert_complete(fit, NEW)


def test_paths_of_several_outputs():
    fit = bac.fit([(x, y[["a", "b"]]) for x, y in LEVELS.values()], seed=0)
    assert_paths_agree(fit.simulate(NEW[:3], 4000, seed=0), fit.predict(NEW[:3]))


def test_one_column_keeps_its_axis():
    fit = bac.fit([(X, cheap(X)[:, None])], seed=0)
    assert fit.predict(NEW).var.shape == (60, 1)
    assert fit.simulate(NEW, 2).shape == (2, 60, 1)


@pytest.mark.statistical
def test_outputs_that_cannot_share_ranges_get_their_own():
    levels = [LEVELS["low"], (X[:12] + 0.01, table(costly, X[:12] + 0.01))]
    with pytest.raises(ValueError, match=r"cannot share their ranges.*not nested"):
        bac.Cokriging(levels, share_ranges=True)
    with pytest.raises(ValueError, match=r"cannot share their ranges.*reference prior"):
        bac.Cokriging(LEVELS, share_ranges=True, prior="reference")
    fit = bac.fit(levels, seed=0)
    assert "output" in fit.draws.phi.dims
    with pytest.warns(bac.ModelWarning, match="pool all 3 outputs"):
        assert bac.score(fit.predict(NEW), table(costly, NEW)).coverage > 0.9
    assert_complete(fit, NEW)


def curves(x, level, count=24):
    """Outputs that vary together, as the points of a curve do."""
    s = np.linspace(0, 1, count)
    shape = np.sin(5 * x[:, :1] + 2 * x[:, 1:2] + s) + np.cos(4 * x[:, 2:] * (1 + s / 3))
    return shape + level * 0.4 * np.sin(3 * x[:, 1:2] + 4 * x[:, 2:] + s) * (1 + x[:, :1])


def test_a_weighted_sum_of_paths_has_the_distribution_of_that_sum_as_an_output():
    x, new = np.split(np.random.default_rng(0).random((15, 3)), [12])
    y, phi = curves(x, 1), [0.5, 0.7, 0.6]  # twice as many outputs as runs
    paths = bac.Cokriging([(x, y)], kernel="matern52").condition(phi).simulate(new, 8000, seed=0)
    for weights in (np.ones(24), np.eye(24)[3] - np.eye(24)[4], np.eye(24)[0]):
        alone = bac.Cokriging([(x, y @ weights)], kernel="matern52").condition(phi)
        assert_paths_agree(paths @ weights, alone.predict(new))


@pytest.mark.parametrize("kind", ["shared", "own", "not nested"])
def test_sums_and_differences_get_the_spread_that_their_errors_have(kind):
    x, new = np.split(np.random.default_rng(0).random((134, 3)), [54])
    top = x[40:] if kind == "not nested" else x[:14]
    levels = [(x[:40], curves(x[:40], 0, 4)), (top, curves(top, 1, 4))]
    options = {"kernel": "matern52", "nugget": False, "share_ranges": kind == "shared"}
    fit = bac.Cokriging(levels, **options).optimize(seed=0, effort=1)
    paths, errors = fit.simulate(new, 1000, seed=0), fit.predict(new).mean - curves(new, 1, 4)
    # What each combination's spread is, as a share of what independent outputs would give it.
    weights = np.array([[1, 1, 1, 1], [1, -1, 0, 0], [1, 0, 0, -1]]).T
    claimed = (paths @ weights).var(axis=0).sum(axis=0) / (paths.var(axis=0) @ weights**2).sum(0)
    found = ((errors @ weights) ** 2).sum(axis=0) / (errors**2 @ weights**2).sum(axis=0)
    assert found[0] > 2 > 0.25 > found[1]  # so independence would be far out
    # Outputs with ranges of their own are drawn less alike than they are, so differences are wide.
    assert np.sqrt(claimed[0] / found[0]) == pytest.approx(1, abs=0.2)
    assert (np.sqrt(claimed[1:] / found[1:]) > 0.67).all()
    assert claimed[1] < 0.25


def test_outputs_that_depend_on_different_inputs_get_their_own_ranges():
    def apart(x):
        return pd.DataFrame({"u": np.sin(9 * x[:, 0]), "v": np.cos(9 * x[:, 1])})

    def predicted(**options):
        model = bac.Cokriging([(X, apart(X))], kernel="matern52", **options)
        return model.optimize(seed=0).predict(NEW)

    shared, own = predicted(share_ranges=True), predicted()
    assert bac.score(shared, apart(NEW)).rmse > 5 * bac.score(own, apart(NEW)).rmse
    np.testing.assert_array_equal(own.mean, predicted(share_ranges=False).mean)
