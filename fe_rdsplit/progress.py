"""Show how far a run is: a bar on a terminal, plain lines in a log, and from one rank only."""

import shutil
import sys
import time
from typing import Any

from tqdm import tqdm

from .stepper import StrangStepper

_LOG_INTERVAL = 60.0  # seconds


class Meter:
    """Shows the share of some work that is done, on standard error."""

    def __init__(self) -> None:
        self._began, self._tenth, self._last_line = time.monotonic(), -1, 0.0
        self._bar: Any = None
        if sys.stderr.isatty():
            layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"
            columns, rows = shutil.get_terminal_size()  # tqdm alone goes blank if the size is unknown
            self._bar = tqdm(total=1.0, bar_format=layout, ncols=columns - 1, nrows=rows)

    def show(self, share: float, text: str) -> None:
        now = time.monotonic()
        if self._bar is not None:
            self._bar.set_description_str(text, refresh=False)
            self._bar.update(share - self._bar.n)
        elif int(10 * share + 1e-9) > self._tenth or now - self._last_line > _LOG_INTERVAL:
            self._tenth, self._last_line = int(10 * share + 1e-9), now
            print(f"{share:4.0%}  {text}, {now - self._began:.1f} s", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class Progress:
    """An observer that reports progress toward ``end`` on standard error.

    Examples
    --------
    >>> stepper.run(10, observers=[Progress(10)])
    """

    def __init__(self, end: float) -> None:
        self._end, self._start = end, 0.0
        self._meter: Meter | None = None

    def __call__(self, stepper: StrangStepper) -> None:
        if stepper.problem.space.comm.rank:
            return
        if self._meter is None:
            self._start, self._meter = stepper.t, Meter()
        share = min((stepper.t - self._start) / (self._end - self._start), 1) if self._end > self._start else 1.0
        self._meter.show(share, f"t = {stepper.t:.6g} of {self._end:.6g}, step {stepper.statistics.steps}")
        if share == 1:
            self.close()

    def close(self) -> None:
        """Finish the bar, if the run stops before its end."""
        if self._meter:
            self._meter.close()
