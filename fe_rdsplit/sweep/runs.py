"""One run of a sweep, and the processes that share many."""

import json
import math
import os
import subprocess
import sys
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..errors import StepError
from ..io.files import replacing
from ..io.model.columns import Observable
from ..io.model.reader import ModelFile
from ..io.output.folder import Folder
from ..simulation import simulate_model

_POLL = 0.2  # seconds between two looks at the progress
_LAUNCHERS = (
    "OMPI_COMM",
    "OMPI_MCA_orte",
    "OMPI_MCA_ess",
    "OMPI_MCA_pmix",
    "PMIX_",
    "PMI_",
)  # would make a process a rank


@dataclass(frozen=True)
class Run:
    """The ``model`` file with some ``values``, run into a ``folder``, and the ``results`` to take from its end."""

    model: str
    values: dict[str, Any]
    folder: str
    results: list[str]

    @property
    def record(self) -> Path:
        """The file that holds its `outcome` once it is over."""
        return Path(self.folder, "result.json")

    def outcome(self) -> dict[str, Any] | None:
        """Return its ``status``, a ``message`` and the ``results`` by name, or None if it is not over."""
        with suppress(OSError, ValueError):
            return json.loads(self.record.read_bytes())
        return None

    def finish(self, status: str, message: str, results: dict[str, float] | None = None) -> None:
        self.record.parent.mkdir(parents=True, exist_ok=True)
        with replacing(self.record) as partial:
            partial.write_text(json.dumps({"status": status, "message": " ".join(message.split()), "results": results}))

    def carry_out(self) -> None:
        """Run it on this rank alone, from its checkpoint if any. Only an interrupt or a lack of room is raised."""
        folder = Folder(self.folder)
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                model, scope = ModelFile(self.model, MPI.COMM_SELF).build(self.values, None)
                resume = folder.checkpoint.exists()
                simulate_model(model, self.folder, model.end, resume=resume, overwrite=not resume)
                last = {name: column[-1:] for name, column in folder.history().items()}
                results = {text: float(Observable(repr(text), text, last, scope)(last)[0]) for text in self.results}
        except (StepError, ValueError) as error:
            return self.finish("failed", str(error))
        except (OSError, MemoryError):
            raise
        except Exception as error:  # these values may be the only ones that meet it
            return self.finish("failed", f"{type(error).__name__}: {error}")
        doubts = dict.fromkeys(str(warning.message) for warning in caught if warning.category is UserWarning)
        doubts |= {f"{text} has no finite value.": None for text, value in results.items() if not math.isfinite(value)}
        self.finish("done", " ".join(doubts), results)


def share(runs: Sequence[Run], jobs: int, watch: Callable[[], None]) -> None:
    """Carry out the runs in so many processes, and keep calling ``watch``. If that raises, they stop.

    The processes start afresh, as MPI does not survive a fork. One that dies loses only its own run.
    """
    waiting, processes, stopping = list(runs)[::-1], list[subprocess.Popen](), False
    environment = {name: value for name, value in os.environ.items() if not name.startswith(_LAUNCHERS)}
    environment |= {"OMP_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[2]), *sys.path])}
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}

    def serve() -> None:
        process: Any = None
        with suppress(IndexError):  # all are taken
            while not stopping:
                run = waiting.pop()
                if process is None:
                    command = [sys.executable, "-m", str(__package__)]
                    processes.append(
                        process := subprocess.Popen(command, env=environment, start_new_session=True, **pipes)
                    )
                with suppress(BrokenPipeError, ValueError):
                    print(json.dumps(asdict(run)), file=process.stdin)
                if not stopping and not process.stdout.readline() and not stopping:
                    status, process = process.wait(), None
                    cause = "Perhaps the memory ran out, or the disk is full." if status else "A signal has stopped it."
                    run.finish("failed", f"Its process ended with the status {status}. {cause} --resume tries again.")

    with ThreadPoolExecutor(jobs) as threads:
        try:
            servers = [threads.submit(serve) for _ in range(jobs)]
            while wait(servers, _POLL).not_done:
                watch()
        finally:
            stopping = True
            for process in processes:
                process.terminate()
    for process in processes:
        with suppress(BrokenPipeError):
            process.communicate()
    for server in servers:
        server.result()
