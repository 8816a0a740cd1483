"""Show how far a run is: a bar on a terminal, plain lines in a log, and from one rank only."""

import shutil
import sys
import time
from typing import Any

from tqdm import tqdm

from .stepper import StrangStepper

_LOG_INTERVAL = 60.0  # seconds


class Progress:
    """An observer that reports progress toward ``end`` on standard error.

    Examples
    --------
    >>> stepper.run(10, observers=[Progress(10)])
    """

    def __init__(self, end: float) -> None:
        self._end, self._bar = end, None
        self._start: tuple[float, float] | None = None
        self._tenth, self._last_line = -1, 0.0

    def __call__(self, stepper: StrangStepper) -> None:
        if stepper.problem.space.comm.rank:
            return
        now = time.monotonic()
        if self._start is None:
            self._start = stepper.t, now
            if sys.stderr.isatty():
                layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"
                columns, rows = shutil.get_terminal_size()  # tqdm alone goes blank if the size is unknown
                self._bar = tqdm(total=1.0, bar_format=layout, ncols=columns - 1, nrows=rows)
        start, began = self._start
        share = min((stepper.t - start) / (self._end - start), 1) if self._end > start else 1.0
        text = f"t = {stepper.t:.6g} of {self._end:.6g}, step {stepper.statistics.steps}"
        bar: Any = self._bar
        if bar is not None:
            bar.set_description_str(text, refresh=False)
            bar.update(share - bar.n)
        elif int(10 * share + 1e-9) > self._tenth or now - self._last_line > _LOG_INTERVAL:
            self._tenth, self._last_line = int(10 * share + 1e-9), now
            print(f"{share:4.0%}  {text}, {now - began:.1f} s", file=sys.stderr, flush=True)
        if share == 1:
            self.close()

    def close(self) -> None:
        """Finish the bar, if the run stops before its end."""
        if self._bar is not None:
            self._bar.close()
