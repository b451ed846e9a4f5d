"""Accuracy and warnings on real data. Without that data, these tests skip."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import bayes_arcokrig as bac

# Three inputs of the fluidized bed have few values.
pytestmark = [pytest.mark.statistical, pytest.mark.filterwarnings("ignore:.*no run shows")]

SEEDS = range(5)
# The paper's splits of the fluidized bed: the runs of each column. The rest of Texp is held out.
EVERY = list(range(1, 29))
TWO_LEVELS = {"T2": EVERY, "Texp": [*range(1, 6), 10, 11, *range(13, 22), 24, 25, 26, 28]}
THREE_LEVELS = {
    "T1": EVERY,
    "T2": [run for run in EVERY if run not in (4, 15, 17, 21, 23, 25, 26, 28)],
    "Texp": [1, 3, 8, 10, 12, 14, 18, 19, 20, 27],
}


def fluidized_bed(shared, split):
    table = pd.read_csv(shared / "data" / "fluidized_bed.csv", index_col="run")
    x = table[["Hr", "Tr", "Ta", "Rf", "Pa", "Vf"]]
    levels = {name: (x.loc[runs], table.loc[runs, name]) for name, runs in split.items()}
    return levels, (x.drop(split["Texp"]), table["Texp"].drop(split["Texp"]))


@pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")
def test_leave_one_out_where_one_run_alone_varies_an_input(shared):
    runs = [18, 8, 24, 15, 20, 6, 5, 17, 28, 11, 25, 14]
    levels, _ = fluidized_bed(shared, {"T1": EVERY, "Texp": runs})
    fit, y = bac.fit(levels, seed=0), levels["Texp"][1]
    assert bac.score(fit.loo(), y).coverage > 0.9
    assert bac.score(fit.loo(keep_cheap=True), y).rmse < 0.5 * y.std()


@pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")
@pytest.mark.parametrize("count", [10, 15, 25])
def test_the_scale_of_the_kites_drag_does_little_harm(shared, count):
    """The cheap runs favour a log, and the wind tunnel's, which are not nested in them, do not."""
    cheap, top = (pd.read_csv(shared / "data" / "kite" / f"level{t}.csv") for t in (0, 1))
    for seed in range(6):
        known, new = np.split(np.random.default_rng(seed).permutation(len(top)), [count])
        *levels, test = [
            (v[["alpha", "beta"]], v.y_CD) for v in (cheap, top.loc[known], top.loc[new])
        ]
        own, none = (bac.fit(levels, transform=name, seed=0) for name in ("auto", "none"))
        assert held_out(own, test).rmse < 1.5 * held_out(none, test).rmse


def held_out(fit, test):
    return bac.score(fit.predict(test[0]), test[1])


@pytest.mark.parametrize(
    ("kernel", "seed", "rmse"),
    # With seed 1 the default's first proposal misses a tail, and the chains must be tuned again.
    [("auto", 1, 0.10), *((bac.Candidates("matern52", "gaussian"), seed, 0.30) for seed in SEEDS)],
)
def test_the_default_and_plain_models_on_the_borehole(shared, kernel, seed, rmse):
    tables = [pd.read_csv(shared / "data" / f"borehole_{n}.csv") for n in ("low", "high", "test")]
    *levels, test = [(table.drop(columns="flow"), table["flow"]) for table in tables]
    fit = bac.fit(levels, kernel=kernel, seed=seed)
    score = held_out(fit, test)
    assert fit.converged
    assert score.rmse <= rmse
    assert score.coverage >= 0.90


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("split", [TWO_LEVELS, THREE_LEVELS], ids=["two", "three"])
def test_default_model_on_the_fluidized_bed(shared, split, seed):
    levels, test = fluidized_bed(shared, split)
    fit = bac.fit(levels, seed=seed)
    assert fit.converged
    assert held_out(fit, test).coverage >= 0.85


@pytest.mark.parametrize(
    ("prior", "rmse", "length"), [("reference", 0.551, 2.239), ("jointly_robust", 0.530, 2.309)]
)
def test_the_mode_is_within_a_tenth_of_the_paper(shared, prior, rmse, length):
    levels, test = fluidized_bed(shared, TWO_LEVELS)
    model = bac.Cokriging(levels, kernel="power_exponential", prior=prior, nugget=False)
    score = held_out(model.optimize(seed=0), test)
    assert score.rmse == pytest.approx(rmse, rel=0.1)
    assert score.length == pytest.approx(length, rel=0.1)


@pytest.mark.parametrize("method", ["optimize", "sample"])
def test_a_near_singular_fit_warns_and_names_the_default(shared, method):
    levels, _ = fluidized_bed(shared, THREE_LEVELS)
    model = bac.Cokriging(levels, kernel="matern52", prior="reference")
    with pytest.warns(bac.ModelWarning, match="near singular.*prior='jointly_robust'"):
        getattr(model, method)(seed=0)


def test_many_outputs_from_three_expensive_runs(shared):
    def read(name):
        return np.loadtxt(shared / "data" / "matter_power" / f"{name}.txt")

    levels = [(read(f"train_input_fidelity_{t}"), read(f"train_output_fidelity_{t}")) for t in "01"]
    with pytest.warns(bac.ModelWarning, match="has 3 runs.*variance is undefined") as caught:
        lower, upper = bac.fit(levels, seed=0).predict(read("test_input")).interval()
    assert len(caught) == 1
    assert lower.shape == (10, 49)
    assert np.isfinite([lower, upper]).all()
    assert (lower < upper).all()


@pytest.mark.filterwarnings("ignore:.*far from what the other runs predict")
def test_a_sum_over_many_outputs_covers_as_each_output_does(shared):
    x, top, y, y_top = (
        np.loadtxt(shared / "data" / "goku" / f"train_{side}_fidelity_{t}.txt")
        for side in ("input", "output")
        for t in "01"
    )
    partner = cdist(top, x, "seuclidean").argmin(axis=1)
    inside, weights = [], np.c_[np.ones(64), np.eye(64)[10] - np.eye(64)[20]]
    for seed in range(3):
        rng = np.random.default_rng(seed)
        fitted, held = np.split(rng.permutation(36), [20])
        low = np.r_[partner[fitted], rng.choice(np.setdiff1d(range(len(x)), partner), 100, False)]
        model = bac.Cokriging([(x[low], y[low]), (top[fitted], y_top[fitted])], kernel="matern52")
        paths = model.sample(seed=0).simulate(top[held], 1000, seed=0) @ weights
        lower, upper = np.quantile(paths, [0.025, 0.975], axis=0)
        inside.append((lower <= y_top[held] @ weights) & (y_top[held] @ weights <= upper))
    # The outputs themselves cover 0.92, and 48 points have a standard error of 0.04.
    assert (np.mean(inside, axis=(0, 1)) > 0.84).all()
