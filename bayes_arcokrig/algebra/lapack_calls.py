"""LAPACK's costly routines, called so that other threads can run meanwhile.

SciPy's Python wrappers hold the interpreter's lock. Its Cython interface has the same routines as
plain C functions, and ctypes lets go of the lock while one runs. Matrices are float64, square and
in Fortran order, and only their lower triangles count.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_lapack, lapack

from bayes_arcokrig._support.arrays import Array

# Below this order, the few microseconds that ctypes adds to a call would show.
_LARGE = 100


def factorise(packed: Array, out: Array) -> Array | None:
    """The Cholesky factor of a packed matrix, or None if that is not positive definite.

    It may be written into `out`, whose upper triangle is then left as it is.
    """
    if len(out) < _LARGE or not _routine("dpotrf"):
        chol, failed = lapack.dpotrf(lapack.dtpttr(len(out), packed, "L")[0], 1, 0, 1)
        return None if failed else chol
    _call("dtpttr", np.ascontiguousarray(packed, dtype=float), out)
    return None if _call("dpotrf", out) else out


def invert(chol: Array) -> Array:
    """The lower triangle of (LLᵀ)⁻¹."""
    if len(chol) < _LARGE or not _routine("dpotri"):
        return lapack.dpotri(chol, 1)[0]
    _call("dpotri", inverse := chol.copy("F"))
    return inverse


def _call(name: str, *arrays: Array) -> int:
    """LAPACK's status, which is zero for success."""
    matrix = arrays[-1]
    assert matrix.flags.f_contiguous
    assert matrix.dtype == float
    order, status = ctypes.byref(ctypes.c_int(len(matrix))), ctypes.c_int()
    addresses = [ctypes.c_void_p(array.ctypes.data) for array in arrays]
    _routine(name)(b"L", order, *addresses, order, ctypes.byref(status))
    return status.value


@cache
def _routine(name: str) -> Any:
    """None if this build of SciPy does not have it with 32-bit integers."""
    if (capsule := getattr(cython_lapack, "__pyx_capi__", {}).get(name)) is None:
        return None
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    if not signature.startswith(b"void (char *, int *"):
        return None
    address = address_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None)(address)
