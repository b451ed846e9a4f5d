"""Running independent jobs, here or on an executor, with the same results either way."""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError, Executor, Future, as_completed
from dataclasses import dataclass
from pickle import PicklingError
from typing import Any, TypeVar

from bayes_arcokrig.threads import one_thread

T = TypeVar("T")


@dataclass(frozen=True)
class Job:
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    work: float  # rough microseconds, for the progress bar


# A plan yields jobs that can run at once, is sent their results, and returns its own.
Plan = Generator[list[Job], list[Any], T]
# Told the work that is done and the work that is planned so far.
Progress = Callable[[float, float], None]


def together(plans: Sequence[Plan[T]]) -> Plan[list[T]]:
    """One plan that advances several in step."""
    results: dict[int, T] = {}
    replies: dict[int, Any] = dict.fromkeys(range(len(plans)))
    while True:
        asked = {}
        for k, reply in replies.items():
            try:
                asked[k] = plans[k].send(reply)
            except StopIteration as end:
                results[k] = end.value
        if not asked:
            return [results[k] for k in range(len(plans))]
        answers = iter((yield [job for jobs in asked.values() for job in jobs]))
        replies = {k: [next(answers) for _ in jobs] for k, jobs in asked.items()}


def execute(plan: Plan[T], executor: Executor | None = None, progress: Progress | None = None) -> T:
    """Run a plan to its end."""
    done = planned = 0.0

    def finished(job: Job) -> None:
        nonlocal done
        done += job.work
        if progress:
            progress(done, planned)

    results: Any = None
    with one_thread():
        while True:
            try:
                jobs = plan.send(results)
            except StopIteration as end:
                return end.value
            planned += sum(job.work for job in jobs)
            if executor is not None:
                results = _farm_out(jobs, executor, finished)
                continue
            results = []
            for job in jobs:
                results.append(job.function(*job.arguments))
                finished(job)


def _run(job: Job) -> tuple[Any, Exception | None]:
    """A job's own error travels as a value, so that it is not taken for the executor's."""
    try:
        with one_thread():
            return job.function(*job.arguments), None
    except Exception as error:
        return None, error


def _farm_out(jobs: list[Job], executor: Executor, finished: Callable[[Job], None]) -> list[Any]:
    futures: dict[Future[Any], int] = {}
    results: list[Any] = [None] * len(jobs)
    failure = None
    try:
        for k in sorted(range(len(jobs)), key=lambda k: -jobs[k].work):
            futures[executor.submit(_run, jobs[k])] = k
        for future in as_completed(futures):
            results[futures[future]], failure = future.result()
            if failure:
                break
            finished(jobs[futures[future]])
    except (Exception, CancelledError) as error:
        unsendable = isinstance(error, PicklingError | AttributeError | TypeError)
        remedy = (
            "Define your own prior or kernel at the top level of a module, so that it pickles"
            if unsendable
            else "A worker may have died, perhaps for lack of memory: restart it and fit again"
        )
        raise RuntimeError(
            f"The executor could not finish a job ({type(error).__name__}: {error}). "
            f"{remedy}, or leave out `executor`."
        ) from error
    finally:
        for future in futures:
            future.cancel()
    if failure:
        raise failure
    return results
