"""One BLAS thread while we compute.

Our matrices are too small to gain from threads, which often make them several times slower, and
the number of threads changes the rounding. Parallel work is split into jobs instead.

Most libraries have one limit for the process, which the last thread to finish must lift. Some
(MKL, and OpenBLAS on OpenMP) can have one for each thread, which that thread must set and lift.
"""

import multiprocessing
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import Lock, RLock, Thread, get_ident

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the libraries are listed)
from threadpoolctl import LibController, ThreadpoolController

Limits = dict[LibController, int]

# No process forks while this is held. Its child would inherit locks that nobody is left to release.
compiling = RLock()

_lock = Lock()
_inside: dict[int, Limits] = {}  # the threads that are computing, with their own usual limits
_process_limits: Limits = {}  # to put back when none is


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread. Calls may nest, and may overlap in several threads."""
    me = get_ident()
    if me in _inside:
        yield
        return
    own_limits: Limits = {}
    try:
        with _lock:
            _inside[me] = own_limits
            for library in _libraries():
                usual = library.num_threads
                if usual not in (1, None):
                    limits = _process_limits if _is_process_wide(library) else own_limits
                    limits[library] = usual
                    _set(library, 1)
        yield
    finally:
        with _lock:
            _inside.pop(me, None)
            _restore(own_limits)
            if not _inside:
                _restore(_process_limits)


def _start_afresh() -> None:
    """A forked process computes none of its parent's work, so it gets the usual limits back."""
    _restore(_inside.get(get_ident(), {}))
    _restore(_process_limits)
    _inside.clear()
    _lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_start_afresh
    )
    os.register_at_fork(
        before=compiling.acquire,
        after_in_parent=compiling.release,
        after_in_child=compiling.release,
    )


def free_cores() -> int:
    """The cores that this process may use. A worker of some pool leaves the others to its peers."""
    if multiprocessing.parent_process() is not None:
        return 1
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache  # finding them takes milliseconds
def _libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@cache
def _is_process_wide(library: LibController) -> bool:
    """Whether a limit that another thread sets holds here too. The limit must be above one."""
    other = Thread(target=_set, args=(library, 1))
    other.start()
    other.join()
    return library.num_threads == 1


def _restore(limits: Limits) -> None:
    while limits:
        _set(*limits.popitem())


def _set(library: LibController, count: int) -> None:
    if not hasattr(library, "clear_controlling_thread"):
        library.set_num_threads(count)
        return
    # threadpoolctl 3.8 gives OpenBLAS to the first thread that sets its limit, and ignores the
    # others. Take it from any such thread, and leave it free for the next.
    library.clear_controlling_thread(force=True)
    library.set_num_threads(count)
    library.clear_controlling_thread()
