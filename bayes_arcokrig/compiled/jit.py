"""How the loops are compiled, kept on disk and given memory to work in."""

import gc
import hashlib
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.registry import cpu_target

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.progress import is_watched
from bayes_arcokrig._support.threads import compiling

F = TypeVar("F", bound=Callable[..., Any])

# The loops allocate nothing and raise nothing. With no fast-math flag, the compiler may not reorder
# a sum, so code rounds alike whether it was just compiled or comes from the cache.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_OPTIONS |= {"no_cfunc_wrapper": True, "no_rewrites": True}  # which only shorten the compiling
# A thread keeps up to this many doubles between calls, since fresh memory is slow to touch.
_MOST_KEPT = 2**20
_LINE = 8  # doubles in a cache line

_threads_own = threading.local()
_loaders: list[Callable[[], Any]] = []


def processor() -> tuple[str, str, str]:
    """The system, name and features of the processor that Numba compiles for."""
    return cpu_target.target_context.codegen().magic_tuple()


def inner(function: F) -> F:
    """A loop that only other loops call."""
    dispatcher = numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)
    # Numba would compile it again for each constant that it is called with.
    template, general = dispatcher.get_call_template, numba.types.unliteral
    dispatcher.get_call_template = lambda kinds, named: template([*map(general, kinds)], named)
    return dispatcher


def entry(*arguments: Any) -> Callable[[F], F]:
    """A loop that Python calls, with arguments of these types. It lets other threads run."""

    def decorate(function: F) -> F:
        @cache
        def load() -> Any:
            with compiling, _without_collecting():
                return _compiled(function, arguments)

        _loaders.append(load)
        # Numba names the cache's files by this. By itself it notices changes in one file only.
        function.__qualname__ += f"_{_fingerprint()}"
        return cast(F, lambda *given: load()(*given))

    return decorate


def load_entries() -> None:
    """Compile each `entry` that has been imported, or load it from the cache."""
    for load in _loaders:
        load()


def given(dimensions: int, dtype: Any = float) -> Any:
    """The type of a C-ordered array that a loop only reads."""
    return numba.types.Array(numba.from_dtype(np.dtype(dtype)), dimensions, "C", readonly=True)


def filled(dimensions: int, dtype: Any = float) -> Any:
    """The type of a C-ordered array that a loop writes."""
    return given(dimensions, dtype).copy(readonly=False)


def scratch(size: int) -> Array:
    """At least `size` uninitialised doubles, aligned to a cache line. They are this thread's until
    it asks again."""
    kept = getattr(_threads_own, "memory", None)
    if kept is not None and len(kept) >= size:
        return kept
    memory = np.zeros(size + _LINE)
    memory = memory[-(memory.ctypes.data // memory.itemsize) % _LINE :]
    if size <= _MOST_KEPT:
        _threads_own.memory = memory
    return memory


@cache
def _fingerprint() -> str:
    """A hash of all that compiled code depends on, so that neither an upgrade nor a machine with
    the same home folder ever runs stale code."""
    digest = hashlib.sha256(repr((numba.__version__, processor())).encode())
    for path in sorted(Path(__file__).parent.glob("*.py*")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Pause the garbage collector, which would take a fifth of the compiler's time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _compiled(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    try:
        dispatcher = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder can be written
        return _uncached(function, arguments)
    try:
        with event.install_listener("numba:compile", _Notice(is_kept=True)):
            dispatcher.compile(arguments)
    except Exception:  # a full disk, or a damaged file, which can raise anything when unpickled
        with suppress(OSError):
            for path in Path(dispatcher.stats.cache_path).glob(f"*{function.__qualname__}*"):
                path.unlink()
        if not dispatcher.signatures:
            return _uncached(function, arguments, is_kept=True)
    dispatcher.disable_compile()
    return dispatcher


def _uncached(
    function: Callable[..., Any], arguments: tuple[Any, ...], is_kept: bool = False
) -> Any:
    _announce(is_kept)
    return numba.njit(arguments, nogil=True, **_OPTIONS)(function)


class _Notice(event.Listener):
    """Numba tells it when it starts to compile, which it does not if the cache serves."""

    def __init__(self, is_kept: bool) -> None:
        self._is_kept = is_kept

    def on_start(self, _: Any) -> None:
        _announce(self._is_kept)

    def on_end(self, _: Any) -> None:
        pass


@cache  # once in a process
def _announce(is_kept: bool) -> None:
    if not is_watched():
        return
    again = "It is done once."
    if not is_kept:
        again = "To keep the result, set NUMBA_CACHE_DIR to a folder that you can write to."
    print(f"Compiling for this processor, which takes some seconds. {again}", file=sys.stderr)
