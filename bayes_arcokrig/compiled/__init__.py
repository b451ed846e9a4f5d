"""The inner loops, compiled by Numba for the processor at hand. Only this folder imports Numba.

Each has a twin in NumPy, the *general route*, which serves users' own kernels and machines without
Numba, and is the reference in tests.
"""

from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING

from bayes_arcokrig._threads import compiling
from bayes_arcokrig.errors import warn

if TYPE_CHECKING:
    from bayes_arcokrig.compiled.loops import Loops


@cache
def available() -> "type[Loops] | None":
    """The loops, or None where Numba is absent or switched off by NUMBA_DISABLE_JIT."""
    with compiling:
        try:
            numba = import_module("numba")
        except (ImportError, OSError) as error:
            if not (isinstance(error, ModuleNotFoundError) and error.name == "numba"):
                warn(
                    f"Numba is installed, but cannot be imported ({error}), so fits and "
                    "predictions are several times slower. Install a Numba that suits your NumPy."
                )
            return None
        return None if numba.config.DISABLE_JIT else import_module(f"{__name__}.loops").Loops
