"""What pictures and arrays share: their limit, their range of numbers, and NumPy's own files."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .options import pick

MAX_VALUES = 150_000_000


class Refusal(ValueError):
    """Data that are whole, but cannot be used."""


def check_count(count: int) -> None:
    """Refuse more values than fit in 4 GB, with all that reading them takes."""
    if count > MAX_VALUES:
        raise Refusal(f"it has more values than the limit of {MAX_VALUES:,}. Crop or bin it")


def full_range(values: NDArray) -> tuple[int, int] | None:
    """Return the numbers for black and for white, if the type of the values has any."""
    return (0, 1) if values.dtype.kind == "b" else (0, np.iinfo(values.dtype).max) if values.dtype.kind == "u" else None


def native(values: NDArray, *, copy: bool = False) -> NDArray:
    """Return the values in the smallest type that holds them and that SciPy can interpolate."""
    unusual = values.dtype.kind == "f" and values.itemsize not in (4, 8)
    return values.astype(f"f{min(2 * values.itemsize, 8)}" if unusual else values.dtype.newbyteorder("="), copy=copy)


def load_array(source: Any, channel: Any, dimension: int) -> NDArray:
    """Return a copy of an array or a ``.npy`` file. The ``channel`` is an index into a further, last axis."""
    try:
        array = np.load(source, mmap_mode="r") if isinstance(source, Path) else np.asanyarray(source)
    except (ValueError, EOFError):
        raise ValueError("it is no whole array of numbers. Make it again, as with numpy.save") from None
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf" or not array.ndim:
        raise ValueError("it must be a path, or an array of real numbers")
    check_count(array.size)
    if array.ndim > dimension and channel is None:
        array = array.squeeze(tuple(np.flatnonzero(np.array(array.shape) == 1)[: array.ndim - dimension]))
    if channel is not None or (array.ndim == dimension + 1 and array.shape[-1] <= 4):
        array = array[..., pick("channel", channel, range(array.shape[-1]))]
    if np.ma.is_masked(array):
        return np.where(np.ma.getmask(array), np.nan, np.asarray(array, float))
    return native(np.asarray(array), copy=True)
