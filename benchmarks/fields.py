"""Moving features, a finite-element field, a battery's discharge, and the cost of many nodes.

`solver_outputs` needs scikit-fem, SMT and PyBaMM.
"""

import resource
import tempfile
import time
from pathlib import Path
from unittest import mock

import field_problems as problems
import numpy as np
from markdown_table import table
from measure import alone
from scipy.stats import qmc

import bayes_arcokrig as bac
from bayes_arcokrig.default import selector
from bayes_arcokrig.runs.resampling import mesh_weights

DESIGNS, COMPONENTS = 3, 8
TEST = qmc.LatinHypercube(4, seed=9).random(60)


def _design(seed: int) -> list[np.ndarray]:
    return [np.asarray(each) for each in bac.nested_design([(0, 1)] * 4, [40, 12], seed=seed)]


def _rmse(mean: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean((mean - truth) ** 2)))


def _scores(prediction: bac.Prediction, truth: np.ndarray) -> list[float]:
    """The RMSE, and the shares of values in their intervals and of whole outputs in their bands."""
    (lower, upper), (low, high) = prediction.interval(), prediction.band()
    exists = ~np.isnan(prediction.mean + truth)
    in_band = ~((truth < low) | (truth > high)).any(axis=1)
    return [
        _rmse(prediction.mean, truth),
        ((lower <= truth) & (truth <= upper))[exists].mean(),
        in_band.mean(),
    ]


def moving_features(figures: Path) -> str:
    t, rows = np.linspace(0, 1, 201), []
    for name, code in problems.CURVES.items():
        truth, found = code(TEST, t, 0), []
        for seed in range(10, 10 + DESIGNS):
            levels = [
                (x, code(x, t, cheap)) for x, cheap in zip(_design(seed), (1, 0), strict=True)
            ]
            fit = bac.fit(levels, along=t, seed=0, progress=False)
            with mock.patch.object(selector, "aligned_at_features", return_value=None):
                plain = bac.fit(levels, along=t, seed=0, progress=False)
            found.append([_scores(each.predict(TEST), truth) for each in (fit, plain)])
        ours, theirs = np.swapaxes(found, 0, 1) / [truth.var(axis=0).mean() ** 0.5, 1, 1]
        errors = ours[:, 0].mean(), ours[:, 0].max(), theirs[:, 0].mean()
        shares = *ours.mean(axis=0)[1:], theirs[:, 2].mean()
        rows.append([name, *(f"{v:.2g}" for v in errors), *(f"{v:.2f}" for v in shares)])
        print(rows[-1], flush=True)
    header = ["Curves", "RMSE", "At worst", "Unaligned", "Coverage", "In the band", "Unaligned"]
    return table(header, rows)


def _smt(xs: list[np.ndarray], ys: list[np.ndarray]) -> np.ndarray:
    """SMT's multi-fidelity kriging of each leading principal component of both levels' runs."""
    from smt.applications import MFK

    centre = np.vstack(ys).mean(axis=0)
    basis = np.linalg.svd(np.vstack(ys) - centre, full_matrices=False)[2][:COMPONENTS]
    scores = []
    for component in basis:
        model = MFK(theta0=[0.1] * xs[0].shape[1], print_global=False)
        model.set_training_values(xs[0], (ys[0] - centre) @ component, name=0)
        model.set_training_values(xs[1], (ys[1] - centre) @ component)
        model.train()
        scores.append(model.predict_values(TEST))
    return centre + np.hstack(scores) @ basis


def _plate(around: int, outward: int) -> list[list[float]]:
    meshes = problems.plate_mesh(around, outward), problems.plate_mesh(65, 33)
    nodes, found = [mesh.p.T for mesh in meshes], []
    truth = np.array([problems.plate_stress(meshes[1], x) for x in TEST])
    for xs in map(_design, range(DESIGNS)):
        ys = [
            np.array([problems.plate_stress(mesh, v) for v in x])
            for mesh, x in zip(meshes, xs, strict=True)
        ]
        fit = bac.fit([*zip(xs, ys, strict=True)], along=nodes, seed=0, progress=False)
        theirs = _smt(xs, [ys[0] @ mesh_weights(*nodes)[0].T, ys[1]])
        found.append([*_scores(fit.predict(TEST), truth), _rmse(theirs, truth)])
    return found


def _battery() -> list[list[float]]:
    """SMT gets each curve against its share of the run's duration, and that duration's log."""
    codes, shares, found = (
        [problems.battery(True), problems.battery(False)],
        np.linspace(0, 1, 400),
        [],
    )
    tests = [*map(codes[1], TEST)]
    for xs in map(_design, range(DESIGNS)):
        ys = [[*map(code, x)] for code, x in zip(codes, xs, strict=True)]
        prediction = bac.fit([*zip(xs, ys, strict=True)], seed=0, progress=False).predict(TEST)
        truth = np.array([np.interp(prediction.along, *run, right=np.nan) for run in tests])
        shapes = _smt(xs, [np.array([np.interp(shares * t[-1], t, v) for t, v in y]) for y in ys])
        ends = np.exp(_smt(xs, [np.log([t[-1:] for t, _ in y]) for y in ys]))
        pairs = zip(ends * shares, shapes, strict=True)
        theirs = np.array([np.interp(prediction.along, *run, right=np.nan) for run in pairs])
        true_ends, (lower, upper) = np.array([t[-1] for t, _ in tests]), prediction.end.interval()
        of_end = (
            _rmse(prediction.end.value, true_ends),
            ((lower < true_ends) & (true_ends < upper)).mean(),
        )
        found.append(
            [
                *_scores(prediction, truth),
                _rmse(theirs, truth),
                *of_end,
                np.nan,
                _rmse(ends[:, 0], true_ends),
            ]
        )
    return found


def solver_outputs(figures: Path) -> str:
    battery = np.mean(_battery(), axis=0)
    found = {
        "A plate's stress, on 28 and 2,145 nodes": np.mean(_plate(7, 4), axis=0),
        "On 153 and 2,145 nodes": np.mean(_plate(17, 9), axis=0),
        "A battery's voltage (V)": battery[:4],
        "Its end (s)": battery[4:],
    }
    rows = [
        [
            name,
            f"{ours:.3g}",
            f"{smt:.3g}",
            f"{ours / smt:.2f}",
            f"{held:.2f}",
            f"{band:.2f}".replace("nan", ""),
        ]
        for name, (ours, held, band, smt) in found.items()
    ]
    return table(["Output", "RMSE", "SMT's", "Ratio", "Coverage", "In the band"], rows)


def _costs() -> list[list[str]]:
    def hot_spot(x: np.ndarray, nodes: np.ndarray, cheap: int) -> np.ndarray:
        squares = ((nodes - 0.3 - 0.4 * x[:, None, :2]) ** 2).sum(axis=2)
        return (1 + x[:, 2:3]) * np.exp(-squares / (0.08 + 0.02 * cheap)) + x[:, 3:] * nodes[:, 0]

    def measured(name: str, call):
        start, result = time.process_time(), call()
        seconds[name] = time.process_time() - start
        peaks[name] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        return result

    nodes, xs = [np.indices([n, n]).reshape(2, -1).T / (n - 1) for n in (50, 317)], _design(0)
    levels = [(x, hot_spot(x, own, cheap)) for x, own, cheap in zip(xs, nodes, (1, 0), strict=True)]
    one, seconds, peaks = (
        [(x, hot_spot(x, np.array([[0.4, 0.6]]), c)) for x, c in zip(xs, (1, 0), strict=True)],
        {},
        {},
    )
    for _ in range(2):  # the first loads the compiled loops
        measured("one", lambda: bac.fit(one, seed=0, progress=False))
    unit = seconds.pop("one")
    fit = measured("`fit`", lambda: bac.fit(levels, along=nodes, seed=0, progress=False))
    measured("The first 10 intervals", lambda: fit.predict(TEST[:10]).interval())
    measured("10 bands", lambda: fit.predict(TEST[:10]).band())
    measured("`suggest`", lambda: fit.suggest(4, cost=[1, 10], seed=0))
    with tempfile.TemporaryDirectory() as folder:
        measured("`save`", lambda: fit.save(f"{folder}/fit.nc"))
        measured("`load`", lambda: bac.load(f"{folder}/fit.nc"))
    return [[name, f"{v / unit:.1f}", f"{peaks[name]:.1f}"] for name, v in seconds.items()]


def many_nodes(figures: Path) -> str:
    return table(["Call", "CPU time over a fit of one output", "Peak so far (GB)"], alone(_costs))
