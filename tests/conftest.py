import shutil
import tempfile
from pathlib import Path

import pytest
from mpi4py import MPI


@pytest.fixture
def folder():
    """A scratch folder that all ranks share."""
    comm = MPI.COMM_WORLD
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(call):
    """Under MPI, a failure ends all ranks at once, as the others may be waiting for this one."""
    report = yield
    if MPI.COMM_WORLD.size > 1 and report.when == "call":
        if report.failed:
            print(f"\nFAILED on rank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longrepr}", flush=True)
            MPI.COMM_WORLD.Abort(1)
        MPI.COMM_WORLD.barrier()
    return report
