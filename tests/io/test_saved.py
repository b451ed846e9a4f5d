"""Saved fits: what comes back, what is refused, and what a failed write leaves."""

import errno
import hashlib
import json
import os
import subprocess
import sys
import warnings
from functools import cache

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import bayes_arcokrig as bac
from bayes_arcokrig import diagnostics
from bayes_arcokrig.io.saved import contents as saved
from bayes_arcokrig.predictive.jump_smoothing import JumpSmoother
from tests.conftest import ROOT

KEPT = ROOT / "tests" / "fixtures" / "version_1.nc"
X, APART, NEW = np.split(np.random.default_rng(0).random((30, 2)) * [1, 50], [16, 25])
NAMES = ["<b>x</b>", "a/b"]


def low(x):
    return np.sin(7 * x[:, 0]) + np.cos(x[:, 1] / 12)


def high(x):
    return 2 * low(x) + np.cos(5 * x[:, 0] + x[:, 1] / 30)


def both(code, x):
    return np.column_stack([code(x), code(x) ** 2])


NESTED = [(X, low(X)), (X[:9], high(X[:9]))]


class Cauchy(bac.Kernel):
    def __init__(self, power=1.0):
        self.power = power

    def log_correlation(self, u):
        return -self.power * np.log1p(u**2)

    def log_slope(self, u):
        return -2 * self.power * u**2 / (1 + u**2)


def slope(x):
    return np.column_stack([np.ones(len(x)), x[:, 0]])


def lognormal(phi):
    return -np.sum(np.log(phi) ** 2 / 8 + np.log(phi))


OWN = {
    "kernel": bac.Candidates("matern52", Cauchy()),
    "prior": lognormal,
    "trend": [slope, "constant"],
    "scale": slope,
}


def mode(levels, **options):
    return bac.Cokriging(levels, **options).optimize(seed=0, effort=1)


def named(x, y):
    return pd.DataFrame(x, columns=NAMES), y


KINDS = {
    "default": lambda: bac.fit(NESTED, seed=2**70),
    "not nested": lambda: bac.fit(
        [NESTED[0], (APART, high(APART))], kernel="matern52", nugget=False, chains=2, seed=0
    ),
    "not converged": lambda: bac.fit(NESTED[:1], max_evaluations=1, target_ess=1e5, seed=0),
    "paper": lambda: mode(NESTED, prior="reference", share_ranges=np.False_),
    "given": lambda: bac.Cokriging(NESTED, kernel="matern32").condition([[0.3, 20], [1, 9, 0.1]]),
    "objects": lambda: mode(
        NESTED,
        kernel=[bac.Matern(0.8), bac.Candidates(bac.RationalQuadratic(0.5), "spherical")],
        prior=bac.JointlyRobust(np.float32(0.25), 2),
        trend=("linear", "constant"),
        scale=[None, np.int64(2)],
    ),
    "repeats": lambda: mode([(np.r_[X, X[:3]], np.r_[low(X), low(X[:3]) + 0.1]), NESTED[1]]),
    "rounded": lambda: mode([NESTED[0], (X[:9].astype("f4"), high(X[:9]))]),
    "wrong order": lambda: mode(NESTED[::-1], kernel="matern52"),
    "constant": lambda: bac.fit([(X, np.ones(16))], kernel="gaussian", nugget=False, seed=0),
    "one column": lambda: mode([(x, y[:, None]) for x, y in NESTED]),
    "shared ranges": lambda: mode([(X, both(low, X)), (X[:9], both(high, X[:9]))]),
    "own ranges": lambda: mode([(X, both(low, X)), (APART, both(high, APART))], nugget=False),
    "awkward names": lambda: mode(
        {
            "a/b\0\udce9": named(X, pd.DataFrame(both(low, X), columns=["=1+1", "$a_{1$"])),
            "0": named(X[:9], pd.DataFrame(both(high, X[:9]), columns=["=1+1", "$a_{1$"])),
        }
    ),
    "own objects": lambda: mode(NESTED, **OWN),
}


@cache
def fitted(kind):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return KINDS[kind]()


@pytest.fixture
def write(tmp_path):
    def write(kind):
        saved.save(fitted(kind)._fitted, tmp_path / "fit.nc")
        return tmp_path / "fit.nc"

    return write


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_fit_comes_back_bit_for_bit(kind, write):
    fit = fitted(kind)
    back = bac.Fit(saved.load(write(kind), **(OWN if kind == "own objects" else {})))
    new = np.r_[NEW, X[:2]]
    for level in (0, -1):
        ours, theirs = (each.predict(new, level).to_frame() for each in (fit, back))
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)
    assert_array_equal(back.simulate(new, 3, seed=1), fit.simulate(new, 3, seed=1))
    xr.testing.assert_identical(back.draws, fit.draws)
    pd.testing.assert_frame_equal(back.summary(), fit.summary(), check_exact=True)
    assert (repr(back), back.seed, back.converged) == (repr(fit), fit.seed, fit.converged)
    assert back._fitted.settings == fit._fitted.settings
    assert saved.to_bytes(back._fitted) == saved.to_bytes(fit._fitted)


def test_the_kept_version_1_file_still_predicts_the_same(monkeypatch):
    expected = json.loads(KEPT.with_suffix(".json").read_text())
    fit = bac.Fit(saved.load(KEPT))
    for name, moments in expected["levels"].items():
        prediction = fit.predict(pd.DataFrame(expected["x"]), name)
        # Those means had a jump at each run. Some of these points are where it is now spread out.
        with monkeypatch.context() as patch:
            patch.setattr(JumpSmoother, "shift", lambda *arguments: 0.0)
            assert_allclose(prediction.mean, moments["mean"], rtol=1e-6)
            assert_allclose(prediction.var, moments["var"], rtol=1e-6)
    assert fit.weights == [pytest.approx(level) for level in expected["weights"]]


def load_tree(path):
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        return tree.load()


def test_the_arrays_mean_what_the_docs_say(write):
    tree = load_tree(write("default"))
    stored, draws = tree["fit"], fitted("default").draws
    about = json.loads(stored["description"].item())
    span = np.ptp(np.vstack([stored["x_0"], stored["x_1"]]), axis=0)
    for t, model in enumerate(about["models"][0]):
        theta = stored["theta"].values[0, t]
        assert_allclose(span * np.exp(-theta[..., :2]), draws.phi[:, :, t], rtol=1e-14)
        names = np.array(model["candidates"])[stored["choice"].values[0, t]]
        nugget = np.where(np.strings.endswith(names, "+nugget"), np.exp(theta[..., 2]), 0)
        assert_allclose(nugget, draws.nugget[:, :, t], rtol=1e-14)
    digest = hashlib.sha256()
    with xr.open_dataset(write("default"), group="fit", engine="h5netcdf", decode_cf=False) as raw:
        for name in sorted(raw):
            digest.update(f"{name}:{','.join(map(str, raw[name].shape))}:".encode())
            digest.update(raw[name].values.tobytes())
    assert digest.hexdigest() == tree.attrs["sha256"]


@pytest.mark.parametrize("kind", ["default", "shared ranges"])
def test_arviz_opens_the_file(kind, write):
    opened = diagnostics.arviz().from_netcdf(str(write(kind)))
    for name, values in fitted(kind).to_arviz()["posterior"].data_vars.items():
        xr.testing.assert_equal(opened["posterior"][name], values)


def test_names_are_values_only(write):
    path, keys = write("awkward names"), []
    with h5py.File(path) as file:
        file.visit(keys.append)
    assert all(part.isidentifier() for key in keys for part in key.split("/"))
    assert load_tree(path)["posterior/input"].values.tolist() == NAMES


@pytest.mark.slow
def test_loading_and_predicting_import_neither_arviz_nor_matplotlib(tmp_path):
    code = (
        "import sys, bayes_arcokrig as bac; from bayes_arcokrig.io.saved import contents as saved\n"
        "state = saved.load(sys.argv[1]); saved.save(state, sys.argv[2])\n"
        "bac.Fit(state).predict([[0.5, 3, 120]]).interval()\n"
        "print({'arviz', 'matplotlib'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", code, KEPT, tmp_path / "again.nc"]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "set()\n"


@pytest.mark.parametrize("option", OWN)
def test_a_missing_object_is_asked_for(option, write):
    with pytest.raises(ValueError, match=rf"your own {option}, .* bac.load\(path, {option}="):
        saved.load(write("own objects"), **OWN | {option: None})


@pytest.mark.parametrize(
    ("option", "other"),
    [
        ("kernel", bac.Candidates("matern52", Cauchy(1.001))),
        ("prior", lambda phi: 1.001 * lognormal(phi)),
        ("trend", [lambda x: slope(x) ** 1.001, "constant"]),
        ("trend", [lambda x: slope(x)[:, :1], "constant"]),
        ("scale", lambda x: slope(x)[:, ::-1]),
    ],
)
def test_another_object_is_noticed(option, other, write):
    with pytest.raises(ValueError, match=f"The {option} given for level . is not the one"):
        saved.load(write("own objects"), **OWN | {option: other})


def test_a_function_may_be_renamed_and_round_differently(write):
    state = saved.load(write("own objects"), **OWN | {"scale": lambda x: slope(x) * (1 + 1e-15)})
    assert_allclose(bac.Fit(state).predict(NEW).mean, fitted("own objects").predict(NEW).mean)


def test_loading_cannot_change_the_model(write):
    with pytest.raises(ValueError, match=r"fitted with trend=\[your_slope, 'constant'\], not"):
        saved.load(write("own objects"), **OWN | {"trend": [slope, "linear"]})
    with pytest.raises(ValueError, match=r"trend='constant', not your_slope\. Leave it out"):
        saved.load(write("paper"), trend=slope)


def test_foreign_and_newer_files_are_refused(write, tmp_path):
    (tmp_path / "runs.csv").write_text("a,b\n1,2\n")
    xr.Dataset({"a": ("b", [1.0])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    for name in ("runs.csv", "other.nc"):
        with pytest.raises(bac.DataError, match=f"{name} is not a saved fit"):
            saved.load(tmp_path / name)
    with h5py.File(path := write("paper"), "a") as file:
        file.attrs["format_version"] = 5
    with pytest.raises(bac.DataError, match=r"format version 5, .* Upgrade"):
        saved.load(path)


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.9999])
def test_a_file_cut_short_is_refused(share, tmp_path):
    content = KEPT.read_bytes()
    (tmp_path / "fit.nc").write_bytes(content[: int(share * len(content))])
    with pytest.raises(bac.DataError, match="damaged or cut short"):
        saved.load(tmp_path / "fit.nc")


def test_damage_anywhere_is_refused_or_harmless(tmp_path):
    content, path, refused = KEPT.read_bytes(), tmp_path / "fit.nc", 0
    expected = saved.load(KEPT).predict(np.array([[0.5, 3, 120]])).mean
    for start in range(0, len(content) - 512, 1024):
        path.write_bytes(content[:start] + bytes(512) + content[start + 512 :])
        try:
            assert saved.load(path).predict(np.array([[0.5, 3, 120]])).mean == expected
        except bac.DataError:
            refused += 1
    assert refused


def test_an_edited_number_is_refused(write):
    with h5py.File(path := write("paper"), "a") as file:
        file["fit/y_0"][3] += 1e-12
    with pytest.raises(bac.DataError, match="damaged"):
        saved.load(path)


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_whole(fault, write, monkeypatch):
    def fail(descriptor):
        raise fault

    path = write("paper")
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(fault)):
        write("given")
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_bad_place_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"fit\.nc"):
        saved.save(fitted("paper")._fitted, tmp_path / "absent" / "fit.nc")
    with pytest.raises(OSError, match="folder"):
        saved.save(fitted("paper")._fitted, tmp_path)


@pytest.mark.skipif(os.name != "posix", reason="links and modes")
def test_saving_keeps_a_link_and_the_mode(write, tmp_path):
    (path := write("paper")).chmod(0o640)
    (link := tmp_path / "latest.nc").symlink_to(path)
    saved.save(fitted("given")._fitted, link)
    assert link.is_symlink()
    assert (saved.load(path).method, path.stat().st_mode & 0o777) == ("condition", 0o640)


@pytest.mark.slow
def test_many_outputs_make_a_small_file_that_still_gives_every_draw(tmp_path):
    x, times = np.random.default_rng(0).random((20, 2)), np.linspace(0, 1, 300)
    cheap = np.sin(3 * x[:, :1] + 4 * times) + x[:, 1:] * times
    costly = (1.2 * cheap + np.abs(x[:, 1:] - times))[:10]
    fit = bac.fit([(x, cheap), (x[:10], costly)], kernel="matern52", share_ranges=True, seed=0)
    fit.save(tmp_path / "fit.nc")
    posterior = bac.load(tmp_path / "fit.nc").to_arviz().posterior
    assert posterior.equals(fit.to_arviz().posterior)
    assert (tmp_path / "fit.nc").stat().st_size < posterior.sigma2.nbytes / 4
