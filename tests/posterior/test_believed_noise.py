"""A stated noise is believed, however small or large it is."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bayes_arcokrig as bac
from bayes_arcokrig.covariance.points import Block
from bayes_arcokrig.runs.noise_weights import noise_weights
from tests import dense
from tests.predictive.test_predictive import assert_paths_agree

RNG = np.random.default_rng(5)
X, TOP = bac.nested_design([(0, 1), (0, 1)], [24, 10], seed=2)
NEW, ELSEWHERE = RNG.random((30, 2)), np.array([[0.37, 0.61]])


def cheap(x):
    return np.sin(5 * x[:, 0]) + x[:, 1] ** 2


def costly(x):
    return 1.5 * cheap(x) + np.cos(3 * x[:, 1])


LEVELS = [
    (x, code(x) + RNG.normal(0, 0.01, len(x)), np.full(len(x), 0.01))
    for x, code in [(X, cheap), (TOP, costly)]
]


@cache
def fitted():
    return bac.fit(LEVELS, seed=0)


def with_run(t, x, y, sd):
    levels = list(LEVELS)
    levels[t] = tuple(np.r_[own, more] for own, more in zip(levels[t], (x, [y], [sd]), strict=True))
    return levels


@pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")
def test_the_fit_passes_through_quiet_runs_as_it_does_through_exact_ones():
    x, y, between = np.array([0, 0.3, 0.6, 1]), np.array([0.1, 1.2, -0.4, 0.7]), [0.15, 0.45, 0.8]
    exact = bac.fit([(x, y, [0, 0.28, 0, 0.28])], seed=0).predict(between)
    for sd in (1e-9, 1e-4, 1e-2):
        fit = bac.fit([(x, y, [sd, 0.28, sd, 0.28])], seed=0)
        assert_allclose(fit.predict(x[::2]).mean, y[::2], atol=sd + 1e-6)
        assert (fit.predict(x[::2]).std < 2 * sd + 1e-5).all()
        near = fit.predict(between)
        assert (np.abs(near.mean - exact.mean) < 0.1 * exact.std).all()
        assert_allclose(near.std, exact.std, rtol=0.15)


def test_runs_that_contradict_their_sd_get_more_noise_but_quiet_ones_are_spared():
    x = np.r_[np.linspace(0, 1, 15).repeat(3), 0.31, 0.82]
    sd = np.r_[np.full(45, 0.01), 1e-7, 1e-7]
    y = np.sin(5 * x) + 20 * sd * np.random.default_rng(0).normal(size=47)
    fit, new = bac.fit([(x, y, sd)], seed=0), np.linspace(0, 1, 40)
    assert bac.score(fit.predict(new, noise=False), np.sin(5 * new)).coverage > 0.9
    assert_allclose(fit.predict(x[45:], noise=False).mean, y[45:], atol=0.005)


def rough_model(believed):
    x, sd = np.r_[X[:8], X[:2]], np.r_[0.1, 0.2, 0, 1e-4, np.full(6, 0.3)]
    [model] = bac.Cokriging([(x, cheap(x) + sd, sd)], kernel="matern52")._problem.groups[0].models
    return (
        model.level.x,
        model.level.sd[:, 0],
        (model.with_nugget_as("roughness") if believed else model),
    )


@pytest.mark.parametrize("believed", [True, False])
@given(st.lists(st.floats(-2, 1), min_size=5, max_size=5))
def test_the_matrix_is_the_dense_one(believed, logs):
    x, sd, model = rough_model(believed)
    candidate, z = model.candidates[1], model.design.runs.z
    theta = candidate.unpack(np.array([logs[: candidate.dim]]))
    eta, stated = np.exp(logs[2]), np.diag(model.design.stated / candidate.sigma2(theta))
    if believed:  # roughness, which repeats share
        extra = eta * (x[:, None] == x).all(axis=2)
    else:  # noise, of which a quiet run gets less
        s, c = np.minimum(sd**2 / np.mean(sd**2), 1), np.exp(logs[3])
        extra = np.diag(eta * s * (1 + c) / (s + c))
    smooth = dense.matern52(z, z, np.exp(-np.array(logs[:2])))
    found = candidate.covariance.matrix(theta)[0][model.design.pairs.positions]
    assert_allclose(found, smooth + extra + stated, atol=1e-10)
    # A prediction at a run's input shares that run's roughness, and none of its noise.
    points = model.design.runs
    assert_allclose(
        candidate.covariance.values(theta, Block(points, points))[0], smooth + believed * extra
    )


@pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")
def test_a_rough_code_with_a_tiny_sd_is_followed_at_its_runs_and_covered_between():
    def rough(x):
        return np.sin(4 * x) + 0.1 * np.sin(9000 * x)

    x, new = np.random.default_rng(3).random((2, 40))
    fit = bac.fit([(x, rough(x), 1e-6)], seed=0)
    assert bac.score(fit.predict(new), rough(new)).coverage >= 0.9
    assert_allclose(fit.predict(x).mean, rough(x), atol=1e-5)
    some = np.r_[x[:2], new[:3]]
    assert_paths_agree(fit.simulate(some, 20_000, seed=0), fit.predict(some))


@pytest.mark.statistical
def test_fine_detail_of_about_the_noises_size_stays_in_the_response():
    def detailed(x):
        return np.sin(4 * x) + 0.1 * np.sin(9000 * x)

    rng = np.random.default_rng(6)
    x, new = rng.random((2, 250))
    fit = bac.fit([(x, detailed(x) + rng.normal(0, 0.07, 250), 0.07)], seed=0)
    assert bac.score(fit.predict(new, noise=False), detailed(new)).coverage >= 0.9


def test_repeats_can_contradict_even_a_tiny_sd():
    x, new = np.linspace(0, 1, 15).repeat(3), np.linspace(0, 1, 15)
    y = np.sin(5 * x) + np.random.default_rng(4).normal(0, 0.1, 45)
    prediction = bac.fit([(x, y, 1e-6)], seed=0).predict(new, noise=False)
    assert bac.score(prediction, np.sin(5 * new)).coverage > 0.85


@pytest.mark.parametrize(
    ("t", "x"), [(0, ELSEWHERE), (0, TOP[:1]), (1, ELSEWHERE), (1, X[-1:]), (1, TOP[:1])]
)
def test_a_run_with_a_huge_sd_changes_nothing(t, x):
    fit = bac.fit(with_run(t, x, 640.0, 1000.0), seed=0)
    assert_array_equal(fit.predict(NEW).interval(), fitted().predict(NEW).interval())
    assert f"leaves out row {len(LEVELS[t][0])} " in repr(fit)


@pytest.mark.parametrize("sd", [2.0, 8.0])
def test_a_run_with_a_large_sd_changes_little(sd):
    before = fitted().predict(NEW)
    after = bac.fit(with_run(1, ELSEWHERE, costly(ELSEWHERE)[0] + sd, sd), seed=0).predict(NEW)
    assert np.mean(after.std) == pytest.approx(np.mean(before.std), rel=0.15)
    assert (np.abs(after.mean - before.mean) < 0.5 * before.std).all()


@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
def test_a_void_run_is_kept_through_all_that_a_fit_does(tmp_path):
    levels = with_run(1, ELSEWHERE, 640.0, 1000.0)
    bac.fit(levels, seed=0).save(tmp_path / "fit.nc")
    fit = bac.load(tmp_path / "fit.nc")
    assert_array_equal(fit.predict(NEW).var, fitted().predict(NEW).var)
    left = fit.loo()
    assert left.mean[-1] == pytest.approx(costly(ELSEWHERE)[0], abs=0.1)
    assert left.std[-1] == pytest.approx(1000, rel=0.2)
    assert_allclose(left.mean[:-1], fitted().loo().mean)
    assert_array_equal(fit.to_arviz(loo=True).observed_data.y, LEVELS[1][1])
    assert bac.score(left, levels[1][1]).rmse == bac.score(fitted().loo(), LEVELS[1][1]).rmse
    assert fit.suggest(cost=[1, 5], goal="minimize", candidates=ELSEWHERE).shape[0] == 1
    assert "too large to tell anything" in bac.report.render(fit)


@pytest.mark.parametrize("nugget", ["auto", False])
def test_a_level_on_noisy_partners_comes_as_near_to_its_runs_as_their_sd_says(nugget):
    x = np.random.default_rng(0).random((14, 2))
    low = 2 * np.sin(9 * x[:, 0]) * np.cos(5 * x[:, 1])
    noisy, high = low + np.random.default_rng(1).normal(0, 0.1, 14), (1.3 * low + x[:, 0])[:10]
    for sd in (1e-9, 0.01):
        fit = bac.fit([(x, noisy, 0.1), (x[:10], high, sd)], nugget=nugget, seed=0)
        assert fit._fitted.choices.levels[0][1].coupling == "noisy"
        at_runs = fit.predict(x[:10])
        assert_allclose(at_runs.mean, high, atol=sd)
        assert_allclose(at_runs.std, sd, rtol=0.05)
        assert_allclose(fit.predict(x[:10] + 1e-7).mean, at_runs.mean, atol=1e-4)
    some = np.r_[x[:2], x[:1], NEW[:2]]
    assert_paths_agree(paths := fit.simulate(some, 20_000, seed=0), fit.predict(some))
    assert_allclose(paths[:, 0], paths[:, 2])


@pytest.mark.parametrize("sd", [3, 100, 1000])
@pytest.mark.filterwarnings("ignore:.*stated noise is up to")
def test_one_noisy_run_does_not_rule_out_a_log_scale(sd):
    def skewed(x):
        return np.exp(7 * x[:, 0] + 2 * np.sin(4 * x[:, 1]))

    x, y = np.r_[X, ELSEWHERE], skewed(X) * (1 + np.random.default_rng(0).normal(0, 0.01, 24))
    fit = bac.fit([(x, np.r_[y, skewed(ELSEWHERE) + 1.5 * sd], np.r_[0.01 * y, sd])], seed=0)
    assert fit.transform == "log"
    assert np.median(np.abs(fit.predict(NEW).mean / skewed(NEW) - 1)) < 0.02


def test_runs_that_show_nothing_but_their_noise_change_little_however_many():
    rng, sd = np.random.default_rng(0), np.r_[np.full(8, 0.02), np.full(30, 1000)]
    x, new = np.r_[np.linspace(0, 1, 8), rng.random(30)], np.linspace(0, 1, 20)
    y = np.sin(4 * x) + rng.normal(0, sd)
    quiet, whole = (bac.fit([(x[:n], y[:n], sd[:n])], seed=0).predict(new) for n in (8, 38))
    assert (np.abs(whole.mean - quiet.mean) < 0.5 * quiet.std).all()
    assert whole.std.mean() == pytest.approx(quiet.std.mean(), rel=0.25)


def void_runs(y, sd):
    return noise_weights(y, sd) == 0


def test_a_large_value_with_a_large_sd_is_not_void_if_it_stands_out():
    y, sd = np.linspace(0, 1, 8), np.r_[np.full(8, 0.01), 100]
    assert np.flatnonzero(void_runs(np.r_[y, 150], sd)).tolist() == [8]
    assert not void_runs(np.r_[y, 5000], sd).any()


@given(st.integers(0, 10_000), st.floats(-6, 6), st.floats(-100, 100))
def test_weights_do_not_depend_on_the_order_the_unit_or_the_origin(seed, power, shift):
    rng = np.random.default_rng(seed)
    sd, order, unit = 10 ** rng.uniform(-3, 3, 12), rng.permutation(12), 10**power
    y = rng.normal(0, np.hypot(1, sd))
    moved = unit * (y[order] + shift), unit * sd[order]
    assert_allclose(noise_weights(*moved), noise_weights(y, sd)[order], rtol=1e-6)
    assert_array_equal(void_runs(*moved), void_runs(y, sd)[order])


def stated(outputs, names):
    """The sd that each output is given, when the columns of sd hold 1, 2, ..."""
    y = pd.DataFrame(dict.fromkeys(outputs, 100 * cheap(X)))
    sd = pd.DataFrame({name: np.full(24, k + 1.0) for k, name in enumerate(names)})
    return bac.Cokriging([(X, y, sd)])._problem.runs.levels[0].sd[0].tolist()


@pytest.mark.parametrize(
    ("outputs", "names", "expected"),
    [
        (["a", "b"], ["b_sd", "a_sd"], [2, 1]),
        (["a", "b"], ["a_sd", "b_sd"], [1, 2]),
        (["a", "b"], ["sd (b)", "sd (a)"], [2, 1]),
        (["drag", "lift"], ["liftErr", "DRAG err"], [2, 1]),
        (["drag", "drag max"], ["drag_max_sd", "drag_sd"], [2, 1]),
        (["m (kg)", "t (s)"], ["sd t (s)", "sd m (kg)"], [2, 1]),
        (["lift_mean", "drag_mean"], ["drag_sd", "lift_sd"], [2, 1]),
        (["CL", "CD"], ["CDStd", "CLStd"], [2, 1]),
        (["y1", "y2"], ["sd2", "sd1"], [2, 1]),
    ],
)
def test_columns_of_sd_go_to_the_outputs_that_they_name(outputs, names, expected):
    assert stated(outputs, names) == expected


def test_columns_of_sd_that_name_no_output_go_in_order_with_a_warning():
    with pytest.warns(bac.ModelWarning, match="taken in that order"):
        assert stated(["y1", "y2"], ["sd0", "sd1"]) == [1, 2]


def test_a_files_columns_of_sd_must_be_listed_as_its_outputs_are(tmp_path):
    (path := tmp_path / "runs.csv").write_text("x,a,b,a_sd,b_sd\n0,1,5,1,2\n1,2,6,1,2\n")
    with pytest.raises(bac.DataError, match="not in the order of their outputs"):
        bac.read_levels(path, target=["a", "b"], noise=["b_sd", "a_sd"])


@pytest.mark.parametrize(
    ("output", "name"),
    [("y (kN)", "sd (N)"), ("y", "sd (%)"), ("y", "sd percent"), ("y (mm)", "sd (cm)")],
)
def test_an_sd_in_other_units_is_refused_in_a_file_and_doubted_in_a_frame(output, name, tmp_path):
    with pytest.warns(bac.ModelWarning, match="may have other units"):
        stated([output], [name])
    (tmp_path / "runs.csv").write_text(f"x,{output},{name}\n0,1,5\n1,2,5\n2,4,5\n", "utf-8")
    with pytest.raises(bac.DataError, match=r"runs.csv.* has other units than its output"):
        bac.read_levels([tmp_path / "runs.csv"], target=output, noise=name)


@pytest.mark.parametrize(
    ("output", "name"),
    [
        ("y (kN)", "sd (kN)"),
        ("y (kN)", "sd"),
        ("y (%)", "sd (%)"),
        ("y", "sd(y)"),
        ("y (\u00b5m)", "sd (\u03bcm)"),
        ("y (N m)", "sd (Nm)"),
        ("y (°C)", "sd (K)"),
        ("y (m)", "sd (68%)"),
    ],
)
def test_an_sd_in_the_same_units_passes(output, name, tmp_path):
    (tmp_path / "runs.csv").write_text(f"x,{output},{name}\n0,1,5\n1,2,5\n2,4,5\n", "utf-8")
    levels = bac.read_levels([tmp_path / "runs.csv"], target=output, noise=name)
    assert bac.Cokriging(levels)._problem.runs.levels[0].sd.ravel().tolist() == [5, 5, 5]
