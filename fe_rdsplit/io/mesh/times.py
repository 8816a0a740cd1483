"""Pick one time from a file that holds fields at several."""

from collections.abc import Sequence
from xml.etree import ElementTree

import numpy as np

from .raw import MeshError
from .text import parse_xml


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


def time_first(name: str, data: bytes, wanted: float | None) -> bytes:
    """Rewrite a file of the format ``name`` so that the ``wanted`` time is its first, which the readers take."""
    if name not in ("VTK collection", "XDMF"):
        choose_time([], wanted)
        return data
    root = parse_xml(data)
    series = [e for e in root.iter() if e.tag == "Collection" or e.get("CollectionType") == "Temporal"]
    if not series:
        choose_time([float(time.get("Value", "nan")) for time in root.iter("Time")], wanted)
    for parent in series:
        steps = [step for step in parent if step.tag in ("DataSet", "Grid")]
        stated = [step.get("timestep") or next((t.get("Value") for t in step.iter("Time")), None) for step in steps]
        listed = (parent.findtext("Time/DataItem") or "").split()  # as old versions of DOLFIN write them
        chosen = steps[choose_time([float(t) for t in listed or stated if t is not None], wanted)]
        parent.remove(chosen)
        parent.insert(0, chosen)
    return ElementTree.tostring(root)
