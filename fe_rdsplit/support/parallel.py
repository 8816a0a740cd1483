"""Small collective helpers, so that all ranks reach the same verdict and none is left waiting."""

import functools
import inspect
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

T = TypeVar("T")
Array = NDArray[np.float64]

TINY = 1e-290  # beside a size, it keeps a quotient finite
SMALLEST = float(np.finfo(float).tiny)  # in place of zero, it keeps a logarithm finite


def global_sum(comm: MPI.Comm, values: ArrayLike) -> Any:
    """Sum a number or an array over all ranks."""
    return _reduce(comm, values, MPI.SUM)


def global_max(comm: MPI.Comm, values: ArrayLike) -> Any:
    """Take the elementwise maximum of a number or an array over all ranks."""
    return _reduce(comm, values, MPI.MAX)


def global_any(comm: MPI.Comm, flag: Any) -> bool:
    """Whether a flag is set on any rank."""
    return bool(flag if comm.size == 1 else global_max(comm, bool(flag)))


def _reduce(comm: MPI.Comm, values: ArrayLike, operation: MPI.Op) -> Any:
    result = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, operation)
    return result[()]


def global_ranges(comm: MPI.Comm, count: int) -> NDArray[np.int64]:
    """Number each rank's ``count`` things in turn. Return the first number of each rank, and the end of the last."""
    return np.cumsum([0, *comm.allgather(count)])


def warn(comm: MPI.Comm, message: str) -> None:
    """Show a warning on rank 0, pointing at the first caller outside this package.

    If the user has turned it into an error, every rank that calls this raises it, so that none is left waiting.
    """
    ours, frame, level = (str(Path(__file__).parents[1]), functools.__file__), inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    with warnings.catch_warnings(record=True) if comm.rank else nullcontext():
        warnings.warn(message, stacklevel=level)


def on_root(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Call ``action`` on rank 0 alone. Every rank gets its result, or raises its exception."""
    if comm.size == 1:
        return action()
    result: Any = None
    error = None
    if comm.rank == 0:
        try:
            result = action()
        except Exception as caught:
            error = caught
    shared_result, shared_error = comm.bcast((result, error))
    if shared_error is not None:
        raise error or shared_error
    return shared_result
