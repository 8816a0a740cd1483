"""A process that takes runs from a sweep, a line each on its standard input."""

import json
import os
import signal
import sys
from contextlib import suppress
from queue import SimpleQueue
from threading import Thread

if __name__ == "__main__":
    orders, replies = SimpleQueue[str](), os.fdopen(os.dup(sys.stdout.fileno()), "w", buffering=1)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # PETSc's monitors must not pass for replies

    def listen() -> None:
        for line in sys.stdin:
            orders.put(line)
        os.kill(os.getpid(), signal.SIGTERM)  # the sweep is over or gone. A run in hand writes its checkpoint first.

    Thread(target=listen, daemon=True).start()
    from ..support.interrupts import catching_signals
    from .runs import Run

    with suppress(KeyboardInterrupt, BrokenPipeError):
        caught: list[int] = []
        while not caught:
            run = Run(**json.loads(orders.get()))
            with catching_signals() as caught:
                run.carry_out()
            print("done", file=replies)
