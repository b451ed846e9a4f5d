import json
import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


def reference(name):
    """Exact answers on small made-up data, with the levels as (x, y) pairs."""
    data = json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())
    return data | {"levels": [(level["x"], level["y"]) for level in data["levels"]]}


@pytest.fixture(scope="session")
def shared():
    """The folder of real data, which is not part of the project."""
    folder = ROOT / os.environ.get("BAYES_ARCOKRIG_SHARED", "../shared")
    if not (folder / "data").is_dir():
        pytest.skip("the real data is absent: set BAYES_ARCOKRIG_SHARED to its folder")
    return folder


def joint(emulator, x):
    """The top level's mean and covariance, as the likelihood of a level above takes them."""
    top = emulator.walk(x, smooth=False)[-1]
    return top.mean, top.covariance()
