"""Which outputs share their ranges, and that groups which interleave keep the outputs' order."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayes_arcokrig as bac
from bayes_arcokrig.result import fitted_of

X, TOP = bac.nested_design([(0, 1)] * 3, [30, 12], seed=0)
NEW = 0.05 + 0.9 * np.random.default_rng(0).random((40, 3))
OFFSETS = 10 * np.arange(12)

pytestmark = pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")


def families(x):
    """Output j depends on input j mod 3 alone, and lies around 10 j."""
    j = np.arange(12)
    return np.sin(6 * x[:, j % 3] + 0.7 * j) + OFFSETS


def groups(fit):
    fitted = fitted_of(fit)
    return [fitted.runs.places_of(each.runs).tolist() for each in fitted.emulators]


@pytest.fixture(scope="module")
def fit():
    return bac.fit([(X, 0.9 * families(X) + 0.1 * X[:, :1]), (TOP, families(TOP))], seed=0)


def test_many_outputs_are_grouped_by_how_they_depend_on_the_inputs(fit):
    assert groups(fit) == [[0, 3, 6, 9], [1, 4, 7, 10], [2, 5, 8, 11]]
    assert_allclose(fit.predict(NEW).mean, families(NEW), atol=0.01)


def test_every_result_has_the_outputs_in_their_order(fit):
    prediction, truth = fit.predict(NEW), families(NEW)
    for values in (
        *prediction.interval(),
        *prediction.band(),
        fit.simulate(NEW, 3, seed=0),
        fit.paths(3, seed=0)(NEW),
    ):
        assert np.abs(values - truth).max() < 0.5
    assert_allclose(prediction.cdf(prediction.quantile(0.3)), 0.3, atol=0.01)
    assert_array_equal(np.abs(prediction.gradient).mean(axis=0).argmax(axis=1), np.arange(12) % 3)
    assert_allclose(fit.loo().mean, families(TOP), atol=0.5)
    draws = fit.draws.isel(level=0).median(["chain", "draw"])
    assert draws.output.values.tolist() == [f"y{j}" for j in range(12)]
    assert_array_equal(draws.phi.argmin("input"), np.arange(12) % 3)
    assert_allclose(draws.beta.squeeze(), 0.9 * OFFSETS, atol=4)
    again = fit.to_arviz(loo=True).posterior_predictive["y"].median(["chain", "draw"])
    assert_allclose(again, families(TOP), atol=0.5)


def test_the_analyses_take_outputs_of_several_groups(fit):
    table = fit.sensitivity(output=[3, 0, 1], seed=0)["total"].unstack("input", sort=False)
    assert list(table.idxmax(axis=1).items()) == [("y0", "x0"), ("y1", "x1"), ("y3", "x0")]
    truth = np.array([[0.3, 0.6, 0.45]])
    priors = {f"x{i}": (0, 1) for i in range(3)}
    result = fit.calibrate(families(truth), 0.01, priors=priors, discrepancy=False, seed=0)
    assert_allclose([float(result.draws[name].mean()) for name in priors], truth[0], atol=0.01)


def test_the_groups_are_saved(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = bac.load(tmp_path / "fit.nc")
    assert groups(again) == groups(fit)
    assert_array_equal(again.predict(NEW).interval(), fit.predict(NEW).interval())


@pytest.mark.parametrize(
    ("positions", "options", "count"),
    [
        (3, {}, 3),
        (3, {"share_ranges": True}, 1),
        (3, {"along": [0, 0.5, 1]}, 1),
        (30, {}, 1),
    ],
)
def test_a_few_outputs_have_their_own_ranges_and_a_curve_shares_them(positions, options, count):
    t = np.linspace(0, 1, positions)
    y = np.exp(-(1 + X[:, :1]) * t) * (1 + X[:, 1:2] * t) + X[:, 2:]
    assert len(groups(bac.Cokriging([(X, y)], **options).optimize(seed=0, effort=1))) == count


def test_given_ranges_serve_all_outputs():
    model = bac.Cokriging([(X, families(X)[:, :3])], kernel="matern52", nugget=False)
    assert model.posterior(0).ndim == 3
    assert groups(model.condition([[0.5, 0.5, 0.5]])) == [[0, 1, 2]]


def test_outputs_that_one_input_rules_are_no_curve():
    def outputs(x):
        a, b, c = x.T
        own = [np.sin(9 * b), c**2, b * c, np.exp(-6 * c), b, np.cos(8 * c), c, b**3, np.sin(3 * c)]
        return 6 * a[:, None] + np.column_stack(own)

    x, new = np.split(np.random.default_rng(0).random((140, 3)), [40])
    errors = bac.Cokriging([(x, outputs(x))]).optimize(seed=0).predict(new).mean - outputs(new)
    assert (np.sqrt((errors**2).mean(axis=0)) < 0.02 * outputs(new).std(axis=0)).all()
