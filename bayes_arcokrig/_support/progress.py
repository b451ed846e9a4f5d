"""Bars on standard error for long work, where someone is there to see them."""

import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")

# Told the work that is done and the work that is planned so far.
Progress = Callable[[float, float], None]

_DELAY = 2  # in seconds, before a bar appears
_FEW_STEPS = 8  # a shorter loop gets none, since making one would slow a prediction at one point

_is_sampling: ContextVar[bool] = ContextVar("is_sampling", default=False)


def is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def tracked(steps: Collection[T], label: str) -> Iterable[T]:
    """The steps of a loop that may be long."""
    if len(steps) < _FEW_STEPS or _is_sampling.get() or not is_watched():
        return steps
    layout = label + " {bar:30} {percentage:3.0f}% [{elapsed}, {remaining} left]"
    return tqdm(steps, bar_format=layout, delay=_DELAY, leave=False)


@contextmanager
def sampling_bar(wanted: bool | None) -> Iterator[Progress | None]:
    """The one bar of a fit, or none if it is not `wanted`."""
    token = _is_sampling.set(True)
    # The total grows as the sampler finds that it needs more, so no time left is shown.
    layout = "Sampling {bar:30} {percentage:3.0f}% of the work planned so far [{elapsed}]"
    try:
        if not (is_watched() if wanted is None else wanted):
            yield None
            return
        delay = 0 if wanted else _DELAY
        with tqdm(total=1, bar_format=layout, delay=delay, leave=False, miniters=0) as bar:

            def report(done: float, planned: float) -> None:
                bar.total = planned
                bar.update(min(done, planned) - bar.n)

            yield report
    finally:
        _is_sampling.reset(token)
