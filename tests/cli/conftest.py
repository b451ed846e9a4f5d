from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bayes_arcokrig.cli import main
from bayes_arcokrig.report import page

X = pd.DataFrame(np.random.default_rng(0).random((20, 2)), columns=["=1+1", "b, µm"])
LOW = np.sin(6 * X["=1+1"]) + X["b, µm"] ** 2
HIGH = (2 * LOW + np.cos(4 * X["b, µm"]))[:10]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The page has tests of its own, and its plots take most of the time.
    monkeypatch.setattr(page, "build", lambda fit, found: "the report")
    X.assign(y=LOW).to_csv("low.csv", index=False)
    X[:10].assign(y=HIGH).to_csv("high.csv", index=False)
    Path("new.csv").write_text("µ,note,a/b,fixed\n140,z,0.7,3\n120,a,0.2,3\n", encoding="utf-8")


@pytest.fixture
def call(capsys):
    def call(*arguments):
        try:
            code = main(list(map(str, arguments)))
        except SystemExit as end:
            code = end.code
        return code, *capsys.readouterr()

    return call
