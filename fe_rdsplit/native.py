"""Compile and load the package's C kernels, through Firedrake's own cache."""

import ctypes
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

from mpi4py import MPI
from pyop2.compilation import load

POINTER, INTEGER, DOUBLE = ctypes.c_void_p, ctypes.c_int64, ctypes.c_double


class Library:
    """The C files ``names`` of the package, compiled as one behind the generated text ``prelude``."""

    def __init__(self, comm: MPI.Comm, prelude: str, names: Sequence[str], flags: Sequence[str] = ()) -> None:
        code = "\n".join([prelude, *(files(__package__).joinpath(name).read_text() for name in names)])
        # Fast math would remove the tests for NaN and the compensated sums.
        self._library = load(code, "c", cppargs=("-fno-fast-math", *flags), ldargs=("-lm",), comm=comm)

    def function(self, name: str, *arguments: Any) -> Any:
        """Return a C function that takes the given ctypes."""
        function = self._library[name]
        function.argtypes, function.restype = arguments, None
        return function
