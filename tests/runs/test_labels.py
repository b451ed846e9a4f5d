"""Labelled data goes by its labels, whichever library holds it."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import bayes_arcokrig as bac
from tests.runs.test_awkward import NEW, X, cheap, costly

PHI = [[0.6, 0.8], [1.5, 1.0]]
KINDS = {
    "data array": lambda f: xr.DataArray(f.to_numpy(), {"column": list(f)}, ("run", "column")),
    "dataset": lambda f: f.to_xarray(),
    "dict": lambda f: f.to_dict("list"),
    "series in other orders": lambda f: {n: f[n][:: (-1) ** k] for k, n in enumerate(f)},
    "arrow table": lambda f: pa.table(f.to_dict("list")),
    "arrow batch": lambda f: pa.record_batch(f.to_dict("list")),
    "polars": lambda f: pl.DataFrame(f.to_dict("list")),
    "structured array": lambda f: f.to_records(index=False),
}


def inputs(x):
    return pd.DataFrame(x, columns=["speed", "angle"])


def outputs(code, x):
    return pd.DataFrame({"lift": code(x), "drag": code(x) ** 2})


def conditioned(first=lambda f: f, second=lambda f: f):
    levels = [(first(inputs(X)), first(outputs(cheap, X)))]
    levels.append((second(inputs(X[:10])), second(outputs(costly, X[:10]))))
    return bac.Cokriging(levels, kernel="matern52").condition(PHI)


@pytest.mark.parametrize("kind", KINDS)
def test_columns_go_by_name_everywhere(kind):
    def backwards(frame):
        return KINDS[kind](frame.iloc[:, ::-1])

    fit, plain = conditioned(KINDS[kind], backwards), conditioned()
    found, expected = fit.predict(backwards(inputs(NEW))), plain.predict(NEW)
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())
    truth = outputs(costly, NEW)
    assert bac.score(found, backwards(truth)) == bac.score(expected, truth)
    more = fit.update({1: (backwards(inputs(X[10:13])), backwards(outputs(costly, X[10:13])))})
    np.testing.assert_array_equal(more.predict(X[10:13]).mean, outputs(costly, X[10:13]))


def test_a_data_array_may_be_one_point_or_lie_on_its_side():
    fit, array = conditioned(), KINDS["data array"](inputs(NEW[:2]).iloc[:, ::-1])
    expected = fit.predict(NEW[:2]).mean
    np.testing.assert_allclose(fit.predict(array.T).mean, expected)
    np.testing.assert_allclose(fit.predict(array[0]).mean, expected[:1])


def test_numbered_columns_go_by_label_where_they_match_and_else_by_position():
    def bins(*labels):
        order = np.argsort(np.argsort(labels))
        return lambda f: (
            xr.DataArray(f.to_numpy()[:, order], {"k": list(labels)}, ("run", "k"))
            if "lift" in f
            else f
        )

    expected = conditioned().predict(NEW).mean
    for second in (bins(0.2, 0.1), bins(0.11, 0.21)):
        prediction = conditioned(bins(0.1, 0.2), second).predict(NEW)
        np.testing.assert_allclose(prediction.mean, expected)
        assert "y0_mean" in prediction.to_frame()


def test_given_ranges_go_by_label():
    levels = [(inputs(X), cheap(X))]
    fit = bac.Cokriging(levels, kernel="matern52").condition(pd.Series({"angle": 2, "speed": 1}))
    np.testing.assert_allclose(fit.draws.phi.values.ravel(), [1, 2])


def test_what_cannot_be_matched_is_named():
    fit, frame = conditioned(), inputs(NEW)
    with pytest.raises(bac.DataError, match="column 'angle' have other labels"):
        fit.predict({"speed": frame.speed[:5], "angle": frame.angle[1:6]})
    with pytest.raises(bac.DataError, match="lazy frame"):
        fit.predict(KINDS["polars"](frame).lazy())
    with pytest.raises(bac.DataError, match=r"has nan at row 1, column 1 \('angle'\)"):
        fit.predict(pa.table({"speed": [0.1, 0.2], "angle": [0.3, None]}))
    with pytest.warns(bac.ModelWarning, match="paired by position"):
        bac.Cokriging([(inputs(X).to_xarray(), pd.Series(cheap(X))[::-1].to_xarray())])


ENDS = pd.DataFrame({"speed": [0.1, 0.2], "angle": [0.6, 0.9]})


@pytest.mark.parametrize(
    "bounds",
    [
        ENDS.agg(["min", "max"]),
        ENDS.agg(["min", "max"]).T,
        ENDS.quantile([0, 1]),
        ENDS.T,
        ENDS.set_axis(["lower bound", "upper bound"]),
        ENDS.agg(["min", "max"]).T.set_axis(["a", "b"], axis="columns"),
        xr.DataArray(ENDS.T.to_numpy()[::-1], {"input": ["angle", "speed"]}, ("input", "end")),
        pd.Series({"speed": (0.1, 0.2), "angle": (0.6, 0.9)}),
    ],
)
def test_bounds_of_two_inputs_are_not_transposed(bounds):
    [design] = bac.nested_design(bounds, [5], seed=0)
    for rows in (design, conditioned().suggest(2, cost=[1, 5], bounds=bounds, seed=0)):
        assert rows.speed.between(0.1, 0.2).all()
        assert rows.angle.between(0.6, 0.9).all()


@pytest.mark.parametrize("kind", ["data array", "arrow table", "polars"])
def test_bounds_whose_rows_have_no_labels_go_by_the_fits_names_or_get_a_warning(kind):
    rows = conditioned().suggest(2, cost=[1, 5], bounds=KINDS[kind](ENDS), seed=0)
    assert rows.speed.between(0.1, 0.2).all()
    with pytest.warns(bac.ModelWarning, match="each row is read as one input's"):
        bac.nested_design(KINDS[kind](ENDS), [5], seed=0)


@pytest.mark.parametrize("ends", [["low", "high"], ["xmin", "xmax"], ["LowerBound", "UpperBound"]])
def test_bounds_with_a_row_for_each_input_and_no_names(ends):
    bounds = ENDS.T.reset_index(drop=True).set_axis(ends, axis="columns")
    expected = bac.nested_design([(0.1, 0.2), (0.6, 0.9)], [5], seed=0)
    np.testing.assert_array_equal(bac.nested_design(bounds, [5], seed=0), expected)


@pytest.mark.parametrize(
    "table",
    [
        lambda c: pl.DataFrame(c).with_columns(pl.col("grade").cast(pl.Categorical)),
        lambda c: pl.DataFrame(c).with_columns(pl.col("grade").cast(pl.Enum(["1", "2", "10"]))),
        lambda c: pa.table(c | {"grade": pa.array(c["grade"]).dictionary_encode()}),
        lambda c: pa.table(c | {"grade": pa.array(c["grade"]).dictionary_encode()}).to_pandas(
            types_mapper=pd.ArrowDtype
        ),
    ],
    ids=["polars", "enum", "arrow", "pandas over arrow"],
)
def test_categoricals_of_numerals_stay_labels(table):
    columns = {"u": np.linspace(0, 1, 9).tolist(), "grade": ["1", "2", "10"] * 3}
    fit = bac.Cokriging([(table(columns), np.sin(np.arange(9)))], kernel="matern52").condition(
        [[0.5, 0.5]]
    )
    [labels] = fit._fitted.runs.inputs.labels.values()
    assert sorted(map(str, labels)) == ["1", "10", "2"]
    np.testing.assert_allclose(fit.predict(table(columns)).mean, np.sin(np.arange(9)), atol=1e-9)
