"""Write one ParaView file from all ranks at once, in VTK's XML format with compressed arrays in base64.

VTK's own writers would give each rank a file, or need all on one.
"""

import base64
import zlib
from collections.abc import Iterable
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ...support.parallel import Array, global_ranges
from .shared import replacing_together, write_together
from .snapshot import CELLS, Snapshot

ROWS = 4096  # of an array that are compressed together. Each rank's block starts at a multiple of them.
_LEVEL = 1  # of compression. Higher ones take far longer, and gain little on numbers.
_TYPES = {"<f8": "Float64", "<i8": "Int64", "|u1": "UInt8"}


class Encoded:
    """An array that is in blocks on the ranks, as this rank's ``text`` and where that lies in the ``length`` of all.

    Rank 0's text starts with the table of the compressed sizes.
    """

    def __init__(self, comm: MPI.Intracomm, name: str, block: NDArray, count: int, components: int = 1) -> None:
        block = np.ascontiguousarray(block, block.dtype.newbyteorder("<"))
        parts = [zlib.compress(block[first : first + ROWS].data, _LEVEL) for first in range(0, len(block), ROWS)]
        data, row = b"".join(parts), block.itemsize * int(np.prod(block.shape[1:]))
        # Base64 takes three bytes at a time, so each rank leaves its last one or two to the next.
        known = comm.allgather((len(data), data[-2:]))
        start, tail = sum(n for n, _ in known[: comm.rank]), b"".join(end for _, end in known[: comm.rank])
        data = tail[len(tail) - start % 3 :] + data
        self.text = base64.b64encode(data[: len(data) - len(data) % 3 * (comm.rank < comm.size - 1)])
        if sizes := comm.gather(list(map(len, parts))):
            table = [-(-count // ROWS), ROWS * row, count % ROWS * row, *(size for own in sizes for size in own)]
            self.text = base64.b64encode(np.array(table, "<u8").data) + self.text
        ranges = global_ranges(comm, len(self.text))
        self.start, self.length = int(ranges[comm.rank]), int(ranges[-1])
        wide = f' NumberOfComponents="{components}"' * (components > 1)
        self.attributes = f'type="{_TYPES[block.dtype.str]}" Name={quoteattr(name)}{wide} format="binary"'


class Writer:
    """Writes fields on a ``mesh`` that is in blocks on the ranks, and has these ``sizes``: its points and its cells."""

    def __init__(self, comm: MPI.Intracomm, mesh: Snapshot, sizes: tuple[int, int]) -> None:
        self._comm, self._sizes, (points, cells), (kind, corners) = comm, sizes, sizes, CELLS[mesh.kind]
        ends = corners * (1 + (comm.exscan(len(mesh.cells)) or 0) + np.arange(len(mesh.cells), dtype=np.int64))
        self._mesh = {
            "Points": [
                Encoded(comm, "Points", np.pad(mesh.points, [(0, 0), (0, 3 - mesh.points.shape[1])]), points, 3)
            ],
            "Cells": [
                Encoded(comm, "connectivity", mesh.cells, cells),
                Encoded(comm, "offsets", ends, cells),
                Encoded(comm, "types", np.full(len(ends), kind, np.uint8), cells),
            ],
        }

    def write(self, path: Path, fields: Iterable[tuple[str, Array]]) -> None:
        """Replace a file in one step. Each of the ``fields`` has a name and this rank's block of values."""
        comm, (points, cells) = self._comm, self._sizes
        sections = {"PointData": [Encoded(comm, name, block, points) for name, block in fields], **self._mesh}
        parts: list[str | Encoded] = [
            '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" ',
            'header_type="UInt64" compressor="vtkZLibDataCompressor">\n',
            f'<UnstructuredGrid><Piece NumberOfPoints="{points}" NumberOfCells="{cells}">\n',
        ]
        for section, arrays in sections.items():
            inner = (part for array in arrays for part in (f"<DataArray {array.attributes}>", array, "</DataArray>\n"))
            parts += [f"<{section}>\n", *inner, f"</{section}>\n"]
        size, texts = 0, []
        for part in [*parts, "</Piece></UnstructuredGrid>\n</VTKFile>\n"]:
            if isinstance(part, Encoded):
                texts.append((size + part.start, part.text))
                size += part.length
            else:
                texts += [(size, part.encode())] * (not comm.rank)
                size += len(part.encode())
        with replacing_together(comm, path, size) as partial:
            write_together(comm, partial, texts)
