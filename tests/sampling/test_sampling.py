"""The sampler on distributions whose answers are known."""

from dataclasses import dataclass, replace

import emcee
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from bayes_arcokrig.sampling import candidate, ensemble, moves
from bayes_arcokrig.sampling.convergence import _normal_scores, bulk_ess, mean_ess, walker_r_hat
from bayes_arcokrig.sampling.guess import guess_above, guess_from
from bayes_arcokrig.sampling.jobs import execute
from bayes_arcokrig.sampling.optimiser import Maxima
from bayes_arcokrig.sampling.pilot import Pilot
from bayes_arcokrig.sampling.proposal import Proposal
from bayes_arcokrig.sampling.run import Settings, sample_level
from bayes_arcokrig.sampling.search import with_laplace
from bayes_arcokrig.sampling.state import State
from bayes_arcokrig.sampling.stock_moves import checked_moves
from bayes_arcokrig.sampling.surrogate import Surrogate
from bayes_arcokrig.sampling.target import Target


@dataclass
class Known:
    log_prob: object
    dim: int
    cost: float = 5.0
    gradient: object = None
    narrow: bool = False

    @property
    def gradient_cost(self):
        return 3 * self.cost if self.gradient else np.inf

    def with_gradient(self, theta):
        return self.log_prob(theta), self.gradient(theta)

    def with_notes(self, theta):
        return self.log_prob(theta), 2 * theta

    @property
    def names(self):
        return tuple(map(str, range(self.dim)))

    def disperse(self, rng, count):
        return rng.uniform(-10, 10, (count, self.dim))

    def coarser(self):
        return None

    exact = coarser


def r_hat(draws):
    """The usual R-hat: that of chains whose draws are in the order of their steps."""
    return walker_r_hat(draws, np.indices(draws.shape[:2])[1])


def log_gamma(theta):
    """Logs of independent Gamma(2) variables: skewed, as the ranges are. It is normalised."""
    return (2 * theta - np.exp(np.minimum(theta, 50))).sum(axis=1)


def normal(theta, centre=0.0, sd=1.0):
    return stats.norm.logpdf(theta, centre, sd).sum(axis=1)


def assert_mean(values, expected):
    """Within 4.5 Monte Carlo standard errors, for values (chain, draw, k)."""
    error = values.std(axis=(0, 1)) / np.sqrt(mean_ess(values))
    np.testing.assert_array_less(np.abs(values.mean(axis=(0, 1)) - expected), 4.5 * error)


def assert_log_gamma(draws):
    mean = special.digamma(2)
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, special.polygamma(1, 2))


def run(*targets, seed=0, **settings):
    plan = sample_level(targets, Settings(**settings), np.random.SeedSequence(seed))
    return execute(plan)


def poor_proposal(dim):
    rng = np.random.default_rng(0)
    points = 0.8 - np.log(rng.gamma(2, size=(300, dim)))  # off centre, and skewed the wrong way
    return Proposal.fit(points, np.full(300, 1 / 300), 300, rng)


@pytest.mark.parametrize("delayed", [False, True])
def test_each_move_keeps_its_target(delayed):
    target, proposal, rng = Known(log_gamma, 2), poor_proposal(2), np.random.default_rng(1)
    move = moves.IndependenceMove(proposal, 1, 2)
    if delayed:
        move = moves.DelayedAcceptance(proposal, 1, 2, Known(lambda x: normal(x, 0.2, 1.3), 2))
    start = np.log(rng.gamma(2, size=(200, 2)))
    walkers, seed = State(start, log_gamma(start)), np.random.SeedSequence(1)
    draws = ensemble.advance(target, move, walkers, 300, seed).steps.theta
    assert (draws[:, 0] != draws[:, -1]).all()
    assert_log_gamma(draws)


def test_proposal_draws_from_its_own_density():
    proposal = poor_proposal(2)
    points = proposal.draw(np.random.default_rng(2), 40_000)
    weights = np.exp(normal(points, 0.4, 0.6) - proposal.log_density(points))
    assert abs(weights.mean() - 1) < 4 * weights.std() / 200


class Bare(Target):
    """With no more than a target must have."""

    dim, log_prob = 5, staticmethod(log_gamma)

    def disperse(self, rng, count):
        return rng.uniform(-10, 10, (count, 5))


def test_a_whole_run_gets_the_moments():
    chains = run(Bare(), target_ess=2000)
    assert chains.verdict.converged
    assert min(chains.verdict.ess_bulk, chains.verdict.ess_tail) >= 2000
    assert_log_gamma(chains.theta)


def test_evidence_weights_and_a_light_candidate():
    shares = np.array([0.69, 0.3, 0.01, 1e-12])
    chains = run(*(Known(lambda theta, s=s: log_gamma(theta) + np.log(s), 3) for s in shares))
    verdict = chains.verdict
    np.testing.assert_array_less(
        np.abs(verdict.log_evidence - np.log(shares))[:3], 4 * verdict.evidence_error[:3]
    )
    counts = np.bincount(chains.candidate.ravel(), minlength=4)
    np.testing.assert_allclose(counts, verdict.weights * counts.sum(), atol=1)
    assert verdict.evaluations[0] > verdict.evaluations[2] > verdict.evaluations[3] == 0


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("dim", [1, 4])
def test_two_modes_come_in_the_right_proportions(dim, seed):
    def two_modes(theta):
        return np.logaddexp(
            np.log(0.25) + normal(theta, -4, 0.4), np.log(0.75) + normal(theta, 4, 0.6)
        )

    chains = run(Known(two_modes, dim), seed=seed)
    assert chains.verdict.converged
    assert_mean((chains.theta[..., :1] < 0).astype(float), 0.25)


def test_a_target_that_is_too_hard_is_reported():
    def thin_ring(theta):
        return -(((np.linalg.norm(theta, axis=1) - 5) / 0.002) ** 2)

    assert not run(Known(thin_ring, 4), max_evaluations=5000).verdict.converged


def test_a_target_with_no_mass_gives_nothing():
    assert run(Known(lambda theta: np.full(len(theta), -np.inf), 2)) is None


def test_r_hat_sees_a_shared_drift_and_walkers_that_are_stuck():
    noise, step = np.random.default_rng(0).normal(size=(4, 32, 16)), np.arange(16) / 16
    time = np.tile(step, (4, 32))
    drifting, stuck = noise + 3 * step, noise + (np.arange(32) < 16)[:, None]
    assert r_hat(drifting.reshape(4, -1, 1)) < 1.01
    assert walker_r_hat(drifting.reshape(4, -1, 1), time) > 1.15
    assert walker_r_hat(stuck.reshape(4, -1, 1), time) > 1.05
    assert walker_r_hat(noise.reshape(4, -1, 1), time) < 1.01


@given(st.integers(0, 1000), st.integers(1, 50))
def test_normal_scores_are_those_of_scipys_ranks_ties_and_all(seed, distinct):
    halves = np.random.default_rng(seed).integers(distinct, size=(3, 4, 9)).astype(float)
    expected = special.ndtri((stats.rankdata(halves.reshape(3, -1), axis=1) - 3 / 8) / (36 + 1 / 4))
    np.testing.assert_allclose(_normal_scores(halves).reshape(3, -1), expected)


def test_a_sampler_that_drifts_does_not_converge_and_its_times_show_it(monkeypatch):
    advance = ensemble.advance

    def drifting(target, move, walkers, steps, seed):
        segment = advance(target, move, walkers, steps, seed)
        segment.steps.theta[..., 0] += np.linspace(0, 3, steps)
        return segment

    monkeypatch.setattr(ensemble, "advance", drifting)
    chains = run(Known(normal, 2), max_evaluations=2000)
    assert r_hat(chains.theta).max() < 1.02 < 1.1 < chains.verdict.r_hat
    assert not chains.verdict.converged
    assert np.corrcoef(chains.time.ravel(), chains.theta[..., 0].ravel())[0, 1] > 0.5


def test_the_effective_size_counts_a_parameter_that_only_one_candidate_has(monkeypatch):
    advance = ensemble.advance

    def sticky(target, move, walkers, steps, seed):
        segment = advance(target, move, walkers, steps, seed)
        segment.steps.theta[..., 1:] = walkers.theta[:, None, 1:]
        return segment

    monkeypatch.setattr(ensemble, "advance", sticky)
    # New chains on the last of the budget would be short in every parameter.
    monkeypatch.setattr(candidate, "_OVERDUE", np.inf)
    chains = run(Known(lambda theta: normal(theta) - 3, 1), Known(normal, 2), max_evaluations=9000)
    assert chains.verdict.ess_bulk < 400 < bulk_ess(chains.theta[..., :1])


@pytest.mark.parametrize("share", [1 / 32, 1 / 16, 0.04])
def test_a_light_candidates_few_draws_are_spread_over_time(share):
    heavy, light = Known(normal, 1), Known(lambda t: normal(t, 3) + np.log(share / (1 - share)), 2)
    chains = run(heavy, light)
    assert chains.verdict.converged
    assert np.mean(chains.time[chains.candidate == 1] < 0.5) == pytest.approx(0.5, abs=0.2)


def log_gamma_slope(theta):
    return 2 - np.exp(np.minimum(theta, 50))


def assert_is_right(chains):
    """The moments and the evidence of `log_gamma`, which is normalised."""
    assert chains.verdict.converged
    assert_log_gamma(chains.theta)
    assert abs(chains.verdict.log_evidence[0]) < 4 * chains.verdict.evidence_error[0] < 0.5
    assert 0.1 < chains.verdict.acceptance[0] <= 1
    np.testing.assert_allclose(chains.log_prob.ravel(), log_gamma(chains.flat[1]))


def used(monkeypatch, move):
    calls, propose = [], move.propose
    monkeypatch.setattr(move, "propose", lambda *given: calls.append(1) or propose(*given))
    return calls


def test_many_parameters_are_sampled_by_hamiltonian_moves(monkeypatch):
    calls = used(monkeypatch, moves.HamiltonianMove)
    assert_is_right(run(Known(log_gamma, 30, gradient=log_gamma_slope)))
    assert calls


@pytest.mark.parametrize("cliff", [0, 1e6])
def test_paths_that_go_over_a_cliff_are_counted_as_divergent(cliff):
    def log_prob(theta):
        return normal(theta, 0, 1) - cliff * (theta[:, 0] > 2)

    chains = run(Known(log_prob, 30, gradient=np.negative))
    [count] = chains.verdict.divergences
    assert chains.diverging.shape == chains.candidate.shape
    assert (count > 0) == chains.diverging.any() == bool(cliff)
    assert chains.diverging.sum() <= count


@pytest.mark.parametrize("seed", range(2))
def test_a_costly_density_is_sampled_behind_a_surrogate(seed, monkeypatch):
    calls = used(monkeypatch, moves.DelayedAcceptance)
    chains = run(Known(log_gamma, 4, cost=5000), seed=seed)
    assert_is_right(chains)
    assert calls
    np.testing.assert_array_equal(chains.notes, 2 * chains.theta)


def test_gradients_sharpen_a_surrogate_which_knows_its_error():
    rng, pilot = np.random.default_rng(0), Pilot(8)
    turn = stats.ortho_group.rvs(8, random_state=rng)
    new, draws = np.log(rng.gamma(2, size=(2, 2000, 8))) @ turn.T
    points = (proposal := Proposal.of_draws(draws, 2000, rng)).draw(rng, 400)
    pilot.add(proposal, State(points, log_gamma(points @ turn)))
    plain, rows = Surrogate.fit(pilot, proposal), 2 * np.arange(100)
    slopes = log_gamma_slope(plain.theta[rows] @ turn) @ turn.T
    sharp = plain.with_slopes(rows, slopes)
    before, after = (each.log_prob(new) - log_gamma(new @ turn) for each in (plain, sharp))
    assert stats.iqr(after) < stats.iqr(before) / 2
    assert after.std() / 3 < sharp.error < 3 * after.std()
    assert plain.with_slopes(rows, rng.permuted(slopes)) is plain


def test_a_costly_density_of_many_parameters_teaches_its_surrogate_its_gradients(monkeypatch):
    turn, taught = stats.ortho_group.rvs(10, random_state=0), []
    with_slopes = Surrogate.with_slopes
    monkeypatch.setattr(Surrogate, "with_slopes", lambda *v: taught.append(1) or with_slopes(*v))
    target = Known(
        lambda x: log_gamma(x @ turn), 10, 2000, lambda x: log_gamma_slope(x @ turn) @ turn.T
    )
    chains = run(target)
    assert taught
    assert_is_right(replace(chains, theta=chains.theta @ turn))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.statistical
def test_a_surrogate_holds_no_walker_at_the_points_that_its_pilot_was_fitted_to(seed):
    target = Known(log_gamma, 20, 20_000, log_gamma_slope)
    guess = guess_above(target, np.zeros(20))
    chains = candidate.CandidateRun(target, guess, 4, np.random.SeedSequence(seed))
    while not chains.tuned:
        execute(chains.tune())
    move, starts = chains.tuner.move(), chains.tuner.resample(32).reshape(-1)
    too_high = move.surrogate.log_prob(starts.theta) - starts.log_prob
    assert too_high.max() < 1.5


@pytest.mark.parametrize(
    ("sd", "log_mass", "centre", "log_evidence"), [(1, 20, 40, 20), (0.02, -6, 0, 0)]
)
def test_chains_start_again_at_a_higher_mode_unless_it_is_a_spike(
    sd, log_mass, centre, log_evidence
):
    target = Known(lambda x: np.logaddexp(normal(x), normal(x, 40, sd) + log_mass), 4)
    chains = candidate.CandidateRun(
        target, guess_above(target, np.zeros(4)), 4, np.random.SeedSequence(0)
    )
    while not chains.tuned:
        execute(chains.tune())
    execute(chains.extend(400, 10**5))
    found = np.full((1, 4), 40.0)
    assert target.log_prob(found) > target.log_prob(0 * found) + 5
    chains._kept.theta[0, :1], chains._kept.log_prob[0, :1] = found, target.log_prob(found)
    execute(chains.extend(400, 10**5))
    assert_mean(chains.draws(100)[0].theta, centre)
    assert chains.evidence.log == pytest.approx(log_evidence, abs=0.1)


@pytest.mark.parametrize("axis", [0, 2])
@pytest.mark.parametrize("distance", [-5, 4.5])
def test_a_higher_mode_along_one_axis_is_found_beyond_a_valley(axis, distance):
    centre = distance * np.eye(3)[axis]
    target = Known(lambda x: np.logaddexp(normal(x, 0, 0.5), normal(x, centre, 0.5) + 6), 3)
    guess = guess_above(target, np.zeros(3))
    np.testing.assert_allclose(guess.mode, centre, atol=0.2)
    assert guess.log_evidence == pytest.approx(6, abs=0.1)


def test_chains_that_a_surrogate_misleads_start_again_without_it(monkeypatch):
    monkeypatch.setattr(Surrogate, "log_prob", lambda self, theta: normal(theta, -3, 0.5))
    assert_is_right(run(Known(log_gamma, 3, cost=5000)))


@pytest.mark.parametrize(
    "given",
    [
        emcee.moves.StretchMove(),
        [(emcee.moves.DEMove(), 4), (emcee.moves.WalkMove(), 1)],
        [emcee.moves.GaussianMove(0.5)],
    ],
    ids=["stretch", "mixture", "gaussian"],
)
def test_stock_moves_get_the_moments_and_the_evidence(given, monkeypatch):
    calls, state = used(monkeypatch, moves.IndependenceMove), np.random.get_state()[1].copy()  # noqa: NPY002
    assert_is_right(run(Known(log_gamma, 3), moves=checked_moves(given)))
    assert not calls
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_pilots_alone_get_the_weights_and_the_moments_from_draws_nearby():
    shares, rng = [0.7, 0.3], np.random.default_rng(0)
    targets = [Known(lambda theta, s=s: log_gamma(theta) + np.log(s), 2) for s in shares]
    guesses = [guess_from(rng.normal(1, 1, (200, 2)), rng), None]
    chains = execute(sample_level(targets, None, np.random.SeedSequence(0), guesses))
    assert chains.verdict is None
    # They are worth at least 50 independent draws.
    assert chains.candidate.mean() == pytest.approx(0.3, abs=4 * np.sqrt(0.21 / 50))
    error = np.sqrt(special.polygamma(1, 2) / 50)
    np.testing.assert_allclose(chains.theta[0].mean(axis=0), special.digamma(2), atol=4 * error)


def test_a_mode_at_which_the_density_cannot_be_computed_is_dropped():
    target = Known(lambda x: np.where(x[:, 0] > 2, -np.inf, -(x**2).sum(axis=1) / 2), 2)
    ends = Maxima(np.array([[3.0, 0], [0, 0]]), np.zeros(2), np.array([np.eye(2)] * 2))
    kept = with_laplace(target, ends)
    np.testing.assert_array_equal(kept.points, [[0, 0]])
    np.testing.assert_allclose(kept.covariances, [np.eye(2)], atol=1e-9)
    assert not len(with_laplace(target, ends[[0]]))


def test_too_many_chains_are_refused():
    assert Settings(chains=64).chains == 64
    with pytest.raises(ValueError, match="chains is 65, and the limit is 64"):
        Settings(chains=65)


def test_many_parameters_that_move_together_get_their_moments():
    """So do the ranges of 49 inputs on 30 runs: each has a wall that moves with all the others."""
    dim = 45
    mixing = np.eye(dim)
    mixing[0] = 3
    unmixing = np.linalg.inv(mixing)

    def gradient(theta):
        return log_gamma_slope(theta @ unmixing) @ unmixing.T

    target = Known(lambda theta: log_gamma(theta @ unmixing), dim, gradient=gradient)
    chains = run(target, max_evaluations=60_000)
    assert chains.verdict.converged
    assert_log_gamma(chains.theta @ unmixing)


def test_a_funnel_of_narrow_axes_is_sampled_to_its_neck():
    """As the slants of a projection are, whose width is set by the other parameters."""
    dim, narrow = 40, np.arange(40) >= 20

    def standard(theta):
        log_widths = theta[:, ~narrow].sum(axis=1, keepdims=True) / 4 * narrow
        return theta * np.exp(-log_widths), log_widths

    def log_prob(theta):
        z, log_widths = standard(theta)
        return normal(z) - log_widths.sum(axis=1)

    def gradient(theta):
        z, log_widths = standard(theta)
        return -z * np.exp(-log_widths) + np.outer((z**2 - 1) @ narrow, ~narrow) / 4

    with np.errstate(all="ignore"):
        chains = run(Known(log_prob, dim, gradient=gradient, narrow=narrow))
    assert chains.verdict.converged
    z = standard(chains.flat[1])[0].reshape(chains.theta.shape)
    assert_mean(np.dstack([z, z**2 - 1, z[..., ~narrow].sum(axis=2)]), 0)
