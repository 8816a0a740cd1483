"""Checkpoints of formats 1 to 3, which are NumPy archives. Rank 0 reads one whole, as it has written it."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ...support.parallel import Array, on_root
from .archive import Header, damaged, require_known

_PLAIN: Header = {"places": {}, "surface_factor": 1.0, "symmetry": None}  # for a header that does not say
_NAMES_IN_FORMAT_2 = {  # of the entries of step control, with their present ones
    "patience": "last_wait",
    "charge": "step_error",
    "spent": "summed_error",
    "calmest": "least_change",
    "bend": "forcing_bend",
    "slack": "inner_tolerance",
    "ideal": "ideal_step",
}


class OlderArchive:
    """Reads as an `Archive` does, with the ``header`` brought to the present format as far as the file allows.

    Format 1 has its nodes in the mesh's own order, and no points, tags, boundary conditions or ``history``.
    """

    def __init__(self, comm: MPI.Comm, path: Path) -> None:
        self._comm, self._arrays = comm, dict[str, Any]()
        self.header, self.nodes, self.history = on_root(comm, lambda: self._read(path))

    def _read(self, path: Path) -> tuple[Header, int, bytes]:
        try:
            with np.load(path, allow_pickle=False) as archive:
                arrays = self._arrays = dict(archive)
            header = _PLAIN | json.loads(arrays.pop("header").item())
            written = header["format"]
        except Exception as error:  # a damaged archive fails in many ways
            raise damaged(path, type(error).__name__) from None
        require_known(path, written)
        if written < 3:
            _from_format_2(header, header["control"] if written == 2 else {})
        arrays["values"] = [arrays["values"], *arrays.get("past_values", [])]
        crossed = [row.tolist() for row in (arrays["crossed"], *arrays.get("past_crossed", []))]
        accounts = {"crossed": crossed} | {name: arrays[name].tolist() for name in ("repaired", "blended", "peak")}
        header |= {"accounts": [accounts], "sensitivities": [], "solvers": []}
        return header, arrays["values"][0].shape[1], bytes(arrays.get("history", b""))

    def points(self, span: slice) -> Array:
        spans = self._comm.gather(span)
        return self._comm.scatter(spans and [self._arrays["points"][own] for own in spans])

    def values(self, index: int, span: slice) -> Array:
        spans = self._comm.gather(span)
        return self._comm.scatter(spans and [self._arrays["values"][index][:, own] for own in spans])


def _from_format_2(header: Header, control: dict[str, Any]) -> None:
    """Format 2 has no past states, so a coupled step starts anew. It has one splitting error for all species."""
    control = {
        _NAMES_IN_FORMAT_2.get(key, key): value for key, value in control.items() if key not in ("used", "substep")
    }
    by_species = ("step_error", "summed_error")
    header["control"] = control | {key: [control.get(key, 0.0)] * len(header["species"]) for key in by_species}
    header |= {"past_steps": [], "coefficients": None}
