import json
import time

import numpy as np
import pandas as pd
import psutil
import pytest

import bayes_arcokrig as bac

QUICK = {"kernel": "matern52", "nugget": False}


def low(p):
    return np.sin(9 * p["x"])


def high(p):
    return 2 * np.sin(9 * p["x"]) + np.cos(5 * p["x"])


class Counted:
    """A code that keeps the inputs of its calls."""

    def __init__(self, code):
        self.code, self.calls = code, []

    def __call__(self, inputs):
        self.calls.append(inputs)
        return self.code(inputs)


def events(folder, kind):
    lines = (folder / "ledger.jsonl").read_text().split("\n")[:-1]
    return [each for each in map(json.loads, lines) if each["event"] == kind]


def table(folder):
    return pd.read_csv(folder / "runs.csv", float_precision="round_trip").fillna({"failure": ""})


def until(condition, seconds=60):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.02)


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "study"


@pytest.fixture
def study(folder):
    """By default the first design takes the whole budget, so that there is one quick fit."""

    def study(codes=None, inputs=None, **options):
        usual = {"cost": [1, 3], "budget": 20, "sizes": [8, 4], "model": QUICK, "folder": folder}
        usual |= {"seed": 0, "report": False, "progress": False}
        codes = codes or {"low": low, "high": high}
        return bac.study(codes, inputs or {"x": (0, 1)}, **usual | options)

    return study
