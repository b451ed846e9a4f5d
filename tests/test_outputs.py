"""Several outputs."""

import numpy as np
import pandas as pd
import pytest
from test_awkward import NEW, X, assert_complete, cheap, costly
from test_predictive import assert_paths_agree

import bayes_arcokrig as bac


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
def test_sampled_fit(shared):
    fit = bac.fit(LEVELS, share_ranges=shared, seed=0)
    prediction, truth = fit.predict(NEW), table(costly, NEW)
    assert prediction.mean.shape == prediction.interval()[0].shape == (60, 3)
    assert ("output" in fit.draws.phi.dims) != shared
    assert fit.draws.output.values.tolist() == ["a", "b", "flat"]
    np.testing.assert_array_less((prediction.mean - truth).std()[:2], 0.01 * truth.std()[:2])
    np.testing.assert_allclose(prediction.to_frame().filter(like="flat").mean(), [2, 0, 2, 2])
    assert bac.score(prediction, truth[["b", "flat", "a"]]).coverage > 0.9
    assert_complete(fit, NEW)


def test_paths_of_several_outputs():
    fit = bac.fit([(x, y[["a", "b"]]) for x, y in LEVELS.values()], seed=0)
    assert_paths_agree(fit.simulate(NEW[:3], 4000, seed=0), fit.predict(NEW[:3]))


def test_one_column_keeps_its_axis():
    fit = bac.fit([(X, cheap(X)[:, None])], seed=0)
    assert fit.predict(NEW).var.shape == (60, 1)
    assert fit.simulate(NEW, 2).shape == (2, 60, 1)


def test_outputs_that_cannot_share_ranges_get_their_own():
    levels = [LEVELS["low"], (X[:12] + 0.01, table(costly, X[:12] + 0.01))]
    with pytest.raises(ValueError, match=r"cannot share their ranges.*not nested"):
        bac.Cokriging(levels, share_ranges=True)
    with pytest.raises(ValueError, match=r"cannot share their ranges.*reference prior"):
        bac.Cokriging(LEVELS, share_ranges=True, prior="reference")
    fit = bac.fit(levels, seed=0)
    assert "output" in fit.draws.phi.dims
    assert bac.score(fit.predict(NEW), table(costly, NEW)).coverage > 0.9
    assert_complete(fit, NEW)
