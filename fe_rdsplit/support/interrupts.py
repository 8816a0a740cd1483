"""Let work finish the piece that it is in before SIGTERM or Ctrl-C stop it."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_caught = ContextVar[list[int]]("caught")


class Stopped(KeyboardInterrupt):
    """The signal ``number`` has stopped some work, in a ``state`` from which it can go on."""

    def __init__(self, number: int, state: str) -> None:
        super().__init__(f"Stopped by {signal.Signals(number).name} {state}.")
        self.number = number


@contextmanager
def catching_signals() -> Iterator[list[int]]:
    """Collect SIGTERM and SIGINT in a list, so that a step can finish. A second Ctrl-C stops at once.

    Within another such block, the list is that block's, so that neither misses a signal.
    """
    caught = _caught.get([])

    def handle(number: int, frame: Any) -> None:
        if number == signal.SIGINT and number in caught:
            raise KeyboardInterrupt
        caught.append(number)

    numbers = (signal.SIGTERM, signal.SIGINT) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, handle) for number in numbers}
    token = _caught.set(caught)
    try:
        yield caught
    finally:
        _caught.reset(token)
        for kind, handler in previous.items():
            signal.signal(kind, signal.SIG_DFL if handler is None else handler)
