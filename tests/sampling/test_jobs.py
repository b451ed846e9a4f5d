"""Plans within plans, here and in threads."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayes_arcokrig.sampling import jobs
from bayes_arcokrig.sampling.jobs import Job, execute

trees = st.recursive(st.integers(0, 1000), st.lists, max_leaves=20)


def negating(tree):
    """It asks twice, so that plans go on out of step."""
    yield [Job(abs, (0,), 1.0)] * (len(tree) % 3)
    return (yield [negating(v) if isinstance(v, list) else Job(int, (-v,), v, v) for v in tree])


def negated(tree):
    return [*map(negated, tree)] if isinstance(tree, list) else -tree


@given(st.lists(trees))
def test_results_come_back_in_their_places(tree):
    with ThreadPoolExecutor(3) as pool:
        assert execute(negating(tree), pool) == negated(tree)
    assert execute(negating(tree)) == execute(negating(tree), threads=True) == negated(tree)


def test_a_plan_does_not_wait_for_the_jobs_of_another(monkeypatch):
    monkeypatch.setattr(jobs, "free_cores", lambda: 2)
    has_gone_on = threading.Event()

    def slow():
        return (yield [Job(has_gone_on.wait, (60,), 1e6, 1e6)])

    def quick():
        yield [Job(abs, (0,), 1.0)]
        has_gone_on.set()

    def both():
        return (yield [slow(), quick()])

    assert execute(both(), threads=True) == [[True], None]


def test_an_error_in_a_plan_reaches_the_plan_that_asked_for_it():
    def failing():
        yield []
        raise KeyError("inner")

    def asking(catches):
        try:
            yield [negating([1, [2]]), failing()]
        except catches:
            return (yield [Job(abs, (-3,), 1.0)])

    assert execute(asking(KeyError)) == [3]
    with pytest.raises(KeyError, match="inner"):
        execute(asking(OSError))


def test_jobs_that_the_threads_refuse_are_run_here(monkeypatch):
    (ended := ThreadPoolExecutor(2)).shutdown()
    monkeypatch.setattr(jobs, "ThreadPoolExecutor", lambda _: ended)
    monkeypatch.setattr(jobs, "free_cores", lambda: 2)
    assert execute(negating([900, [800]]), threads=True) == [-900, [-800]]
    with pytest.raises(RuntimeError, match="executor could not finish"):
        execute(negating([900]), ended)
