import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_arcokrig as bac
from bayes_arcokrig.cli.values import read_distributions

INPUTS = ["--input", "level=normal:2,0.2", "--input", "<b>=0.5:3", "--input", "metal=a:0.2,b:0.8"]


@pytest.fixture(scope="module")
def fit():
    [x] = bac.nested_design(
        {"level": (0.5, 3.5), "<b>": (0.5, 3), "metal": ["a", "b"]}, [24], seed=0
    )
    y = {"=mass": x["level"] + x["<b>"], "$s": 1 / (x["level"] * x["<b>"]) + (x.metal == "a")}
    return bac.fit([(x, pd.DataFrame(y))], share_ranges=False, seed=0)


@pytest.fixture
def table(call, fit):
    fit.save("fit.nc")

    def table(command, *arguments):
        code, out, err = call(command, "fit.nc", *arguments)
        assert code == 0, err
        Path("last.csv").write_text(out, "utf-8")
        return pd.read_csv(io.StringIO(out))

    return table


def test_propagate_is_as_in_python_and_its_report_keeps_text_as_text(table, fit):
    found = table(
        "propagate", *INPUTS, "--output", "=mass", "--above", 5, "--seed", 0, "--out", "o"
    )
    inputs = [stats.norm(2, 0.2), (0.5, 3), {"a": 0.2, "b": 0.8}]
    expected = fit.propagate(inputs, output="=mass", seed=0).summary(above=5)
    np.testing.assert_allclose(found[["value", "upper"]], expected[["value", "upper"]], rtol=1e-6)
    page = Path("o/propagation.html").read_text("utf-8")
    assert "What is P(=mass &gt; 5)?" in page
    assert "<b>" not in page
    assert "left out" not in page
    assert page.count("<img") == 5


def test_a_table_of_samples(table):
    x = np.linspace(1, 3, 41)
    pd.DataFrame({"metal": "b", "<b>": x, "level": x}).to_csv("samples.csv", index=False)
    found = table("propagate", "--samples", "samples.csv")
    assert found.output[0] == "'=mass"
    assert found.value[1] == pytest.approx(2 * x.std(), rel=0.01)


def test_optimum_and_suggest(table, fit):
    options = "--constraint", "$s=:0.6", "--integer", "<b>"
    row = table("optimum", "--minimize", "=mass", *options)
    expected = fit.optimum("minimize", constraints={"$s": (None, 0.6)}, integer=["<b>"])
    np.testing.assert_array_equal(row.iloc[:, :3], expected.iloc[:, :3])
    assert row.metal.item() == "b"
    first = table("suggest", "--cost", 1, "-n", 2, "--goal", "minimize", *options, "--seed", 0)
    Path("last.csv").rename("running.csv")
    more = "--goal", "threshold", "--above", 1, "--output", "$s", *INPUTS, "--seed", 0
    then = table("suggest", "--cost", 1, "-n", 2, "--pending", "running.csv", *more)
    assert len(pd.concat([first, then]).drop_duplicates()) == 4


def test_a_design_of_random_inputs(call):
    arguments = "--input", "load=gumbel:10,2", "--bounds", "n=2:5", "--integer", "n", "--sizes", 20
    x = pd.read_csv(io.StringIO(call("design", *arguments, "--seed", 0)[1]))
    assert (set(x.n), x.load.max() > 24) == ({2, 3, 4, 5}, True)


@pytest.mark.parametrize("family", ["normal", "lognormal", "gumbel", "gamma", "weibull"])
@pytest.mark.parametrize("sd", [0.01, 0.5, 9])
def test_each_family_has_its_mean_and_sd(family, sd):
    found = read_distributions([f"k={family}:3,{sd}"])["k"]
    assert (found.mean(), found.std()) == pytest.approx((3, sd))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["propagate"], "Give each input's distribution"),
        (["propagate", *INPUTS[:4]], "--input says nothing of 'metal'"),
        (["propagate", "--input", "levl=1"], "Did you mean 'level'"),
        (["propagate", "--input", "level=normal:1,0"], "no spread"),
        (["propagate", "--input", "level=uniform:1,2"], "written LOW:HIGH"),
        (["propagate", "--input", "level=lognormal:-1,2"], "not of its logarithm"),
        (["propagate", "--input", "level=normal:1"], "not of the form"),
        (["optimum"], "--minimize --maximize is required"),
        (["optimum", "--minimize", "--constraint", "$s=0.1"], "not of the form"),
        (["optimum", "--minimize", "--constraint", "=mass=:0.1"], "No input meets"),
        (["suggest", "--cost", "1", "--above", "1"], "--above goes with --goal threshold"),
    ],
)
def test_mistakes(call, fit, arguments, message):
    fit.save("fit.nc")
    code, out, err = call(arguments[0], "fit.nc", *arguments[1:])
    assert (code, out) == (2, "")
    assert message in err
