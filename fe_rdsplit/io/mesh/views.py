"""Read the ``$NodeData`` of Gmsh files. meshio would ignore the numbers of the nodes, and the times."""

import re
from io import BytesIO

import numpy as np

from ...support.parallel import Array
from .raw import Indices, MeshError, check_count, positions
from .text import text_of
from .times import choose_time


def node_data(data: bytes, nodes: bytes, header: list[bytes], time: float | None) -> dict[str, Array]:
    """Return each view at one time, in the order of the section ``nodes``. A node without a value has NaN."""
    binary, views = header[1] == b"1", []
    for section in re.findall(rb"(?s)\$NodeData\s*\n(.*?)\$EndNodeData", data):
        stream = BytesIO(section if binary else re.sub(rb"\n\s+", b"\n", section))
        names, reals, (_, width, count, *_) = (
            [stream.readline().strip() for _ in range(int(stream.readline()))] for _ in range(3)
        )
        if binary:
            rows = np.frombuffer(stream.read(), [("node", "i4"), ("values", "f8", (int(width),))], int(count))
            tags, values = rows["node"], rows["values"]
        else:
            table = np.array(stream.read().split(), dtype=float).reshape(-1, 1 + int(width))
            tags, values = table[:, 0].astype(np.int64), table[:, 1:]
        check_count("node values", len(tags), int(count))
        views.append((text_of(names[0]).strip('"') if names else "", float(reals[0]) if reals else 0.0, tags, values))
    times, numbers = sorted({view[1] for view in views}), _node_numbers(nodes, float(header[0]), binary, int(header[2]))
    index, result = choose_time(times, time), dict[str, Array]()
    for name, t, tags, values in views:
        if t == times[index] or all(other[1] == t for other in views if other[0] == name):
            result.setdefault(name, np.full((len(numbers), values.shape[1]), np.nan))[positions(numbers, tags)] = values
    return result


def _node_numbers(nodes: bytes, version: float, binary: bool, size: int) -> Indices:
    if version == 4:
        raise MeshError("it has version 4.0, whose views are not read. Save it as version 4.1")
    if version < 4:
        count, _, rows = nodes.partition(b"\n")
        if binary:
            return np.frombuffer(rows, [("node", "i4"), ("x", "f8", (3,))], int(count))["node"].astype(np.int64)
        return np.array(rows.split()[::4], dtype=np.int64)
    parts, at, words = [], 4 * size if binary else 4, [] if binary else nodes.split()
    for _ in range(int(np.frombuffer(nodes, f"u{size}", 1)[0] if binary else words[0])):
        if binary:
            n = int(np.frombuffer(nodes, f"u{size}", 1, at + 12)[0])
            parts.append(np.frombuffer(nodes, f"u{size}", n, at + 12 + size).astype(np.int64))
            at += 12 + size + n * (size + 24)
        else:
            n = int(words[at + 3])
            parts.append(np.array(words[at + 4 : at + 4 + n], dtype=np.int64))
            at += 4 + 4 * n
    return np.concatenate(parts)
