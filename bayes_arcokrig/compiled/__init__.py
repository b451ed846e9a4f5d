"""The inner loops, compiled by Numba for the processor at hand. Only this folder imports Numba.

Each has a twin in NumPy, the *general route*, which serves users' own kernels and machines without
Numba, and is the reference in tests.
"""

from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING

from bayes_arcokrig._support.threads import compiling
from bayes_arcokrig.errors import warn

if TYPE_CHECKING:
    from bayes_arcokrig.compiled.loops import Loops


@cache
def available() -> "type[Loops] | None":
    """The loops, or None where Numba is absent, unfit or switched off by NUMBA_DISABLE_JIT.

    All are compiled or loaded here, so that none can fail in the middle of a fit.
    """
    with compiling:
        try:
            if import_module("numba").config.DISABLE_JIT:
                return None
            loops = import_module(f"{__name__}.loops").Loops
            import_module(f"{__name__}.jit").load_entries()
            return loops
        except Exception as error:  # the loops use Numba's private API, which may change in any way
            if not (isinstance(error, ModuleNotFoundError) and error.name == "numba"):
                cause = f"{type(error).__name__}: {error}".splitlines()[0]
                warn(
                    f"The installed Numba cannot be used ({cause}), so fits and predictions are "
                    "several times slower. Upgrade this package, or install another release of "
                    "Numba that suits your NumPy."
                )
            return None
