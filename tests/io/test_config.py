"""Configs, and the examples that ship with the package."""

import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import bayes_arcokrig as bac
from bayes_arcokrig import examples
from bayes_arcokrig.io.config import KEYS, read_config
from tests.conftest import ROOT

ROOT = ROOT
DATA = '[data]\nfiles = ["a.csv", "sub/b.csv"]\ntarget = "débit"\n'


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "job.toml").write_bytes(text.encode(encoding))
        return read_config(tmp_path / "job.toml")

    return read


def test_paths_are_relative_to_the_config(read, tmp_path):
    config = read('out = "results"\n' + DATA)
    assert config.data["files"] == [tmp_path / "a.csv", tmp_path / "sub" / "b.csv"]
    assert config.out == tmp_path / "results"
    assert read(DATA).out == Path("out/job")


def test_values_become_the_options_of_the_python_interface(read):
    config = read(
        DATA
        + """
        [model]
        kernel = ["matern(nu=0.8)", { candidates = ["matern32", "gaussian"] }]
        prior = { a0 = 0.2 }
        scale = 1
        nugget = [true, "auto"]
        [fit]
        method = "optimize"
        effort = 2
        workers = 3
        """
    )
    assert config.model == {
        "kernel": ("matern(nu=0.8)", bac.Candidates("matern32", "gaussian")),
        "prior": bac.JointlyRobust(a0=0.2),
        "scale": 1,
        "nugget": (True, "auto"),
    }
    assert (config.method, config.fit, config.workers) == ("optimize", {"effort": 2}, 3)


def test_every_option_has_a_key_and_every_key_is_documented():
    def keywords(*calls):
        return {name for call in calls for name in inspect.signature(call).parameters}

    model = bac.Cokriging
    assert set(KEYS["data"]) == keywords(bac.read_levels)
    assert set(KEYS["model"]) == keywords(model) - {"levels"}
    fitting = keywords(model.sample, model.optimize, model.condition)
    fitting -= {"self", "executor", "moves"}  # these take Python objects
    assert set(KEYS["fit"]) == fitting | {"method", "workers"}
    page = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
    assert [key for table in KEYS.values() for key in table if f"`{key}`" not in page] == []


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_config_saved_on_windows_reads_the_same(encoding, read):
    assert read(DATA.replace("\n", "\r\n"), encoding) == read(DATA)


def test_a_code_page_is_assumed_aloud_where_it_garbles(read):
    assert read(DATA, "cp1252") == read(DATA)
    with pytest.warns(bac.ModelWarning, match="Windows-1252, which gives 'óãîë'"):
        read(DATA.replace("débit", "угол"), "cp1251")
    assert read("# é\n" + DATA.replace("é", "e"), "cp1252").data["target"] == "debit"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[modle]", "modle is not a known key. Did you mean 'model'?"),
        ("[model]\nkernal = 'auto'", "[model] kernal is not a known key. Did you mean 'kernel'?"),
        ("[model]\nTREND = 'linear'", "Did you mean 'trend'?"),
        ("seed = 1", "[data] seed is not a known key. Move it under [fit]."),
        ("out = 'x'", "Move it to the first line"),
        ("[[model]]", "model must be a table"),
        ("[model]\nkernel = 'matern5'", "[model] kernel: Unknown kernel 'matern5'. Did you mean"),
        ("[model]\nkernel = { candidate = ['gaussian'] }", "Did you mean 'candidates'?"),
        ("[model]\nkernel = { candidates = 'gaussian' }", "[model] kernel must be"),
        ("[model]\nkernel = []", "[model] kernel must be"),
        ("[model]\nprior = 'referense'", "Did you mean 'reference'?"),
        ("[model]\nprior = { b0 = -1 }", "[model] prior: JointlyRobust needs a positive b0"),
        ("[model]\nprior = {}", "[model] prior must be"),
        ("[model]\ntrend = ['linear', 'quadratc']", "Did you mean 'quadratic'?"),
        ("[model]\nscale = '1.5'", "[model] scale must be a number"),
        ("sheet =\xa0'a'", "no-break space"),
        ("[model]\nscale = true", "[model] scale must be a number"),
        ("[model]\nnugget = 'true'", 'nugget must be true, false or "auto", or a list'),
        ("[fit]\nseed = '1'", '[fit] seed must be a whole number of at least 0, not "1"'),
        ("[fit]\nseed = 2024-01-01", "[fit] seed must be"),
        ("[fit]\nchains = true", "[fit] chains must be"),
        ("[fit]\ntarget_ess = nan", "[fit] target_ess: "),
        ("[fit]\nmethod = 'optimise'", "Did you mean 'optimize'?"),
        ("[fit]\neffort = 2", 'effort has no effect with method = "sample"'),
        ("[fit]\nmethod = 'condition'", "needs [fit] phi"),
        ("[fit]\nmethod = 'condition'\nphi = [1, 2]", "a list of ranges for each level"),
        ("levels = ['a', 'b']", "either the target"),
        ("sheet = Runs", "line 4, column 9) in 'sheet = Runs'. Write key = value"),
        ('sheet = "C:\\Users"', "Write paths with /"),
        ("target = 'again'", "Give each key and table once"),
    ],
)
def test_a_fault_is_named_with_the_way_out(text, message, read):
    with pytest.raises(bac.DataError, match=r"job\.toml.*" + re.escape(message)):
        read(f"{DATA}{text}\n")


def test_a_backslash_that_toml_swallows_is_noticed(read):
    with pytest.raises(bac.DataError, match="Write paths with /"):
        read(DATA.replace("sub/b", "sub\\b"))


def test_the_configs_folder_is_what_the_example_command_writes(tmp_path):
    written = {
        path for name in examples.EXAMPLES for path in examples.write_example(name, tmp_path)
    }
    for path in written:
        kept = ROOT / "configs" / path.relative_to(tmp_path)
        if path.suffix == ".toml":
            assert kept.read_text() == path.read_text()
        else:
            pd.testing.assert_frame_equal(pd.read_csv(kept), pd.read_csv(path), rtol=1e-10, atol=0)


@pytest.mark.parametrize("name", examples.EXAMPLES)
def test_each_example_gives_a_model(name):
    config = read_config(ROOT / "configs" / f"{name}.toml")
    model = bac.Cokriging(bac.read_levels(**config.data), **config.model)
    assert ("'fine': 12" if name == "three_levels" else "'low': 80, 'high': 30") in repr(model)


def test_an_example_does_not_overwrite_an_edited_config(tmp_path):
    (tmp_path / "borehole.toml").write_text("mine")
    with pytest.raises(ValueError, match="exists and differs"):
        examples.write_example("borehole", tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_the_oscillator_converges_to_its_equation_at_first_order():
    x = pd.DataFrame({"damping": [0.4], "stiffness": [9.0], "hardening": [2.0]})

    def slope(t, s):
        return s[1], -0.4 * s[1] - 9 * s[0] - 2 * s[0] ** 3

    exact = solve_ivp(slope, (0, 2), [1, 0], rtol=1e-11, atol=1e-12).y[0, -1]
    errors = np.array([examples.oscillator(x, steps)[0] - exact for steps in (4096, 8192)])
    assert_allclose(errors[0] / errors[1], 2, rtol=0.01)
