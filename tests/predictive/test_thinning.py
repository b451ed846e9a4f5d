"""The few draws that predictions use, against all of them, and quantiles against exact ones."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayes_arcokrig as bac
from bayes_arcokrig.predictive.conditional import Conditional
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.predictive.quantiles import probabilities, quantiles
from bayes_arcokrig.predictive.thinning import by_predictions

RNG = np.random.default_rng(0)
X, NEW, NOISE = RNG.random((40, 3)), RNG.random((60, 3)), RNG.normal(0, 0.1, 40)
PLAIN = {"kernel": bac.Candidates("matern52", "gaussian")}


def code(x, t=0):
    return (1 + 0.3 * t) * np.sin(4 * x[:, 0] + 2 * x[:, 1] * x[:, 2]) + t * np.cos(3 * x[:, 1])


def nested(*sizes):
    return [(X[:n], code(X[:n], t)) for t, n in enumerate(sizes)]


def with_every_draw(fit):
    emulators = []
    for own in fit._fitted.emulators:
        emulator = Emulator(own.runs, ())
        for level in own.levels:
            chains = replace(level.chains, kept=np.argsort(level.chains.flat[0], kind="stable"))
            whole = FittedLevel(level.model, chains, given_allowance=level.allowance)
            emulator = Emulator(own.runs, (*emulator.levels, whole))
        emulators.append(emulator)
    return bac.Fit(replace(fit._fitted, emulators=tuple(emulators)))


@pytest.mark.parametrize(
    ("levels", "options"),
    [
        (nested(30, 10), PLAIN),
        (nested(40, 20, 10), {}),
        ([(X, code(X) + NOISE)], {"nugget": True}),
        ([(x, np.c_[y, np.exp(y)]) for x, y in nested(30, 12)], {"share_ranges": True}),
    ],
    ids=["plain", "three levels", "noisy", "two outputs"],
)
def test_a_few_draws_give_the_intervals_of_all(levels, options):
    fit = bac.fit(levels, seed=0, **options)
    whole = with_every_draw(fit)
    assert max(len(each.kept) for each in fit._fitted.emulators[0].levels) <= 512
    for noise in (True, False):
        found, expected = (np.array(v.predict(NEW, noise=noise).interval()) for v in (fit, whole))
        errors = np.abs(found - expected).max(axis=0) / np.ptp(expected, axis=0)
        assert np.median(errors) < 0.02
        assert errors.max() < 0.08


def normals(location, sd):
    zero = np.zeros_like(location)
    return Conditional(location, np.inf, np.array([zero, sd**2, zero, zero]))


def test_rare_wide_draws_keep_their_share_and_alike_draws_need_few():
    rng, sd = np.random.default_rng(0), np.ones((2048, 1, 64))
    location = rng.normal(0, 0.05, sd.shape)
    assert len(by_predictions([[normals(location, sd)]], 512, 2048, 100, 100)) == 8
    sd[:64] = 10
    chosen = by_predictions([[normals(location, sd)]], 512, 2048, 100, 100)
    assert np.mean(chosen < 64) == pytest.approx(1 / 32, rel=0.35)


def test_a_basis_is_not_asked_about_points_of_our_own():
    def trend(x):
        assert ((x >= 0) & (x <= 1)).all()
        return np.c_[np.ones(len(x)), np.sqrt(x[:, 0])]

    fit = bac.fit(nested(30, 12), trend=[trend, "constant"], seed=0)
    assert bac.score(fit.predict(NEW), code(NEW, 1)).rmse < 0.2


@given(st.integers(0, 1000), st.sampled_from([2, 12, 24, 96]))
def test_quantiles_of_a_mixture_of_normals_hold_their_probability(seed, draws):
    rng, q = np.random.default_rng(seed), np.array([0.025, 0.3, 0.975])
    location, sd = rng.normal(size=(draws, 1, 40)), rng.uniform(0.5, 2, (draws, 1, 40))
    found = quantiles([chain := normals(location, sd)], q)
    reached = stats.norm.cdf(found[:, None], location, sd).mean(axis=1)
    # No worse than three standard errors of as many random paths.
    assert (np.abs(reached.T - q) < 3 * np.sqrt(q * (1 - q) / 2048)).all()
    np.testing.assert_allclose(probabilities([chain], found)[:, 0].T, [q] * 40, atol=1e-8)


def test_what_is_kept_from_one_point_changes_no_other():
    levels = [(x, code(x, t)) for t, x in enumerate([X[:20], X[20:32], X[32:]])]
    used, fresh = (bac.fit(levels, seed=0, **PLAIN) for _ in range(2))
    singly = [(one.mean, one.var, one.gradient) for one in map(used.predict, NEW[:3, None])]
    together = fresh.predict(NEW[:3])
    for found, name in zip(zip(*singly, strict=True), ["mean", "var", "gradient"], strict=True):
        np.testing.assert_allclose(np.concatenate(found), getattr(together, name), rtol=1e-4)
