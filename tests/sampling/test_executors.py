import multiprocessing
import os
import subprocess
import sys
import threading
import traceback
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import threadpoolctl

import bayes_arcokrig as bac
from bayes_arcokrig._support import threads
from tests.runs.test_awkward import LEVELS


def processes():
    return ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn"))


def deadly_prior(phi):
    os._exit(1)


def faulty_prior(phi):
    return {}["missing"]


class TwoPartError(Exception):
    """It pickles, but does not unpickle."""

    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


def oddly_faulty_prior(phi):
    raise TwoPartError("this", "that")


def blas_threads():
    return {i["num_threads"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "blas"}


@threads.one_thread()
def blas_threads_in_a_fit():
    return blas_threads()


@pytest.fixture
def two_blas_threads():
    with threadpoolctl.threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("this BLAS cannot be given two threads")
        yield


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
@pytest.mark.slow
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
        (x, y), fewer = LEVELS[-1], [*LEVELS[:-1], tuple(each[:-1] for each in LEVELS[-1])]
        fit, more = bac.fit(fewer, seed=0), {len(LEVELS) - 1: (x[-1:], y[-1:])}
        assert fit.update(more, executor=client).draws.identical(fit.update(more).draws)
        with pytest.raises(RuntimeError, match="worker may have died"):
            bac.fit(LEVELS[1:], kernel="gaussian", prior=lambda phi: os._exit(1), executor=client)


@pytest.mark.slow
def test_a_pools_failures_are_explained():
    with processes() as executor:
        with pytest.raises(RuntimeError, match="top level of a module"):
            bac.fit(LEVELS, prior=lambda phi: -phi.sum(), executor=executor)
        with pytest.raises(RuntimeError, match="worker may have died"):
            bac.fit(LEVELS, prior=deadly_prior, executor=executor)


def test_an_error_in_a_job_is_raised_as_it_is():
    with ThreadPoolExecutor(2) as executor, pytest.raises(ValueError, match="one number"):
        bac.fit(LEVELS, prior=lambda phi: phi, executor=executor)


@pytest.mark.parametrize("pool", [processes, lambda: ThreadPoolExecutor(2)])
@pytest.mark.slow
def test_an_error_in_a_prior_keeps_its_traceback(pool):
    with pool() as executor:
        with pytest.raises(KeyError, match="missing") as caught:
            bac.fit(LEVELS, prior=faulty_prior, executor=executor)
        assert "".join(traceback.format_exception(caught.value)).count("in faulty_prior") == 1
        with pytest.raises((TwoPartError, RuntimeError), match="this and that") as caught:
            bac.fit(LEVELS, prior=oddly_faulty_prior, executor=executor)
        assert "in oddly_faulty_prior" in "".join(traceback.format_exception(caught.value))


GUARDED = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
import numpy as np
import bayes_arcokrig as bac

def importable(phi):
    return -phi.sum()

if __name__ == "__main__":
    def hidden(phi):
        return -phi.sum()

    class Hidden(bac.Matern):
        pass

    x = np.linspace(0, 1, 9)
    cases = [{"prior": hidden}, {"kernel": Hidden(2.5)}, {"prior": lambda phi: 0.0}]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for options in [*cases, {"prior": importable}]:
            try:
                bac.Cokriging([(x, np.sin(6 * x))], **options).optimize(seed=0, executor=pool)
                print("fitted")
            except RuntimeError as error:
                print(error)
"""


@pytest.mark.slow
def test_code_that_a_worker_cannot_import_is_named_and_the_pool_lives_on(tmp_path):
    (script := tmp_path / "script.py").write_text(GUARDED)
    result = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert result.stderr == ""
    *errors, last = result.stdout.splitlines()
    for error, name in zip(errors, ["'hidden'", "'Hidden'", "<lambda>"], strict=True):
        assert name in error
        assert "where a worker can import it" in error
        assert "memory" not in error
    assert last == "fitted"


@pytest.mark.usefixtures("two_blas_threads")
def test_fits_that_overlap_use_one_blas_thread_and_give_the_others_back():
    first_began, second_began, first_ended = (threading.Event() for _ in range(3))
    seen = set()

    def fit(began, wait_for):
        def prior(phi):
            if not began.is_set():
                began.set()
                assert wait_for.wait(120)
                seen.update(blas_threads())
            return -phi.sum()

        bac.Cokriging(LEVELS, prior=prior, kernel="matern52").optimize(seed=0, effort=1)

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(fit, first_began, second_began)
        assert first_began.wait(120)
        second = pool.submit(fit, second_began, first_ended)
        first.result()
        first_ended.set()
        second.result()
        assert blas_threads() == {2}
    assert seen == {1}
    with threadpoolctl.threadpool_limits(1, "blas"):  # the limit is the user's to set again
        assert blas_threads() == {1}


def test_a_limit_that_belongs_to_a_thread_is_set_and_lifted_by_each(monkeypatch):
    class PerThread(threading.local):
        num_threads = 4

        def set_num_threads(self, count):
            self.num_threads = count

    library = PerThread()
    monkeypatch.setattr(threads, "_libraries", lambda: [library])

    def inside_and_after():
        with threads.one_thread():
            with threads.one_thread():
                pass
            inside = library.num_threads
        return inside, library.num_threads

    with ThreadPoolExecutor(1) as pool, threads.one_thread():
        assert pool.submit(inside_and_after).result() == (1, 4)
        assert library.num_threads == 1
    assert library.num_threads == 4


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


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.usefixtures("two_blas_threads")
def test_a_worker_that_forks_during_a_fit_gets_its_blas_threads_back():
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("fork")) as pool:
        with threads.one_thread():
            assert pool.submit(blas_threads).result() == {2}
            assert blas_threads() == {1}
        assert pool.submit(blas_threads_in_a_fit).result() == {1}
        assert pool.submit(blas_threads).result() == {2}
