import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import bayes_arcokrig as bac
from bayes_arcokrig.study import loop
from tests.study.conftest import events, high, low, table, until

pytestmark = pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")


@pytest.mark.slow
def test_free_workers_get_new_runs_while_another_is_pending(study, folder):
    first = threading.Lock()

    def slow_once(p):
        if first.acquire(blocking=False):
            until(lambda: len(events(folder, "planned")) > 1 and len(events(folder, "made")) > 14)
        return high(p)

    with ThreadPoolExecutor(3) as pool:
        study({"low": low, "high": slow_once}, executor=pool, sizes=[8, 5], budget=38)
    runs = table(folder)
    assert (runs.failure == "").all()
    assert not runs.duplicated(["level", "x"]).any()
    assert runs.cost.sum() == 38


def test_results_reach_the_disk_during_a_fit_and_after_it_fails(study, folder, monkeypatch):
    fitting, first = threading.Event(), threading.Lock()

    def fit(*_, **__):
        fitting.set()
        time.sleep(0.1)
        raise ValueError("singular")

    def late(p):
        if first.acquire(blocking=False):
            assert fitting.wait(60)
            time.sleep(0.3)
        return high(p)

    monkeypatch.setattr(loop, "Cokriging", fit)
    with ThreadPoolExecutor(2) as pool, pytest.raises(bac.DataError, match="singular"):
        study({"low": low, "high": late}, executor=pool, budget=30)
    assert list(table(folder).query("level == 'high'").failure) == [""] * 4


def test_a_crash_in_a_local_worker_fails_that_run_alone(study, folder):
    def crashing(p):
        return os._exit(1) if p["x"] > 7 / 8 else p["x"] ** 3

    study({"only": crashing}, cost=1, sizes=[8], budget=8, workers=2)
    runs = table(folder)
    assert list(runs.failure.str.contains("worker died")) == list(runs.x > 7 / 8)
    assert runs.y.isna().sum() == 1


@pytest.mark.slow
def test_a_code_that_cannot_be_sent_costs_nothing(study, folder):
    lock = threading.Lock()
    with pytest.raises(bac.DataError, match="pickled"):
        study({"only": lambda p: lock.locked()}, cost=1, sizes=[8], workers=2)
    assert not events(folder, "made")


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::UserWarning:distributed")
def test_a_dask_worker_that_is_killed_in_mid_run(study, folder, tmp_path):
    distributed = pytest.importorskip("distributed")

    def fatal_once(p, mark=tmp_path / "killed"):
        if not mark.exists():
            mark.touch()
            __import__("psutil").Process().kill()
        return p["x"] ** 3

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(2, **options) as cluster, distributed.Client(cluster) as client:
        study({"low": lambda p: p["x"] ** 2, "high": fatal_once}, executor=client, budget=24)
    runs = table(folder)
    assert (tmp_path / "killed").exists()
    assert list(runs.y) == [v.x ** (2 + (v.level == "high")) for v in runs.itertuples()]
    assert runs.cost.sum() == 24
