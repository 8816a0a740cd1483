"""Files that all ranks write together."""

import errno
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from mpi4py import MPI

from ...support.parallel import on_root
from ..files import replacing

_MOST_BYTES = 2**30  # in one call of MPI, whose counts have 32 bits


@contextmanager
def replacing_together(comm: MPI.Intracomm, path: Path, size: int) -> Iterator[Path]:
    """As `replacing`, on all ranks. Room for ``size`` bytes is taken first, so that a full disk is a plain OSError."""
    with ExitStack() as stack:

        def reserve() -> Path:
            with (partial := stack.enter_context(replacing(path))).open("wb") as stream:
                try:
                    if hasattr(os, "posix_fallocate"):
                        os.posix_fallocate(stream.fileno(), 0, size)
                except OSError as error:
                    if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):  # not every file system can
                        raise
            return partial

        yield on_root(comm, reserve)
        comm.barrier()
        on_root(comm, stack.close)


def write_together(comm: MPI.Intracomm, path: Path, texts: Sequence[tuple[int, bytes]]) -> None:
    """Write some bytes at each of their offsets in a file that exists."""
    if comm.size == 1:
        with path.open("r+b") as stream:
            for offset, text in texts:
                stream.seek(offset)
                stream.write(text)
        return
    file = MPI.File.Open(comm, str(path), MPI.MODE_WRONLY)
    for offset, text in texts:
        for start in range(0, len(text), _MOST_BYTES):
            file.Write_at(offset + start, memoryview(text)[start : start + _MOST_BYTES])
    file.Sync()
    file.Close()
