"""Evidence proposes, and error in the user's units can refuse."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.stats import qmc

import bayes_arcokrig as bac
from bayes_arcokrig.covariance.parameters import StudentT
from bayes_arcokrig.default.judge import ModelScores, judge
from bayes_arcokrig.default.screening import after_sampling, rescreen
from bayes_arcokrig.posterior.extensions import Extension
from bayes_arcokrig.result import fitted_of
from bayes_arcokrig.sampling.jobs import execute
from bayes_arcokrig.sampling.run import Settings, sample_level
from tests import dense

NEW = np.random.default_rng(1).random((300, 3))
PLANES = {
    "hinge": lambda x: np.maximum(x[:, 0] + x[:, 1] - 1.2, 0) + 0.3 * x[:, 2],
    "hinge in one input": lambda x: 3 * np.maximum(x[:, 0] - 0.7, 0) + x[:, 1],
    "least of two": lambda x: np.minimum(3 - x @ [2, 1, 0.3], 2.5 - x @ [0.2, 0.5, 1.5]),
}


def design(runs, inputs, seed):
    return qmc.LatinHypercube(inputs, seed=np.random.default_rng(seed)).random(runs)


def marks(evidence, error):
    return ModelScores(*np.array([[evidence], [error], [4 * error], [0.0]]))


def test_no_evidence_makes_up_for_a_far_larger_error():
    plain, wild, better, weak = marks(0, 0.1), marks(110, 0.8), marks(5, 0.11), marks(-3, 0.01)
    assert judge([plain, wild, better, weak]) == [2, 0]
    assert judge([plain, wild, better, weak], shortfall=4) == [2, 0, 3]


@given(st.lists(st.tuples(st.floats(-50, 50), st.floats(1e-4, 10)), min_size=1, max_size=6))
def test_the_simplest_always_stays_and_none_that_stays_is_far_worse(pairs):
    accepted = judge([marks(*pair) for pair in pairs])
    evidence, errors = np.array(pairs).T
    assert 0 in accepted
    assert (errors[accepted] <= 2 * errors[0]).all()
    assert (np.diff(evidence[accepted]) <= 0).all()
    assert set(np.flatnonzero((evidence > evidence[0]) & (errors <= errors[0]))) <= set(accepted)


@pytest.mark.parametrize("rows", [np.arange(14), np.arange(1, 14, 2)], ids=["all", "some"])
def test_left_out_runs_are_those_of_the_dense_formula(rows):
    x, phi = design(14, 2, 0), np.array([0.6, 0.9])
    model = bac.Cokriging([(x, np.sin(5 * x[:, 0]) * x[:, 1])], kernel="matern52", nugget=False)
    [level] = fitted_of(model.condition([phi])).emulators[0].levels
    location, scale = level.model.left_out(0, level.chains.theta[0, 0], rows)[..., 0]
    x, y, ones = level.model.level.x[rows], level.model.level.y[rows, 0], np.ones((len(rows), 1))
    ratios = []
    for i in range(len(rows)):
        rest = np.arange(len(rows)) != i
        [mean], [[scale2]], *_ = dense.krige(x[rest], y[rest], ones[1:], x[[i]], ones[:1], phi)
        assert location[i] == pytest.approx(mean)
        ratios.append(scale[i] / scale2**0.5)
    assert min(ratios) >= 1 - 1e-9  # the allowance for being wrong can only widen it
    assert max(ratios) < 2


@pytest.mark.parametrize("bound", [1.0, 6.25, np.inf])
def test_a_bounded_prior_is_normalised(bound):
    prior = StudentT("a", 1, 0.3, 0.8, bound)
    total, _ = integrate.quad(
        lambda a: np.exp(prior.log_prior(np.array([[a]]))[0]), -np.inf, np.inf
    )
    assert total == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize(
    ("shape", "seed"),
    [
        pytest.param(shape, seed, marks=[pytest.mark.statistical] * (seed > 0))
        for shape in PLANES
        for seed in range(10)
    ],
)
def test_planes_are_predicted_as_well_as_by_the_plain_model(shape, seed):
    x, code = design(70, 3, seed), PLANES[shape]
    fit, plain = (bac.fit([(x, code(x))], extensions=v, seed=0) for v in ("auto", False))
    own, other = (bac.score(each.predict(NEW), code(NEW)) for each in (fit, plain))
    assert own.rmse < 2 * other.rmse
    assert np.ptp(fit.predict(NEW).interval(), axis=0).max() < 10 * code(NEW).std()
    assert np.abs(fit.draws.get("warp", 0)).max() < 10


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")
@pytest.mark.parametrize("runs", [50, 70, 100, 140])
def test_more_runs_of_a_hinge_keep_the_probability_of_failure(runs):
    x, code = design(runs, 3, 0), PLANES["hinge"]
    truth = np.mean(code(np.random.default_rng(0).random((2_000_000, 3))) > 0.8)
    result = bac.fit([(x, code(x))], seed=0).propagate(dict.fromkeys(range(3), (0, 1)), seed=0)
    assert truth / 2 < result.probability(above=0.8).value < 2 * truth


def test_an_extension_is_judged_again_where_the_sampler_takes_it():
    x, seed = design(40, 2, 0), np.random.SeedSequence(0)
    [model] = bac.Cokriging([(x, PLANES["hinge in one input"](x))])._problem.groups[0].models
    found = execute(rescreen(model.extended([Extension("warp", "gaussian", False, (0,))]), seed))
    targets = [*map(found.model.density, range(len(found.guesses)))]
    chains = execute(sample_level(targets, Settings(), seed, found.guesses))
    assert after_sampling(found, chains) is None  # the mode is the one that was screened
    missed = replace(found.guesses[-1], log_evidence=found.guesses[-1].log_evidence - 20)
    fewer = after_sampling(replace(found, guesses=[*found.guesses[:-1], missed]), chains)
    assert fewer.model.extensions == ()


def test_a_varying_noise_is_nowhere_far_above_that_of_the_runs():
    x = design(30, 3, 0)
    x = x[x.sum(axis=1) < 1.8]
    [model] = bac.Cokriging([(x, np.sin(x.sum(axis=1)))])._problem.groups[0].models
    extension = Extension("stationary", "gaussian", True, noise_inputs=(0, 1, 2))
    candidate = model.extended([extension]).candidates[-1]
    theta = candidate.unpack(np.full((1, candidate.dim), 3.0))
    corner = model.points(x.max(axis=0)[None], np.zeros((1, 1)))
    at_runs = candidate.covariance.roughness(theta, model.design.runs)
    assert_allclose(candidate.covariance.roughness(theta, corner), 4 * at_runs.max())


@pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")
def test_an_input_with_four_values_is_not_warped():
    x = design(32, 2, 0)
    x[:, 0] = np.resize(np.linspace(0, 1, 4), 32)
    fit = bac.fit([(x, np.log(x + 0.1).prod(axis=1))], transform="none", log_inputs=[], seed=0)
    warp = np.abs(fit.draws.warp).mean(["chain", "draw", "level"])
    assert warp[0] == 0 < warp[1]


def test_levels_in_reverse_are_told_at_once_and_fitted_without_a_stall(tmp_path):
    x = design(50, 3, 0)

    def code(x):
        return np.sin(4 * x[:, 0] + 2 * x[:, 1]) + x[:, 2] ** 2

    levels = [(x[:12], 1.3 * code(x[:12]) + np.cos(3 * x[:12, 2])), (x, code(x))]
    with pytest.warns(bac.ModelWarning, match="wrong order"):
        model = bac.Cokriging(levels)
    fit = model.sample(seed=0)
    assert fit.converged
    assert fit.summary().evaluations.sum() < 100_000
    assert "fitted alone" in repr(fit)
    assert (fit.draws.gamma == 0).all()
    own, alone = (bac.score(v.predict(NEW), code(NEW)) for v in (fit, bac.fit(levels[1:], seed=0)))
    assert own.rmse < 1.5 * alone.rmse
    fit.save(tmp_path / "fit.nc")
    assert_allclose(bac.load(tmp_path / "fit.nc").predict(NEW).var, fit.predict(NEW).var)


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")
@pytest.mark.parametrize("steepness", [5, 10, 20])
def test_a_steep_probit_is_covered(steepness):
    def code(x):
        return stats.norm.cdf(steepness * (x[:, 0] + 0.4 * np.sin(2 * x[:, 1]) - 0.8))

    designs = [design(20, 2, seed) for seed in range(8)]
    fits = [bac.fit([(x, code(x))], limits=(0, 1), seed=0) for x in designs]
    assert np.mean([bac.score(v.predict(NEW[:, :2]), code(NEW)).coverage for v in fits]) > 0.88
