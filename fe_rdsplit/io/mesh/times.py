"""Pick one time from a file that holds fields at several."""

from collections.abc import Sequence

import numpy as np

from .raw import MeshError


def choose_time(times: Sequence[float], wanted: float | None) -> int:
    """Return the index of the ``wanted`` time, as it is printed with six digits, or by default of the last."""
    if wanted is None:
        return len(times) - 1
    if not times:
        raise MeshError("it states no times. Leave out time")
    order = np.argsort(abs(np.array(times) - wanted), kind="stable")
    if abs(times[order[0]] - wanted) > 5e-6 * abs(wanted) + 1e-12 * max(map(abs, times)):
        nearest = " and ".join(f"{times[i]:.6g}" for i in sorted(order[:2]))
        raise MeshError(f"it has no fields at t = {wanted:.6g}. The nearest are at {nearest}")
    return int(order[0])
