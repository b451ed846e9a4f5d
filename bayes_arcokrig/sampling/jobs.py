"""Running independent jobs, here or on an executor, with the same results either way."""

from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from bayes_arcokrig._support import costs
from bayes_arcokrig._support.progress import Progress
from bayes_arcokrig._support.threads import free_cores, one_thread
from bayes_arcokrig.sampling.workers import Workers

T = TypeVar("T")


@dataclass(frozen=True)
class Job:
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    work: float  # its cost, for the progress bar
    grain: float = 0.0  # the cost of each call of the density; if it is low, threads only contend


# A plan yields jobs, or other plans, that can run at once. It is sent their results, and returns
# its own. Plans that run at once take turns in any order, so they must not share a generator.
Plan = Generator[Sequence["Job | Plan[Any]"], list[Any], T]


def execute(
    plan: Plan[T],
    executor: Executor | None = None,
    progress: Progress | None = None,
    *,
    threads: bool = False,
) -> T:
    """Run a plan to its end. With no executor, coarse jobs share the cores if `threads` may run
    them."""
    if executor is not None:
        return _Schedule(executor, None, progress).run(plan)
    pool = ThreadPoolExecutor(cores := free_cores())  # it starts no thread until it has a job
    try:
        grain = costs.SLOW_US if threads and cores > 1 else float("inf")
        return _Schedule(pool, grain, progress).run(plan)
    finally:
        pool.shutdown(wait=False)  # so that Ctrl-C need not wait for a job


@dataclass(eq=False)
class _Task:
    """A plan under way. Its result is wanted at one place among the `results` of its parent."""

    plan: Plan[Any]
    slot: "tuple[_Task, int] | None"
    results: Any = None  # of what it last yielded
    missing: int = 0  # how many of those are still to come


@dataclass(frozen=True)
class _Raised:
    """In place of a plan's result. Its parent may catch the error."""

    error: Exception


class _Schedule:
    """Each plan goes on as soon as its own jobs are done, so no worker waits for the others. With
    a `grain`, the executor only helps out, with the jobs that have more than that."""

    def __init__(self, executor: Executor, grain: float | None, progress: Progress | None) -> None:
        self._workers: Workers[tuple[Job, _Task, int]] = Workers(executor)
        self._grain, self._progress = grain, progress
        self._ready: deque[_Task] = deque()
        self._here: deque[tuple[Job, _Task, int]] = deque()
        self._done = self._planned = 0.0

    @one_thread()
    def run(self, plan: Plan[T]) -> T:
        self._ready.append(_Task(plan, None))
        try:
            while True:
                if not self._ready:
                    self._finish_job()
                    continue
                task = self._ready.popleft()
                try:
                    asked = _resumed(task)
                except Exception as end:
                    result = end.value if isinstance(end, StopIteration) else _Raised(end)
                    if task.slot:
                        self._deliver(*task.slot, result)
                        continue
                    if isinstance(result, _Raised):
                        raise
                    return result
                self._start(task, asked)
        finally:
            self._workers.cancel()

    def _start(self, task: _Task, asked: Sequence[Job | Plan[Any]]) -> None:
        task.results, task.missing = [None] * len(asked), len(asked)
        jobs = {k: each for k, each in enumerate(asked) if isinstance(each, Job)}
        plans = [_Task(v, (task, k)) for k, v in enumerate(asked) if not isinstance(v, Job)]
        self._ready += plans if asked else [task]
        for k, job in sorted(jobs.items(), key=lambda each: -each[1].work):
            self._planned += job.work
            if not self._sent(job, task, k):
                self._here.append((job, task, k))

    def _sent(self, job: Job, task: _Task, k: int) -> bool:
        if self._grain is not None and job.grain <= self._grain:
            return False
        try:
            self._workers.send(partial(job.function, *job.arguments), (job, task, k))
        except RuntimeError:  # a pool of threads takes no work once the main thread has ended
            if self._grain is None:
                raise
            return False
        return True

    def _finish_job(self) -> None:
        if self._here and not self._workers.has_result:
            job, task, k = self._here.popleft()
            result = job.function(*job.arguments)
        else:
            (job, task, k), result = self._workers.receive()
        self._done += job.work
        if self._progress:
            self._progress(self._done, self._planned)
        self._deliver(task, k, result)

    def _deliver(self, task: _Task, k: int, result: Any) -> None:
        task.results[k] = result
        task.missing -= 1
        if not task.missing:
            self._ready.append(task)


def _resumed(task: _Task) -> Sequence[Job | Plan[Any]]:
    for result in task.results or ():
        if isinstance(result, _Raised):
            return task.plan.throw(result.error)
    return task.plan.send(task.results)
