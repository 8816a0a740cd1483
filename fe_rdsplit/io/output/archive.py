"""The file of a checkpoint. All ranks write and read their own blocks of the nodes, in parallel HDF5."""

import json
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI

from ...support.parallel import Array
from .shared import replacing_together

FORMAT = 4
_OVERHEAD = 2**14  # bytes, which is more than HDF5 adds

Header = dict[str, Any]


def write(
    comm: MPI.Intracomm,
    path: Path,
    header: Header,
    span: slice,
    points: Array,
    states: Iterable[Array],
    shape: tuple[int, ...],
) -> None:
    """Replace a file in one step.

    This rank has a ``span`` of the nodes, with their ``points`` and their values in each of the ``states``. ``shape``
    is the number of states, of species and of all nodes.
    """
    text = comm.bcast(json.dumps(header).encode())
    size = _OVERHEAD + len(text) + 8 * shape[2] * (shape[0] * shape[1] + points.shape[1])
    parallel: Any = {"driver": "mpio", "comm": comm} if comm.size > 1 else {"locking": False}
    with replacing_together(comm, path, size) as partial, h5py.File(partial, "w", **parallel) as file:
        stored = (
            file.create_dataset("header", len(text), np.uint8),
            file.create_dataset("checksums", 1 + shape[0], np.uint64),
        )
        file.create_dataset("points", (shape[2], points.shape[1]), float)[span] = points
        values, sums = file.create_dataset("values", shape, float), [zlib.crc32(text)]
        for index, block in enumerate(states):
            values[index, :, span] = block
            sums.append(_sum(comm, block))
        if not comm.rank:
            stored[0][:], stored[1][:] = np.frombuffer(text, np.uint8), np.array(sums, np.uint64)
        file.flush()


def _sum(comm: MPI.Intracomm, block: Array) -> int:
    """Return a checksum that does not depend on how the values are divided among the ranks."""
    return comm.allreduce(int(np.ascontiguousarray(block).view(np.uint64).sum())) % 2**64


class Archive:
    """A file to read, with its ``header``. Any damage is a ValueError on all ranks."""

    def __init__(self, comm: MPI.Intracomm, path: Path) -> None:
        self._comm, self._path = comm, path
        with self._reading() as file:
            text, self._sums = file["header"][:].tobytes(), file["checksums"][:].tolist()
            self.header: Header = json.loads(text)
            self.nodes = len(file["points"])
        require_known(path, self.header["format"])
        if zlib.crc32(text) != self._sums[0]:
            raise damaged(path, "its header")

    @contextmanager
    def _reading(self) -> Iterator[Any]:
        causes = []
        try:
            file = h5py.File(self._path, "r", locking=False)
        except OSError as error:
            file = None
            causes.append(type(error).__name__)
        if causes := self._comm.allreduce(causes):
            raise damaged(self._path, causes[0])
        with file:
            try:
                yield file
            except Exception as error:  # a damaged file fails in many ways
                causes.append(type(error).__name__)
        if causes := self._comm.allreduce(causes):
            raise damaged(self._path, causes[0])

    def points(self, span: slice) -> Array:
        """Return the coordinates of some nodes."""
        with self._reading() as file:
            return file["points"][span]

    def values(self, index: int, span: slice) -> Array:
        """Return one of the states at some nodes. The ranks must ask for all nodes together."""
        with self._reading() as file:
            block = file["values"][index, :, span]
        if _sum(self._comm, block) != self._sums[1 + index]:
            raise damaged(self._path, "its values")
        return block


def damaged(path: Path, cause: str) -> ValueError:
    """Return the error for a file that cannot be read."""
    return ValueError(
        f"The checkpoint '{path}' is cut short or damaged ({cause}). Restore a copy, or start again with --overwrite."
    )


def require_known(path: Path, written: Any) -> None:
    """Refuse a format from a later release."""
    if written not in range(1, FORMAT + 1):
        raise ValueError(
            f"The checkpoint '{path}' has format {written}, and this version reads formats up to {FORMAT}. Update "
            "fe_rdsplit."
        )
