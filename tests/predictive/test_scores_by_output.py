"""Outputs in different units are scored each by itself."""

import numpy as np
import pandas as pd
import pytest

import bayes_arcokrig as bac

X, NEW = np.linspace(0, 1, 7), np.linspace(0.05, 0.95, 10)


def outputs(x, names, factor):
    return pd.DataFrame(dict(zip(names, [factor * np.sin(7 * x), np.cos(9 * x)], strict=True)))


def scored(names, factor=1.0, **options):
    fit = bac.Cokriging([(X, outputs(X, names, factor))], kernel="matern52").condition([0.3])
    prediction, truth = fit.predict(NEW), outputs(NEW, names, factor)
    return bac.score(prediction, truth, **options), prediction, truth.to_numpy()


@pytest.mark.parametrize(("output", "j"), [("T (K)", 0), ("gap (mm)", 1), (1, 1)])
def test_one_output_has_its_own_scores(output, j):
    found, prediction, truth = scored(["T (K)", "gap (mm)"], 300, output=output)
    lower, upper = (end[:, j] for end in prediction.interval())
    assert found.rmse == pytest.approx(np.sqrt(np.mean((prediction.mean - truth)[:, j] ** 2)))
    assert found.length == pytest.approx(np.mean(upper - lower))
    assert "pooled" not in repr(found)


@pytest.mark.parametrize(
    ("names", "factor", "why"),
    [(["T (K)", "gap (mm)"], 1, "the units K and mm"), (["a", "b"], 300, "'a' varies far more")],
)
def test_pooling_unlike_outputs_is_warned_of(names, factor, why):
    with pytest.warns(bac.ModelWarning, match=f"pool all 2 outputs.*{why}.*output="):
        scored(names, factor)


def test_pooled_scores_always_say_so():
    found, prediction, truth = scored(["a (mm)", "b (mm)"])
    assert isinstance(found, bac.Score)
    assert found.rmse == pytest.approx(np.sqrt(np.mean((prediction.mean - truth) ** 2)))
    assert "pooled over all outputs" in repr(found)


def test_an_unknown_output_is_refused():
    with pytest.raises(ValueError, match="'c'"):
        scored(["a", "b"], output="c")
