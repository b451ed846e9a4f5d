"""What 3d6e977 added keeps working. record_3d6e977.py wrote its folder under that release."""

import json
from pathlib import Path

import numpy as np
import pytest

from bayes_arcokrig.io.config import KEYS
from tests.release import record
from tests.release import record_3d6e977_repeats as repeats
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


@pytest.mark.parametrize("name", [name for name in RECORD["fits"] if name != "noisy_log"])
def test_each_saved_fit_predicts_as_it_did(name, tmp_path):
    old = RECORD["fits"][name]
    for fit in second.opened_and_saved_again(FOLDER / f"{name}.nc", tmp_path):
        second.assert_same_fit(fit, old)
        assert (fit.transforms, fit.log_inputs) == (old["transforms"], old["log_inputs"])
        beneath = fit.predict(second.points(old), noise=False)
        second.assert_same_prediction(beneath, old["without_noise"])


def test_a_noisy_fit_on_a_log_scale_moves_from_the_geometric_mean_to_the_mean(tmp_path):
    """New runs keep their distribution. All else grows by one factor, which for normal noise of
    variance v on that scale is exp(v / 2)."""
    old = RECORD["fits"]["noisy_log"]
    for fit in second.opened_and_saved_again(FOLDER / "noisy_log.nc", tmp_path):
        second.assert_same_draws(fit, old)
        variance = float((fit.draws.sigma2 * fit.draws.nugget).isel(level=-1).mean())
        new_run, said = fit.predict(second.points(old)), old["levels"][-1]
        factor = np.mean(new_run.mean / said["mean"])
        assert np.log(factor) == pytest.approx(variance / 2, rel=0.25)
        grown = {name: factor * np.array(values) for name, values in said.items()}
        second.assert_same_prediction(new_run, said | {v: grown[v] for v in ("mean", "gradient")})
        grown = {name: factor * np.array(values) for name, values in old["without_noise"].items()}
        second.assert_same_prediction(fit.predict(second.points(old), noise=False), grown)


def test_outputs_that_matched_a_repeat_differently_keep_their_own_runs(tmp_path):
    mean, sd = np.array(json.loads((FOLDER / "repeats.json").read_text()))
    for fit in second.opened_and_saved_again(FOLDER / "repeats.nc", tmp_path):
        assert "not nested" in repr(fit)
        new = fit.predict(repeats.X[10:] ** 2)
        assert (np.abs(new.mean - mean) < 0.01 * sd).all()
        np.testing.assert_allclose(new.std, sd, rtol=0.01)
