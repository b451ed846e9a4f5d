"""Calls on an executor, whose own failures are told apart from those of the calls."""

import multiprocessing
import os
import pickle
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from multiprocessing.reduction import ForkingPickler
from queue import SimpleQueue
from threading import Thread
from typing import Any, Generic, TypeVar

from bayes_arcokrig._support.threads import one_thread

Tag = TypeVar("Tag")
Call = Callable[[], Any]

_IF_UNSENDABLE = (
    "Define your own prior, kernel or basis where a worker can import it: with def or class at "
    'the top level of a module, not as a lambda, in a function, under `if __name__ == "__main__"` '
    "or in a notebook. Or leave out `executor`."
)
_IF_DEAD = (
    "A worker may have died, perhaps for lack of memory, or because the script starts its workers "
    'outside `if __name__ == "__main__"`. Restart it and fit again, or leave out `executor`.'
)


class Workers(Generic[Tag]):
    """Results come back as they are ready, each with the tag that its call was sent with."""

    def __init__(self, executor: Any) -> None:
        if hasattr(executor, "get_executor"):  # a Dask client, whose futures are of another kind
            executor = executor.get_executor()
        if not hasattr(executor, "submit"):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor or None: {executor!r}."
            )
        self._executor: Executor = executor
        self._sent: dict[Future[Any], Tag] = {}
        self._done: SimpleQueue[Future[Any]] = SimpleQueue()

    @property
    def has_result(self) -> bool:
        return not self._done.empty()

    def send(self, call: Call, tag: Tag) -> None:
        with _explained():
            # Only the standard pool: threads pickle nothing, and Dask sends functions by value.
            if isinstance(self._executor, ProcessPoolExecutor):
                future = self._executor.submit(_open_and_run, _Sealed(call))
            else:
                future = self._executor.submit(_run, call)
        self._sent[future] = tag
        future.add_done_callback(self._done.put)

    def receive(self) -> tuple[Tag, Any]:
        """Wait for the next result."""
        tag = self._sent.pop(future := self._done.get())
        with _explained():
            result = future.result()
        if isinstance(result, _Failure):
            if result.error.__traceback__ is None:  # it comes from another process
                result.error.add_note(f"In the worker:\n{result.trace.rstrip()}")
            raise result.error
        return tag, result

    def cancel(self) -> None:
        for future in self._sent:
            future.cancel()


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (Exception, CancelledError) as error:
        unsendable = isinstance(error, pickle.PickleError | AttributeError | TypeError)
        raise RuntimeError(
            f"The executor could not finish a job ({type(error).__name__}: {error}). "
            f"{_IF_UNSENDABLE if unsendable else _IF_DEAD}"
        ) from error


@dataclass(frozen=True)
class _Failure:
    """A call's own error. It travels as a value, so that it is not taken for the executor's."""

    error: Exception
    trace: str  # as text, because a traceback does not pickle


@dataclass(frozen=True)
class _Sealed:
    """A call that reaches another process as bytes, for `_open_and_run` to unpickle.

    A process pool's worker dies if it cannot unpickle its arguments, and the reason is lost.
    """

    call: Call

    def __reduce__(self) -> tuple[type[bytes], tuple[bytes]]:
        try:
            return bytes, (bytes(ForkingPickler.dumps(self.call)),)
        except Exception as error:
            raise pickle.PicklingError(str(error)) from error


def _run(call: Call) -> Any:
    """The call's result, or its `_Failure`."""
    try:
        with one_thread():
            return call()
    except Exception as error:
        return _Failure(error, traceback.format_exc())


@cache  # once in a process
def end_with_parent() -> None:
    """Make a process pool's worker exit if its parent is killed. It would wait for ever."""
    if parent := multiprocessing.parent_process():

        def watch() -> None:
            parent.join()
            os._exit(1)

        Thread(target=watch, daemon=True).start()


def _open_and_run(sealed: Any) -> Any:
    end_with_parent()
    try:
        call = pickle.loads(sealed)
    except Exception as error:
        raise pickle.UnpicklingError(str(error)) from error
    result = _run(call)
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
