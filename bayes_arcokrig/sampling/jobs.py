"""Running independent jobs, here or on an executor, with the same results either way."""

import pickle
import traceback
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import (
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    as_completed,
)
from dataclasses import dataclass
from multiprocessing.reduction import ForkingPickler
from typing import Any, TypeVar

from bayes_arcokrig import _costs
from bayes_arcokrig._progress import Progress
from bayes_arcokrig._threads import free_cores, one_thread

T = TypeVar("T")

_IF_UNSENDABLE = (
    "Define your own prior, kernel or basis where a worker can import it: with def or class at "
    'the top level of a module, not as a lambda, in a function, under `if __name__ == "__main__"` '
    "or in a notebook. Or leave out `executor`."
)
_IF_DEAD = (
    "A worker may have died, perhaps for lack of memory, or because the script starts its workers "
    'outside `if __name__ == "__main__"`. Restart it and fit again, or leave out `executor`.'
)


@dataclass(frozen=True)
class Job:
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    work: float  # its cost, for the progress bar
    grain: float = 0.0  # that of each evaluation; threads would wait on each other for a short one


# A plan yields jobs that can run at once, is sent their results, and returns its own.
Plan = Generator[list[Job], list[Any], T]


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


def execute(
    plan: Plan[T],
    executor: Executor | None = None,
    progress: Progress | None = None,
    *,
    threads: bool = False,
) -> T:
    """Run a plan to its end. With no executor, large jobs share the cores if `threads` may run
    them."""
    done = planned = 0.0
    executor = _checked(executor)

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
            results = _run_here(jobs, finished, free_cores() if threads else 1)


def _checked(executor: Any) -> Executor | None:
    if hasattr(executor, "get_executor"):  # a Dask client, whose own futures are of another kind
        return executor.get_executor()
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor or None: {executor!r}.")
    return executor


def _run_here(jobs: list[Job], finished: Callable[[Job], None], cores: int) -> list[Any]:
    results: dict[int, Any] = {}
    large = [k for k, job in enumerate(jobs) if job.grain > _costs.SLOW]
    if cores > 1 and len(large) > 1:
        pool = ThreadPoolExecutor(min(cores, len(large)))
        try:
            results |= zip(large, _farm_out([jobs[k] for k in large], pool, finished), strict=True)
        finally:
            pool.shutdown(wait=False)  # so that Ctrl-C need not wait for a job
    for k, job in enumerate(jobs):
        if k not in results:
            results[k] = job.function(*job.arguments)
            finished(job)
    return [results[k] for k in range(len(jobs))]


@dataclass(frozen=True)
class _Failure:
    """A job's own error. It travels as a value, so that it is not taken for the executor's."""

    error: Exception
    trace: str  # as text, because a traceback does not pickle


@dataclass(frozen=True)
class _Sealed:
    """A job that reaches another process as bytes, for `_open_and_run` to unpickle.

    A process pool's worker dies if it cannot unpickle its arguments, and the reason is lost.
    """

    job: Job

    def __reduce__(self) -> tuple[type[bytes], tuple[bytes]]:
        try:
            return bytes, (bytes(ForkingPickler.dumps(self.job)),)
        except Exception as error:
            raise pickle.PicklingError(str(error)) from error


def _run(job: Job) -> Any:
    """The job's result, or its `_Failure`."""
    try:
        with one_thread():
            return job.function(*job.arguments)
    except Exception as error:
        return _Failure(error, traceback.format_exc())


def _open_and_run(sealed: Any) -> Any:
    try:
        job = pickle.loads(sealed)
    except Exception as error:
        raise pickle.UnpicklingError(str(error)) from error
    result = _run(job)
    if isinstance(result, _Failure) and not _survives_pickling(result.error):
        stand_in = RuntimeError(f"{type(result.error).__name__}: {result.error}")
        return _Failure(stand_in, result.trace)
    return result


def _survives_pickling(error: Exception) -> bool:
    """An error that does not would break the pool on its way back."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return False
    return True


def _submit(job: Job, executor: Executor) -> Future[Any]:
    # Only the standard pool: threads pickle nothing, and Dask sends functions by value.
    if isinstance(executor, ProcessPoolExecutor):
        return executor.submit(_open_and_run, _Sealed(job))
    return executor.submit(_run, job)


def _farm_out(jobs: list[Job], executor: Executor, finished: Callable[[Job], None]) -> list[Any]:
    futures: dict[Future[Any], int] = {}
    results: list[Any] = [None] * len(jobs)
    failure = None
    try:
        for k in sorted(range(len(jobs)), key=lambda k: -jobs[k].work):
            futures[_submit(jobs[k], executor)] = k
        for future in as_completed(futures):
            result = future.result()
            if isinstance(result, _Failure):
                failure = result
                break
            results[futures[future]] = result
            finished(jobs[futures[future]])
    except (Exception, CancelledError) as error:
        unsendable = isinstance(error, pickle.PickleError | AttributeError | TypeError)
        raise RuntimeError(
            f"The executor could not finish a job ({type(error).__name__}: {error}). "
            f"{_IF_UNSENDABLE if unsendable else _IF_DEAD}"
        ) from error
    finally:
        for future in futures:
            future.cancel()
    if failure:
        if failure.error.__traceback__ is None:  # it comes from another process
            failure.error.add_note(f"In the worker:\n{failure.trace.rstrip()}")
        raise failure.error
    return results
