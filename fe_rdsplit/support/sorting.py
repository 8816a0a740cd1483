"""Sort and reorder arrays that are spread over the ranks, so that no rank holds much more than its share.

All is collective. An array has a row for each item.
"""

import hashlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

_SAMPLES = 64  # of each rank's items, from which the shares of a sort are chosen. They then differ by a few percent.
_CHUNK = 2**16  # rows that rank 0 takes at once for a checksum


class Route:
    """Takes each of this rank's items to the rank that is its ``destination``."""

    def __init__(self, comm: MPI.Intracomm, destination: NDArray) -> None:
        self._comm, self._order = comm, np.argsort(destination, kind="stable") if comm.size > 1 else slice(None)
        self._sent = np.bincount(destination, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))

    def _exchange(self, rows: NDArray, sent: NDArray, received: NDArray) -> NDArray:
        if self._comm.size == 1:
            return rows
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        row = MPI.BYTE.Create_contiguous(rows.itemsize * int(np.prod(rows.shape[1:]))).Commit()  # so counts stay small
        self._comm.Alltoallv([np.ascontiguousarray(rows), sent, row], [result, received, row])
        row.Free()
        return result

    def send(self, rows: NDArray) -> NDArray:
        """Return the rows that come to this rank."""
        return self._exchange(rows[self._order], self._sent, self._received)

    def reply(self, rows: NDArray) -> NDArray:
        """Return an answer for each item, given one for each that has come to this rank."""
        result = np.empty((self._sent.sum(), *rows.shape[1:]), rows.dtype)
        result[self._order] = self._exchange(rows, self._received, self._sent)
        return result


class Sorted:
    """Sorts items by some ``keys``, of which the last counts most, as in ``np.lexsort``. It is a sample sort.

    Attributes
    ----------
    index
        For each of this rank's items, its position among the ``count`` distinct ones of all ranks.
    distinct
        The keys of those that fall to this rank, in order.
    """

    def __init__(self, comm: MPI.Intracomm, keys: Sequence[NDArray]) -> None:
        self._route = Route(comm, _destinations(comm, keys))
        arrived = [self._route.send(key) for key in keys]
        order = np.lexsort(arrived)
        new = np.arange(len(order)) == 0
        for key in arrived:
            new[1:] |= np.diff(key[order]) != 0
        self._position = np.empty(len(order), np.int64)
        self._position[order] = np.cumsum(new) - 1
        self.distinct = [key[order[new]] for key in arrived]
        first, self.count = comm.exscan(own := int(new.sum())) or 0, int(comm.allreduce(own))
        self.index = self.spread(first + np.arange(own))

    def spread(self, rows: NDArray) -> NDArray:
        """Return a row for each of this rank's items, given one for each of the ``distinct`` ones."""
        return self._route.reply(rows[self._position])


def _destinations(comm: MPI.Intracomm, keys: Sequence[NDArray]) -> NDArray:
    count = len(keys[0])
    if comm.size == 1:
        return np.zeros(count, np.int32)
    stride = max(comm.allreduce(count) // (_SAMPLES * comm.size), 1)
    chosen = np.lexsort(keys)[stride // 2 :: stride]
    samples = [np.concatenate(comm.allgather(key[chosen])) for key in keys]
    if not len(samples[0]):
        return np.zeros(count, np.int32)
    splitters = np.lexsort(samples)[np.arange(1, comm.size) * len(samples[0]) // comm.size]
    # The sort is stable, so an item that equals a splitter comes after it on every rank.
    order = np.lexsort([np.append(sample[splitters], key) for sample, key in zip(samples, keys, strict=True)])
    passed = np.empty(len(order), np.int32)
    passed[order] = np.cumsum(order < len(splitters))
    return passed[len(splitters) :]


class Blocks:
    """Puts items at their ``index`` in an array of ``count`` rows, of which each rank holds one block.

    Attributes
    ----------
    span
        This rank's block. It starts at a multiple of ``multiple``.
    """

    def __init__(self, comm: MPI.Intracomm, index: NDArray, count: int, multiple: int = 1) -> None:
        size = max(-(-count // (comm.size * multiple)), 1) * multiple
        self.count, self.span = count, slice(min(comm.rank * size, count), min((comm.rank + 1) * size, count))
        self._route = Route(comm, index // size)
        self._place = self._route.send(index % size)

    def collect(self, rows: NDArray, combine: np.ufunc | None = None, start: Any = 0) -> NDArray:
        """Return the block. Of items with one index, any is taken, or else they are ``combine``d with ``start``."""
        block = np.full((self.span.stop - self.span.start, *rows.shape[1:]), start, rows.dtype)
        if combine:
            combine.at(block, self._place, self._route.send(rows))
        else:
            block[self._place] = self._route.send(rows)
        return block

    def spread(self, block: NDArray) -> NDArray:
        """Return the row of each of this rank's items."""
        return self._route.reply(block[self._place])


def checksum(comm: MPI.Intracomm, arrays: Iterable[NDArray]) -> str:
    """Return the SHA-256 of some arrays, each of which is in blocks on the ranks. Rank 0 sees a little at a time."""
    digest, own = hashlib.sha256(), comm.Dup()
    for block in arrays:
        chunks = (block[first : first + _CHUNK].tobytes() for first in range(0, len(block), _CHUNK))
        if own.rank:
            for chunk in chunks:
                own.ssend(chunk, 0)
            own.ssend(b"", 0)
            continue
        for source in range(own.size):
            for chunk in iter(lambda source=source: own.recv(source=source), b"") if source else chunks:  # type: ignore[misc]
                digest.update(chunk)
    own.Free()
    return comm.bcast(digest.hexdigest())
