import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import bayes_arcokrig as bac
from bayes_arcokrig.analysis.events import Event
from bayes_arcokrig.analysis.inputs.reading import read_inputs
from bayes_arcokrig.analysis.propagation.importance import (
    BATCHES,
    ImportanceSample,
    ImportanceSampler,
    by_priority,
)
from bayes_arcokrig.predictive.estimate import Estimate
from bayes_arcokrig.result import fitted_of

INPUTS = {"load": stats.norm(10, 2), "k": stats.norm(3, 0.5)}
SUM = stats.norm(10 - 2 * 3, np.hypot(2, 1))  # of load − 2k


def fit_of(code, inputs=INPUTS, runs=20, **options):
    wide = {name: each.ppf([1e-9, 1 - 1e-9]) for name, each in inputs.items()}
    [x] = bac.nested_design(wide, [runs], seed=0)
    return bac.fit([(x, code(x))], seed=0, **options)


def assert_holds(estimate, exact, rel):
    lower, upper = estimate.interval(0.999)
    assert np.all((lower <= exact) & (exact <= upper))
    assert_allclose(estimate.value, exact, rtol=rel)


@pytest.fixture(scope="module")
def linear():
    return fit_of(lambda x: x.load - 2 * x.k)


@pytest.fixture(scope="module")
def result(linear):
    return linear.propagate(INPUTS, seed=0)


def test_moments_and_quantiles_are_exact(result):
    assert_holds(result.mean, SUM.mean(), 1e-3)
    assert_holds(result.std, SUM.std(), 2e-3)
    q = [1e-6, 0.001, 0.2, 0.5, 0.95, 1 - 1e-7]
    assert_holds(result.quantile(q), SUM.ppf(q), 5e-3)


@pytest.mark.parametrize("p", [0.3, 0.02, 1e-4, 1e-7])
def test_probabilities_are_exact_on_both_sides(result, p):
    assert_holds(result.probability(above=SUM.isf(p)), p, 0.04)
    assert_holds(result.probability(below=SUM.ppf(p)), p, 0.04)
    both = result.probability(above=SUM.isf(p)).value + result.probability(below=SUM.isf(p)).value
    assert both == pytest.approx(1, abs=1e-12)


def test_between_two_thresholds(result):
    assert_holds(result.probability(above=3, below=6), SUM.cdf(6) - SUM.cdf(3), 0.01)
    assert_holds(result.probability(above=12, below=13), SUM.sf(12) - SUM.sf(13), 0.05)
    # So thin a band may lie between all the points, and then the bound must say so.
    with warnings.catch_warnings(action="ignore"):
        assert result.probability(above=4, below=4 + 1e-6).interval()[1] > 1e-6 * SUM.pdf(4)


def test_a_rare_event_in_thirty_inputs_on_one_side_and_on_two():
    inputs = {f"x{i}": stats.norm() for i in range(30)}
    [x] = bac.nested_design(dict.fromkeys(inputs, (-6, 6)), [40], seed=0)
    model = bac.Cokriging([(x, x.sum(axis=1) / np.sqrt(30))], kernel="gaussian", trend="linear")
    result = model.condition([10.0] * 30).propagate(inputs, seed=0)
    assert_holds(result.probability(above=5), stats.norm.sf(5), 0.1)
    lower, upper = result.probability(above=-4, below=4.2).interval(0.999)
    assert lower < stats.norm.cdf(4.2) - stats.norm.cdf(-4) < upper < lower + 2e-5


def test_a_rare_event_with_six_separate_parts():
    inputs = {f"x{i}": stats.norm() for i in range(8)}
    [x] = bac.nested_design(inputs, [12], seed=0)
    fitted = fitted_of(bac.Cokriging([(x, x.x0)], kernel="gaussian").condition([10.0] * 8))
    sampler = ImportanceSampler(fitted.emulators[0], 0, read_inputs(fitted.runs, inputs))
    at = sampler._at
    sampler._at = lambda x, weights: replace(
        at(x, weights), mean=x[:, :6].max(axis=1), sd=0 * weights
    )
    sample = sampler.toward(lambda _: Event(low=4.3), np.random.default_rng(0))
    assert sample.share(Event(low=4.3)) == pytest.approx(1 - stats.norm.cdf(4.3) ** 6, rel=0.05)


def test_a_log_scale_gives_the_lognormal():
    fit = fit_of(lambda x: np.exp(x.load / 4 - x.k / 2), transform="log")
    result, exact = fit.propagate(INPUTS, seed=0), stats.lognorm(SUM.std() / 4, scale=np.e)
    assert_holds(result.mean, exact.mean(), 2e-3)
    assert_holds(result.std, exact.std(), 0.01)
    assert_holds(result.quantile(0.999), exact.ppf(0.999), 0.01)
    with pytest.warns(bac.ModelWarning, match="no path reaches.*log scale"):
        assert str(result.probability(below=0)) == "under 1e-8"


def test_intervals_are_those_of_joint_paths_on_a_grid():
    x, grid = np.linspace(-4, 4, 12), np.linspace(-5, 5, 701)
    levels = [(x, np.sin(1.5 * x) + x), (x[::2], 2 * (np.sin(1.5 * x) + x)[::2] + np.cos(x[::2]))]
    fit = bac.Cokriging(levels, kernel="matern32").condition([[2.0], [3.0]])
    paths, weights = fit.simulate(grid, 4000, seed=0), stats.norm.pdf(grid) / 70
    result = fit.propagate({0: stats.norm()}, seed=0)
    pairs = (result.mean, paths), (result.probability(above=5), paths > 5)
    for estimate, values in pairs:
        lower, upper = estimate.interval(0.8)
        for end, q in [(lower, 0.1), (estimate.value, 0.5), (upper, 0.9)]:
            share = (values @ weights < end).mean()
            assert share == pytest.approx(q, abs=4 * np.sqrt(q * (1 - q) / 384))


def test_a_table_keeps_its_dependence_and_its_own_error(linear):
    rows = np.random.default_rng(0).multivariate_normal([10, 3], [[4, 0.9], [0.9, 0.25]], 5000)
    y, table = rows @ [1, -2], pd.DataFrame(rows, columns=["load", "k"])
    result = linear.propagate(table[["k", "load"]], seed=0)
    assert result.std.value == pytest.approx(y.std(), rel=2e-3)
    assert result.probability(above=7).value == pytest.approx((y > 7).mean(), abs=1e-9)
    assert np.ptp(result.mean.interval()) == pytest.approx(4.7 * y.std() / np.sqrt(5000), rel=0.6)
    with pytest.warns(bac.ModelWarning, match="5,000 samples resolve no less"):
        assert result.probability(above=10).interval() == (0, pytest.approx(3 / 5000))
    with pytest.raises(ValueError, match="Give more samples"):
        result.quantile(1e-5)
    assert linear.propagate(table.to_dict("list"), seed=0).mean.value == result.mean.value


def test_labels_fixed_inputs_and_several_outputs():
    bounds = {"a": (-1, 2), "b": (0, 1), "metal": ["steel", "brass"]}
    x, top = bac.nested_design(bounds, [30, 16], seed=0)
    u = x.a + 2 * (x.metal == "steel") + x.b
    y = pd.DataFrame({"u": u, "v": x.a**2})
    fit = bac.fit([(x, 0.5 * y + 1), (top, y[:16])], share_ranges=False, seed=0)
    inputs = {"a": (0, 1), "b": 0.25, "metal": {"steel": 0.1, "brass": 0.9}}
    result = fit.propagate(inputs, seed=0)
    assert_allclose(result.mean.value, [0.95, 1 / 3], rtol=5e-3)
    assert_allclose(result.probability(above=[2.75, 0.25]).value, [0.05, 0.5], rtol=0.03)
    assert result.quantile([0.1, 0.2, 0.3]).value.shape == (3, 2)
    table = result.summary(above={"u": 2.75, "v": 0.25})
    assert table.loc[("v", "P(v > 0.25)"), "value"] == pytest.approx(0.5, rel=0.01)
    alone = fit.propagate(inputs | {"metal": "steel"}, output="u", seed=0)
    assert alone.mean.value == pytest.approx(2.75, rel=5e-3)
    with pytest.raises(bac.DataError, match="add up to 1"):
        fit.propagate(inputs | {"metal": {"steel": 0.5, "brass": 0.9}})
    with pytest.raises(bac.DataError, match="Did you mean 'steel'"):
        fit.propagate(inputs | {"metal": "steal"})


def test_limits_hold_a_share_of_the_distribution():
    x = np.linspace(0, 1, 9)
    fit = bac.Cokriging([(x, x)], kernel="gaussian", trend="linear", limits=(0, 1)).condition([1.0])
    with warnings.catch_warnings(action="ignore"):
        result = fit.propagate({0: (-1, 1)}, seed=0)
        assert result.mean.value == pytest.approx(0.25, abs=1e-3)
        assert result.probability(above=0).value == pytest.approx(0.5, abs=2e-3)
        assert result.probability(below=0).value == 0


def test_a_scale_that_the_fit_chose_does_not_rule_failure_out():
    x = np.linspace(0, 3, 12)
    fit = bac.fit([(x, np.exp(2 * x) * (1 + 0.1 * np.sin(3 * x)))], seed=0)
    assert fit.transform == "log"
    with pytest.warns(bac.ModelWarning) as caught:
        found = fit.propagate({0: stats.norm(1.5, 0.7)}, seed=0).probability(below=0)
    assert any("new fit with transform='none'" in str(each.message) for each in caught)
    assert found.interval()[1] > 1e-6


def test_no_answer_depends_on_the_order_of_the_questions(linear, result):
    other = linear.propagate(INPUTS, seed=0)
    assert other.probability(above=12).interval() == result.probability(above=12).interval()
    assert other.mean.interval() == result.mean.interval()


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="SciPy has no distributions of that kind")
def test_the_newer_kind_of_distribution(linear, result):
    inputs = [stats.Normal(mu=10, sigma=2), stats.Normal(mu=3, sigma=0.5)]
    assert linear.propagate(inputs, seed=0).std.value == pytest.approx(result.std.value)


def test_an_unreachable_threshold_is_a_bound_and_no_bare_zero(result):
    with pytest.warns(bac.ModelWarning, match=r"P\(y > 1000\) is under 1e-8: no path reaches"):
        found = result.probability(above=1000)
    assert (str(found), found.interval()) == ("under 1e-8", (0, 1e-8))
    with pytest.warns(bac.ModelWarning, match="over 1 − 1e-8"):
        assert result.probability(below=1000).interval() == (1 - 1e-8, 1)


def test_inputs_beyond_the_runs_get_a_warning(linear):
    with pytest.warns(bac.ModelWarning, match="beyond the runs, most along 'load'"):
        linear.propagate(INPUTS | {"load": stats.norm(25, 2)})
    [x] = bac.nested_design({"load": (4, 16), "k": (1, 5)}, [20], seed=0)
    result = bac.fit([(x, x.load + x.k / 10)], seed=0).propagate(INPUTS, seed=0)
    with pytest.warns(bac.ModelWarning, match="It rests on extrapolation"):
        result.probability(above=19)


def test_a_summary_gives_one_warning_for_all_answers_that_rest_on_extrapolation(linear):
    with pytest.warns(bac.ModelWarning, match="distribution lies beyond the runs"):
        result = linear.propagate(INPUTS | {"load": stats.norm(30, 2)}, seed=0)
    with pytest.warns(bac.ModelWarning) as caught:
        result.summary(above=25)
    [message] = [str(each.message) for each in caught]
    assert "of what decides P(y > 25)" in message
    assert message.endswith("The same holds for the mean of y and 4 other answers.")


def test_noise_is_said_to_be_left_out():
    x = np.linspace(0, 1, 40)
    fit = bac.fit([(x, x + np.random.default_rng(0).normal(0, 0.2, 40))], nugget=True, seed=0)
    with pytest.warns(bac.ModelWarning, match="beneath the noise"):
        fit.propagate({0: (0, 1)})


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"load": (0, 1)}, "says nothing of 'k'"),
        (INPUTS | {"lod": 1}, "no input 'lod'. Did you mean 'load'"),
        (INPUTS | {0: 1}, "names 'load' twice"),
        (INPUTS | {"k": stats.norm(3, 0)}, "'k' has a distribution with no spread"),
        (INPUTS | {"k": (3, 3)}, "'k' has a distribution with no spread"),
        (INPUTS | {"k": (4, 3)}, "low end first"),
        (INPUTS | {"k": stats.norm}, "Call it with its parameters"),
        (INPUTS | {"k": stats.norm([1, 2])}, "array of distributions"),
        (INPUTS | {"k": stats.multivariate_normal([0, 0])}, "table of samples"),
        (INPUTS | {"k": "soft"}, "Give a SciPy distribution"),
        (INPUTS | {"k": np.nan}, "finite number"),
        ({"load": 1, "k": 2}, "Every input that the fit knows is fixed"),
        (np.ones((5, 2)), "has 5 rows"),
        (None, "Give a mapping"),
    ],
)
def test_bad_inputs(linear, inputs, message):
    with pytest.raises(bac.DataError, match=message):
        linear.propagate(inputs)


def test_bad_questions(result):
    for options, message in [
        ({}, "Give the threshold"),
        ({"above": np.nan}, "finite number"),
        ({"above": 2, "below": 1}, "No value is both"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.probability(**options)
    with pytest.raises(ValueError, match="strictly between"):
        result.quantile(95)


def test_sobol_indices_under_distributions():
    inputs = {"a": stats.norm(1, 1), "b": stats.lognorm(0.3), "c": stats.uniform(0, 1)}
    [x] = bac.nested_design(inputs, [30], seed=0)
    fit, b = bac.fit([(x, x.a * x.b)], seed=0), inputs["b"]
    parts = np.array([b.mean() ** 2, b.var(), 0])
    whole, table = parts.sum() + b.var(), fit.sensitivity(inputs=inputs, seed=0)
    assert_allclose(table["first"], parts / whole, atol=0.01)
    assert_allclose(table["total"], (parts + b.var() * np.array([1, 1, 0])) / whole, atol=0.01)
    with pytest.raises(bac.DataError, match="independent inputs"):
        fit.sensitivity(inputs=x)
    with pytest.raises(ValueError, match="not both"):
        fit.sensitivity(inputs=inputs, bounds={"c": (0, 1)})


@pytest.mark.parametrize(
    ("value", "half", "text"),
    [
        (251.234, 2.1, "251.2 (95% interval 249.2 to 253.2)"),
        (1234567.0, 3e4, "1.235e6 (95% interval 1.206e6 to 1.263e6)"),
        (-0.0123, 0.01, "-0.012 (95% interval -0.022 to -0.003)"),
    ],
)
def test_an_estimate_prints_as_a_person_would_write_it(value, half, text):
    assert str(Estimate(np.array(value), value + half * np.linspace(-1, 1, 201))) == text


@given(st.integers(16, 5000), st.integers(0, 100))
def test_condensing_keeps_the_weight_of_each_side_in_each_batch(count, seed):
    rng = np.random.default_rng(seed)
    margin, weights = rng.normal(seed % 3, size=count), rng.lognormal(0, 4, count)
    many = ImportanceSample(
        margin[:, None], weights, np.arange(count) * BATCHES // count, margin, margin
    )
    few = many.condensed(margin, 256, rng)
    assert len(few.x) <= 256
    for side in (-1, 1):
        kept, given = (np.bincount(v.batch, v.weights * (side * v.mean > 0)) for v in (few, many))
        assert_allclose(kept, given, rtol=1e-9)


@pytest.mark.parametrize("runs", [10, 40])
def test_outputs_that_are_drawn_together_have_the_answers_of_each_alone(runs):
    def code(x):
        return np.exp(np.sin(2 * x[:, :1] + 3 * t) + x[:, 1:] * t)

    t, x = np.linspace(0, 1, 14), stats.qmc.Halton(2, seed=0).random(runs)
    fit, inputs = bac.fit([(x, code(x))], along=t, seed=0), [stats.norm(0.5, 0.1)] * 2
    y = code(inputs[0].ppf(stats.qmc.Sobol(2, seed=0).random(2**16)))
    truths = y.mean(axis=0), y.std(axis=0), *np.quantile(y, [0.05, 0.5, 0.95], axis=0)
    together = fit.propagate(inputs, seed=0).summary(prob=0.999)
    lower, upper = together[["lower", "upper"]].to_numpy().reshape(len(t), -1, 2).T
    assert np.all((lower < truths) & (truths < upper))
    ours = fit.propagate(inputs, seed=0).summary().iloc[-5:].reset_index()
    alone = fit.propagate(inputs, output=-1, seed=1).summary().reset_index()
    widths = [each.upper - each.lower for each in (ours, alone)]
    assert np.all(np.abs(ours.value - alone.value) < widths[0] / 2)
    assert np.all(widths[0] > 0.6 * widths[1])


def test_priority_sampling_is_unbiased():
    rng = np.random.default_rng(0)
    mass = rng.lognormal(0, 2, 50)
    sums = [by_priority(mass, 10, rng)[1].sum() for _ in range(2000)]
    assert abs(np.mean(sums) - mass.sum()) < 4 * stats.sem(sums)


@pytest.mark.parametrize("chance", [1e-3, 3e-5])
def test_moments_see_a_rare_label_with_a_large_effect(chance):
    inputs = {"a": stats.norm(), "m": {"sound": 0.5 - chance, "cracked": chance, "worn": 0.5}}
    [x] = bac.nested_design(inputs, [21], seed=0)
    fit = bac.fit([(x, x.a + 500 * (x.m == "cracked"))], transform="none", seed=0)
    for seed in range(4):
        result = fit.propagate(inputs, seed=seed)
        with warnings.catch_warnings(action="ignore"):
            assert_holds(result.std, np.sqrt(1 + 500**2 * chance * (1 - chance)), 0.05)
        assert_holds(result.probability(above=100), chance, 0.05)


def test_a_moment_that_does_not_exist_gets_a_warning(linear):
    with warnings.catch_warnings(record=True, action="always") as caught:
        linear.propagate({"load": stats.t(2, 10, 0.01), "k": 3}, seed=0).std.interval()
    assert any("may not exist at all" in str(each.message) for each in caught)


def test_tail_quantiles_and_bounds_beyond_the_runs_get_a_warning():
    [x] = bac.nested_design({"load": (4, 16), "k": (1, 5)}, [20], seed=0)
    result = bac.fit([(x, x.load - 9 + x.k / 10)], seed=0).propagate(INPUTS, seed=0)
    with pytest.warns(bac.ModelWarning, match="0.999999 quantile of y comes from inputs beyond"):
        result.quantile(1 - 1e-6)
    with pytest.warns(bac.ModelWarning, match="That bound rests on extrapolation"):
        result.probability(above=100)


def test_an_input_that_may_be_negative_where_the_fit_takes_its_log():
    x = np.geomspace(0.02, 30, 15)
    fit = bac.fit([(x, 2 * x)], log_inputs=[0], seed=0)
    with pytest.warns(bac.ModelWarning, match="beyond the runs"):
        fit.propagate({0: stats.norm(1, 0.5)})


def test_thresholds_by_name():
    x = np.linspace(0, 1, 9)
    result = bac.fit([(x, pd.DataFrame({"u": x, "v": 2 * x}))], seed=0).propagate([(0, 1)], seed=0)
    found = result.probability(above=pd.Series({"v": 0.5, "u": 0.9})).value
    assert_allclose(found, [0.1, 0.75], rtol=0.02)
    for named, message in [({"u": 1, "w": 1}, "no output 'w'"), ({"u": 1}, "'v' has no threshold")]:
        with pytest.raises(ValueError, match=message):
            result.probability(above=named)


@pytest.mark.statistical
def test_sobol_intervals_hold_the_monte_carlo_error_of_heavy_tails():
    inputs = {"a": stats.lognorm(1), "b": stats.lognorm(0.5)}
    [x] = bac.nested_design(inputs, [20], seed=0)
    fit = bac.fit([(x, x.a * x.b**2)], seed=0)
    exact = np.expm1(1) / np.expm1(2)  # of each, since a and b² have one distribution
    for seed in range(3):
        table = fit.sensitivity(inputs=inputs, seed=seed, prob=0.99)
        assert ((table.first_lower < exact) & (exact < table.first_upper)).all()


def test_a_distribution_with_no_formula_for_its_quantiles(linear):
    class Triangle(stats.rv_continuous):
        def _cdf(self, x):
            return ((x - 8) / 4) ** 2

    result = linear.propagate({"load": Triangle(a=8, b=12)(), "k": 3}, seed=0)
    assert result.quantile(0.25).value == pytest.approx(4, abs=0.005)
