"""Inputs that constrain each other: `allowed`, and inputs that only some labels have."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import bayes_arcokrig as bac
from bayes_arcokrig.analysis.inputs.allowed import read_allowed
from bayes_arcokrig.cli import main

SQUARE = {"a": (0, 1), "b": (0, 1)}
pytestmark = pytest.mark.filterwarnings("ignore:.*beyond the runs")


def triangle(x):
    return x["a"] + 2 * x["b"] <= 1


def printed(capsys, *arguments):
    assert main([*map(str, arguments)]) == 0
    return pd.read_csv(io.StringIO(capsys.readouterr().out))


@pytest.fixture(scope="module")
def bowl():
    [x] = bac.nested_design(SQUARE, [20], seed=0)
    y = pd.DataFrame({"loss": (x.a - 1) ** 2 + (x.b - 1) ** 2, "cost": x.a + np.sin(x.b)})
    return bac.Cokriging([(x, y)], kernel="gaussian").optimize(seed=0)


@pytest.mark.parametrize("allowed", [triangle, "a + 2*b <= 1", "0.5a + 1 b < .5"])
def test_the_optimum_is_the_nearest_point_of_the_edge(bowl, allowed):
    row = bowl.optimum("minimize", output="loss", allowed=allowed, bounds=SQUARE)
    assert_allclose(row[["a", "b"]], [[0.6, 0.2]], atol=5e-3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"goal": "minimize", "output": "loss"},
        {"goal": "minimize", "output": "loss", "scatter": {"a": stats.norm(0, 0.1)}},
        {"goal": {"loss": "minimize", "cost": "minimize"}},
        {"goal": "threshold", "output": "loss", "above": 1},
        {"candidates": np.random.default_rng(0).random((40, 2))},
    ],
)
def test_suggestions_are_allowed(bowl, options):
    rows = bowl.suggest(3, cost=1, allowed=triangle, seed=0, **options)
    assert len(rows) == 3
    assert triangle(rows).all()


@pytest.mark.parametrize(
    ("allowed", "message"),
    [
        ("a + b >= 3", "accepts none of"),
        (lambda x: x["a"] + x["b"], "True or False for each row"),
        (lambda x: True, "True or False for each row"),
        (3, "Give a function"),
        *(
            (text, "not a linear inequality")
            for text in ["a*b <= 1", "a + c <= 1", "a + b", "a = 1", "1/a < 2", "a <", "a b < 1"]
        ),
        *((text, "not a linear inequality") for text in ["a2 < 1", "a < 1 000"]),
        ("__import__('os').getcwd() <= 1", "not a linear inequality"),
    ],
)
def test_what_cannot_be_allowed(bowl, allowed, message):
    with pytest.raises(ValueError, match=message):
        bowl.optimum("minimize", output="loss", allowed=allowed)
    with pytest.raises(ValueError, match=message):
        bac.nested_design(SQUARE, [5], allowed=allowed)


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.lists(st.floats(-9, 9), min_size=5, max_size=5), st.sampled_from(["<=", "<", "≤"]))
def test_an_inequality_means_what_it_says(numbers, sign):
    names, (u, v, w, low, high) = ["a", "a-b", "t (mm)"], numbers
    x = np.random.default_rng(0).normal(size=(50, 3))
    text = f"{low} {sign} {u}*a {v:+} * a-b - t (mm)/4 {sign} {high} + a*{abs(w)}"
    middle = u * x[:, 0] + v * x[:, 1] - x[:, 2] / 4
    wanted = (low <= middle) & (middle <= high + x[:, 0] * abs(w))
    assert (read_allowed(text, names, names)(x) == wanted).all()


def test_rounding_does_not_break_an_inequality():
    assert read_allowed("0.3 >= a + b", ["a", "b"], ["a", "b"])(np.array([[0.1, 0.2]])).all()


def test_every_level_fills_a_ring_better_than_random_points():
    def ring(x):
        return np.abs(np.hypot(*x.T) - 0.8) < 0.2

    pool = np.random.default_rng(0).uniform(-1, 1, (4000, 2))
    pool = pool[ring(pool)]
    cheap, top = bac.nested_design([(-1, 1)] * 2, [40, 10], seed=0, allowed=ring)
    assert ring(cheap).all()
    assert (cheap[:10] == top).all()
    for x in cheap, top:
        others = pool[: 20 * len(x)].reshape(20, -1, 2)
        gaps = [cdist(pool, each).min(axis=1).mean() for each in (x, *others)]
        assert gaps[0] < min(gaps[1:])


@pytest.mark.parametrize("d", [8, 12])
def test_a_region_that_few_points_hit_is_filled_uniformly(d):
    """One point in d! is in the simplex, whose coordinates are Beta(1, d)."""
    [x] = bac.nested_design([(0, 1)] * d, [200], seed=0, allowed=lambda x: x.sum(axis=1) <= 1)
    assert (x.sum(axis=1) <= 1).all()
    assert max(stats.kstest(each, stats.beta(1, d).cdf).statistic for each in x.T) < 0.1


def test_a_label_with_little_room_keeps_its_share():
    def allowed(x):
        return (x["metal"] == "steel") | (x["a"] < 0.1)

    x, top = bac.nested_design(
        SQUARE | {"metal": ["steel", "tin"]}, [30, 10], seed=0, allowed=allowed
    )
    assert allowed(x).all()
    assert ((x.metal == "tin").sum(), (top.metal == "tin").sum()) == (15, 5)


def test_the_commands(bowl, tmp_path, capsys):
    limit, bounds = ["--allowed", "a + 2*b <= 1"], ["--bounds=a=0:1", "--bounds=b=0:1"]
    bowl.save(path := tmp_path / "fit.nc")
    assert triangle(printed(capsys, "design", "--sizes=30,9", *limit, *bounds)).all()
    assert triangle(printed(capsys, "suggest", path, "--cost=1", "-n3", *limit)).all()
    row = printed(capsys, "optimum", path, "--minimize=loss", *limit, "--allowed", "b >= a")
    assert_allclose(row[["a", "b"]], [[1 / 3, 1 / 3]], atol=1e-3)


def heat(x):
    """Fins help most when there are 6. A plain wall has none."""
    return (
        (x["flow"] - 0.4) ** 2 + np.where(x["wall"] == "plain", 1, 0.5 + (x["fins"] - 6) ** 2 / 40)
    ).astype(float)


@pytest.fixture(scope="module")
def walls():
    bounds = {"flow": (0, 1), "wall": ["plain", "finned"], "fins": range(2, 12)}
    [x] = bac.nested_design(bounds, [26], seed=0)
    x["fins"] = x["fins"].where(x["wall"] == "finned")
    return x, bac.fit([(x, heat(x))], seed=0)


def test_an_input_that_a_label_lacks_has_no_effect(walls, tmp_path):
    walls[1].save(tmp_path / "fit.nc")
    x = pd.DataFrame({"flow": 0.7, "wall": "plain", "fins": [np.nan, 2, 11]})
    for fit in walls[1], bac.fit(walls[1].runs, seed=0), bac.load(tmp_path / "fit.nc"):
        prediction = fit.predict(x)
        assert np.ptp(prediction.mean) == 0
        assert prediction.mean[0] == pytest.approx(1.09, abs=0.01)
        assert prediction.to_frame()["fins"].isna().all()
        assert not prediction.gradient[:, 2].any()
    inputs = {"flow": (0, 1), "wall": "plain", "fins": (2, 11)}
    assert fit.sensitivity(inputs=inputs, seed=0).loc["fins", "total_upper"] < 1e-6
    with pytest.raises(bac.DataError, match="'fins'"):
        fit.predict(x.assign(wall="finned"))


def test_suggestions_leave_it_blank(walls):
    fit, options = walls[1], {"integer": "fins", "bounds": {"fins": (2, 4)}}
    rows = pd.concat(
        fit.suggest(3, cost=1, goal=v, seed=0, **options) for v in ("minimize", "maximize")
    )
    assert set(rows["wall"]) == {"plain", "finned"}
    assert (rows["fins"].isna() == (rows["wall"] == "plain")).all()
    assert not rows.duplicated().any()
    assert rows["fins"].max() <= 4
    fit = fit.update([(rows, heat(rows.astype({"fins": float})))])
    assert fit.optimum("minimize", integer="fins")["fins"].item() == 6
    assert fit.optimum("maximize", **options)["fins"].isna().item()


def test_its_range_is_that_of_the_labels_that_have_it(walls):
    x = pd.DataFrame({"flow": 0.5, "wall": "finned", "fins": [0, 3, 10, 14]})
    with pytest.warns(UserWarning, match="2 of 4 points lie well outside"):
        assert list(walls[1].predict(x).extrapolates) == [True, False, False, True]
    with pytest.warns(UserWarning, match="far outside"):
        walls[1].optimum("minimize", bounds={"fins": (2, 60)})


def test_a_function_that_refuses_blanks_is_pointed_out(walls):
    with pytest.warns(UserWarning, match="leaves an input blank"):
        walls[1].optimum("maximize", allowed=lambda x: x.fins <= 7)
    for allowed in "fins <= 7", lambda x: ~(x.fins > 7):
        assert walls[1].optimum("maximize", allowed=allowed).wall.item() == "plain"


def test_the_nearest_design_has_only_what_is_chosen(walls):
    with pytest.raises(bac.DataError, match="The nearest is wall = plain, where"):
        walls[1].optimum(
            "minimize",
            output=0,
            constraints={0: (5, None)},
            inputs={"flow": (0.3, 0.5)},
            candidates={"wall": ["plain"], "fins": [np.nan]},
        )


def test_a_blank_that_no_label_explains_is_refused(walls):
    x = walls[0].copy()
    x.loc[x["fins"].first_valid_index(), "fins"] = np.nan
    with pytest.raises(bac.DataError, match=r"has nan at row \d+, column 2 \('fins'\)"):
        bac.fit([(x, heat(walls[0]))])


def test_blanks_in_files(walls, tmp_path, capsys):
    walls[0].assign(y=heat(walls[0])).to_csv(runs := tmp_path / "runs.csv", index=False)
    options = ["--target=y", "--categorical=wall", "--no-report", "--seed=0"]
    assert main(["fit", str(runs), f"--out={tmp_path}", *options]) == 0
    capsys.readouterr()
    rows = printed(capsys, "suggest", tmp_path, "--cost=1", "-n3", "--maximize", "--seed=0")
    assert rows["fins"].isna().any()
    assert (rows["fins"].isna() == (rows["wall"] == "plain")).all()
    assert_allclose(printed(capsys, "predict", tmp_path, runs)["mean"], heat(walls[0]))
