"""Let machines with different processors share a cache of compiled kernels.

Firedrake compiles for the processor at hand, but finds a kernel in its cache by the source and the flags alone.
"""

import platform
import re
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path

from mpi4py import MPI

from .internals import compiler_settings

_BASELINES = {"x86_64": "-march=x86-64-v2", "aarch64": "-march=armv8-a"}  # which all of their kind have had for years
_TAG = r" -DPROCESSOR_\w+"


@cache
def instruction_set() -> str:
    """Return a word that differs between processors with different instructions."""
    features = [platform.machine()]
    with suppress(OSError, TypeError):  # without that file, as on a Mac, the cache is the machine's own
        features += sorted(re.search(r"(?m)^(?:flags|Features)\s*:(.*)", Path("/proc/cpuinfo").read_text())[1].split())  # type: ignore[index]
    return f"{zlib.crc32(' '.join(features).encode()):08x}"


def compile_for(comm: MPI.Comm) -> None:
    """From now on, compile what all these ranks can run, and keep it apart from what other processors need.

    A user who has chosen a ``-march`` in ``PYOP2_CFLAGS`` has seen to both.
    """
    if "-march=" not in (flags := re.sub(_TAG, "", compiler_settings["cflags"])):
        kinds = sorted(comm.allreduce({instruction_set()}, set.union))
        baseline = f" {_BASELINES.get(platform.machine(), '')}" * (len(kinds) > 1)
        compiler_settings["cflags"] = f"{flags}{baseline} -DPROCESSOR_{kinds[0]}"


# For what a script compiles before it makes a Problem. This takes no message, so it can be done on import.
compiler_settings["cache_dir"] = str(Path(compiler_settings["cache_dir"], instruction_set()))
