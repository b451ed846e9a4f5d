import multiprocessing
import os
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import threadpoolctl
from test_awkward import LEVELS

import bayes_arcokrig as bac


def processes():
    return ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn"))


def deadly_prior(phi):
    os._exit(1)


@pytest.fixture(scope="module")
def serial():
    return bac.fit(LEVELS, seed=0).draws


@pytest.mark.parametrize("pool", [processes, lambda: ThreadPoolExecutor(3)])
def test_a_pool_gives_the_serial_result(pool, serial):
    before = threadpoolctl.threadpool_info()
    with pool() as executor:
        assert bac.fit(LEVELS, seed=0, executor=executor).draws.identical(serial)
    assert threadpoolctl.threadpool_info() == before


# Dask warns of its own sockets and threads as it closes.
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_dask_cluster_gives_the_serial_result_and_reports_dead_workers(serial):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            host="127.0.0.1",
            n_workers=2,
            threads_per_worker=1,
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=50,
            scheduler_kwargs={"allowed_failures": 0, "dashboard": False},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        for executor in (client.get_executor(), client):
            assert bac.fit(LEVELS, seed=0, executor=executor).draws.identical(serial)
        with pytest.raises(RuntimeError, match="worker may have died"):
            bac.fit(LEVELS[1:], kernel="gaussian", prior=lambda phi: os._exit(1), executor=client)


def test_a_pools_failures_are_explained():
    with processes() as executor:
        with pytest.raises(RuntimeError, match="top level of a module"):
            bac.fit(LEVELS, prior=lambda phi: -phi.sum(), executor=executor)
        with pytest.raises(RuntimeError, match="worker may have died"):
            bac.fit(LEVELS, prior=deadly_prior, executor=executor)


def test_an_error_in_a_job_is_raised_as_it_is():
    with ThreadPoolExecutor(2) as executor, pytest.raises(ValueError, match="one number"):
        bac.fit(LEVELS, prior=lambda phi: phi, executor=executor)


def test_an_interrupt_cancels_the_waiting_jobs():
    class Interrupted(Executor):
        def __init__(self):
            self.futures = []

        def submit(self, *_):
            if len(self.futures) == 5:
                raise KeyboardInterrupt
            self.futures.append(Future())
            return self.futures[-1]

    with pytest.raises(KeyboardInterrupt):
        bac.fit(LEVELS, executor=(executor := Interrupted()))
    assert [future.cancelled() for future in executor.futures] == [True] * 5
