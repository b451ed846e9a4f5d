"""`moves=`: emcee's own moves on a level's posterior, as a second opinion on the tuned ones."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import emcee
import numpy as np
import pytest

import bayes_arcokrig as bac
from bayes_arcokrig.sampling.convergence import mean_ess
from bayes_arcokrig.sampling.stock_moves import checked_moves
from tests.conftest import reference

FULL = reference("full_bayes")
MODEL = bac.Cokriging(FULL["levels"], kernel=bac.Candidates("matern52", "gaussian"))
QUICK = bac.Cokriging(FULL["levels"][:1], kernel="matern52", nugget=False)


@cache
def tuned():
    return MODEL.sample(seed=0)


def mean_and_error(fit):
    log_phi = np.log(fit.draws.phi.values[..., 0])
    return log_phi.mean(axis=(0, 1)), log_phi.std(axis=(0, 1)) / np.sqrt(mean_ess(log_phi))


@pytest.mark.parametrize("move", [emcee.moves.DEMove, emcee.moves.StretchMove])
def test_they_agree_with_the_tuned_moves_and_with_the_grid(move):
    fit = MODEL.sample(seed=1, moves=move())
    assert fit.converged
    (mean, error), (expected, its_error) = mean_and_error(fit), mean_and_error(tuned())
    np.testing.assert_array_less(np.abs(mean - expected), 4 * np.hypot(error, its_error))
    np.testing.assert_array_less(np.abs(mean - FULL["cases"][2]["log_phi_mean"]), 4 * error)
    for each in (fit, tuned()):
        assert each.summary().acceptance_fraction.between(0.1, 1).all()


def test_the_acceptance_fraction_is_that_of_emcee():
    fit = QUICK.sample(seed=0, moves=emcee.moves.StretchMove())
    sampler = emcee.EnsembleSampler(32, 1, QUICK.posterior(0).log_prob, vectorize=True)
    sampler.random_state = np.random.MT19937(0).state
    sampler.run_mcmc(-np.log(np.unique(fit.draws.phi)[::7][:32, None]), 500)
    # Each is the mean of some thousands of steps.
    expected = sampler.acceptance_fraction.mean()
    assert fit.summary().acceptance_fraction.item() == pytest.approx(expected, abs=0.03)


def test_a_seed_repeats_on_any_executor_and_a_file_keeps_the_figures(tmp_path):
    fit = QUICK.sample(seed=0, moves=emcee.moves.DEMove())
    with ThreadPoolExecutor(2) as pool:
        assert QUICK.sample(seed=0, moves=emcee.moves.DEMove(), executor=pool).draws.equals(
            fit.draws
        )
    fit.save(tmp_path / "fit.nc")
    assert bac.load(tmp_path / "fit.nc").summary().equals(fit.summary())


def test_the_verdict_is_as_strict():
    with pytest.warns(bac.ConvergenceWarning):
        fit = QUICK.sample(seed=0, moves=emcee.moves.GaussianMove(1e-8), max_evaluations=20_000)
    assert not fit.converged


@pytest.mark.parametrize("moves", [emcee.moves.DEMove, "de", [], [(emcee.moves.DEMove(), 0)]])
def test_other_things_are_refused(moves):
    with pytest.raises(ValueError, match=r"such as emcee.moves.DEMove\(\)"):
        QUICK.sample(moves=moves)


def test_a_biased_move_gets_a_warning():
    with pytest.warns(bac.ModelWarning, match="DESnookerMove"):
        checked_moves(emcee.moves.DESnookerMove())
