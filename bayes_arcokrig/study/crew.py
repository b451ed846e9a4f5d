"""The threads that take a study's waiting runs to its workers, and record what comes back."""

import os
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, Future, wait
from threading import Event, Thread
from typing import Any

import loky

from bayes_arcokrig.errors import DataError
from bayes_arcokrig.study.command import Command
from bayes_arcokrig.study.ledger import Ledger, Run
from bayes_arcokrig.study.outcomes import GRACE_SECONDS, Outcome, attempt
from bayes_arcokrig.study.programs import POLL_SECONDS, start_worker


class Crew:
    """A thread for each run that may be under way. Results reach the disk while a fit is made.

    With one worker and no executor there is no thread: `wait` makes the runs.
    """

    def __init__(
        self,
        ledger: Ledger,
        codes: Mapping[str, Any],
        workers: int | None,
        executor: Any,
        check: Callable[[Run], None],
    ) -> None:
        self._ledger, self._codes, self._workers, self._check = ledger, codes, workers, check
        self._client = executor if hasattr(executor, "get_executor") else None  # Dask's
        self._executor = self._client.get_executor(pure=False) if self._client else executor
        self._client = self._client or getattr(executor, "_client", None)
        if executor and not (hasattr(executor, "submit") and self.size):
            raise TypeError("executor must be an Executor. Give workers too, if it hides its size.")
        self.is_serial = executor is None and self.size == 1
        self.running: set[Run] = set()
        self._threads: list[Thread] = []
        self._errors: list[BaseException] = []
        self._is_closed, self._stop = False, Event()

    @property
    def size(self) -> int:
        """A cluster's may grow, as its jobs start."""
        if self._workers is None and self._client:
            return max(sum(self._client.nthreads().values()), 1)
        return self._workers or getattr(self._executor, "_max_workers", not self._executor)

    def wait(self, limit: int, watch: Callable[[], None]) -> None:
        """Keep the runs going until fewer than `limit` are open. `watch` is called now and then."""
        while True:
            for error in self._errors:
                raise error
            watch()
            while not self.is_serial and len(self._threads) < self.size:
                self._threads.append(Thread(target=self._serve, daemon=True))
                self._threads[-1].start()
            with self._ledger.changed:
                if len(self._ledger.open) < limit and not self._errors:
                    return
                if not self.is_serial:
                    self._ledger.changed.wait(POLL_SECONDS)
            if self.is_serial and (run := self._take()):
                self._make(run, None)

    def close(self, *, at_once: bool) -> None:
        """Start no more runs. Those under way are finished, unless it must be `at_once`."""
        with self._ledger.changed:
            self._is_closed = True
            self._ledger.changed.notify_all()
        try:
            while not at_once and any(thread.is_alive() for thread in self._threads):
                time.sleep(POLL_SECONDS / 10)
        finally:
            self._stop.set()
            for thread in self._threads:
                thread.join()

    def _take(self) -> Run | None:
        """The first waiting run. One whose cheaper partner is under way yields to others, since
        it is dropped if that fails."""
        with self._ledger.changed:
            busy, found = {run.point for run in self.running}, None
            for run in self._ledger.open.values():
                if run not in self.running and (not found or run.point not in busy):
                    found = run
                    if run.point not in busy:
                        break
            self.running |= {found} if found else set()
            return found

    def _serve(self) -> None:
        pool = _OwnProcess()
        try:
            while True:
                with self._ledger.changed:
                    if self._is_closed or self._errors:
                        return
                    if not (run := self._take()):
                        self._ledger.changed.wait()
                        continue
                self._make(run, pool)
        except BaseException as error:
            self._errors.append(error)
        finally:
            pool.shutdown()

    def _make(self, run: Run, pool: Executor | None) -> None:
        code, arguments = self._codes[run.level], list[Any]([dict(run.inputs)])
        if isinstance(code, Command):  # a program is a process already
            code, pool = code._run, None
            arguments += [self._ledger.folder_of(run), None if self._executor else self._stop]
        if (executor := self._executor or pool) is None:
            outcome = attempt(code, *arguments)
        else:
            outcome = self._from(executor, code, arguments)
        with self._ledger.changed:
            self._ledger.record_outcome(run, outcome)
            self.running.remove(run)
            if outcome.failure:  # a dearer run at the same input would likely be wasted
                waiting = (v for v in self._ledger.open.values() if v not in self.running)
                self._ledger.drop(
                    [v for v in waiting if v.inputs == run.inputs and v.cost > run.cost]
                )
            try:
                self._check(run)
            except Exception as error:  # before another thread can take a run
                self._errors.append(error)

    def _from(self, executor: Executor, code: Any, arguments: list[Any]) -> Outcome:
        future = executor.submit(attempt, code, *arguments)
        while not (wait([future], POLL_SECONDS).done or future.done()):
            if self._stop.is_set():
                future.cancel()
                raise KeyboardInterrupt
        try:
            return future.result()
        except OSError:
            raise
        except Exception as error:
            if type(error).__name__ not in ("TerminatedWorkerError", "KilledWorker"):
                raise DataError(
                    f"The workers could not take a run ({type(error).__name__}: {error}). A code "
                    "must be fit to be pickled, and an executor alive. No finished run is lost."
                ) from error
            if self._stop.wait(GRACE_SECONDS):
                raise KeyboardInterrupt from None
            if executor is not self._executor:
                executor.shutdown()
            return Outcome(None, "Its worker died, as by a crash or for lack of memory", str(error))


class _OwnProcess(Executor):
    """One process, which starts when it is needed. A crash in it touches no other run."""

    _pool: Any = None

    def submit(self, fn: Any, /, *args: Any, **kwargs: Any) -> Future[Any]:
        self._pool = self._pool or loky.ProcessPoolExecutor(
            1, initializer=start_worker, initargs=(os.getpid(),)
        )
        return self._pool.submit(fn, *args)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        if self._pool:
            self._pool.shutdown(kill_workers=True)
        self._pool = None
