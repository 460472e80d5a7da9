"""SciPy's banded LAPACK routines, called so that other threads can run meanwhile, which its wrappers do not allow.

A band is a C-ordered array (unknowns, diagonals) of a lower triangle. Arrays are overwritten.
"""

import ctypes
from collections.abc import Callable
from functools import cache

from scipy.linalg import cython_lapack

from magistan.arrays import Floats


@cache
def _routine(name: str, arguments: int) -> Callable[..., None]:
    capsule = cython_lapack.__pyx_capi__[name]
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(pointer(capsule, label(capsule)))


def _call(name: str, *arguments: bytes | int | Floats) -> int:
    """LAPACK's `info`."""
    info = ctypes.c_int()
    passed: list[object] = []
    for argument in arguments:
        if isinstance(argument, bytes):
            passed.append(argument)
        elif isinstance(argument, int):
            passed.append(ctypes.byref(ctypes.c_int(argument)))
        else:
            assert argument.flags.c_contiguous and argument.dtype == float
            passed.append(argument.ctypes.data)
    _routine(name, len(passed) + 1)(*passed, ctypes.byref(info))
    return info.value


def factorise(band: Floats) -> bool:
    """Cholesky's factor. False if the matrix is not positive definite."""
    unknowns, diagonals = band.shape
    return _call("dpbtrf", b"L", unknowns, diagonals - 1, band, diagonals) == 0


def solve_factored(factor: Floats, right: Floats) -> None:
    """Solve with a Cholesky factor, for `right` (columns, unknowns)."""
    unknowns, diagonals = factor.shape
    _call("dpbtrs", b"L", unknowns, diagonals - 1, len(right), factor, diagonals, right, unknowns)


def solve_unit_triangular(band: Floats, right: Floats) -> None:
    """Solve with a lower triangle whose diagonal is taken as ones, for `right` (columns, unknowns)."""
    unknowns, diagonals = band.shape
    _call("dtbtrs", b"L", b"N", b"U", unknowns, diagonals - 1, len(right), band, diagonals, right, unknowns)
