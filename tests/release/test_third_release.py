"""What 3d6e977 added keeps working. record_3d6e977.py wrote its folder under that release."""

import json
from pathlib import Path

import pytest

from bayes_arcokrig.io.config import KEYS
from tests.release import record
from tests.release import test_release as first
from tests.release import test_second_release as second

FOLDER = Path(__file__).parent / "3d6e977"
RECORD = json.loads((FOLDER / "record.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")


@pytest.mark.parametrize("name", RECORD["names"])
def test_each_name_takes_the_arguments_that_it_took(name):
    first.assert_same_arguments(name, RECORD["names"][name])


@pytest.mark.parametrize(
    ("old", "new"),
    [(RECORD["flags"], record.flags()), (RECORD["config"], KEYS)],
    ids=["flags", "config"],
)
def test_each_flag_and_key_is_still_known(old, new):
    for place, names in old.items():
        assert set(names) <= set(new[place])


@pytest.mark.parametrize("name", RECORD["fits"])
def test_each_saved_fit_predicts_as_it_did(name, tmp_path):
    old = RECORD["fits"][name]
    for fit in second.opened_and_saved_again(FOLDER / f"{name}.nc", tmp_path):
        second.assert_same_fit(fit, old)
        assert (fit.transforms, fit.log_inputs) == (old["transforms"], old["log_inputs"])
        beneath = fit.predict(second.points(old), noise=False)
        second.assert_same_prediction(beneath, old["without_noise"])
