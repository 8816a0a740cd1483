"""Compile and load the package's C kernels, through Firedrake's own cache."""

import ctypes
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .internals import compile_and_load

POINTER, INTEGER, DOUBLE = ctypes.c_void_p, ctypes.c_int64, ctypes.c_double


class Library:
    """The C files ``names`` of the package, compiled as one behind the generated text ``prelude``."""

    def __init__(self, comm: MPI.Comm, prelude: str, names: Sequence[str], flags: Sequence[str] = ()) -> None:
        code = "\n".join([prelude, *(files("fe_rdsplit").joinpath(name).read_text() for name in names)])
        # Fast math would remove the tests for NaN and the compensated sums.
        self._library = compile_and_load(code, "c", cppargs=("-fno-fast-math", *flags), ldargs=("-lm",), comm=comm)

    def function(self, name: str, *arguments: Any) -> Any:
        """Return a C function that takes the given ctypes."""
        function = getattr(self._library, name)
        function.argtypes, function.restype = arguments, None
        return function


def addresses(*arrays: NDArray | None) -> list[int]:
    """Return the address of each contiguous array, and NULL for None. The caller keeps the arrays alive."""
    return [0 if array is None else array.ctypes.data for array in arrays]


def aligned_zeros(rows: int, width: int) -> NDArray[np.float64]:
    """Return an array that starts on a cache line, as vector loads need."""
    raw = np.zeros(rows * width + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + rows * width].reshape(rows, width)
