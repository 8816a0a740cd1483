"""The files of an output folder, format 1. Only one rank works with them, and it needs no Firedrake."""

import csv
import fcntl
import json
import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..files import PathLike, decode, read_bytes, replacing
from .snapshot import Array, Snapshot

FORMAT = 1


class Folder:
    """``history.csv``, a ParaView file for each of its rows, the record ``run.json``, and the checkpoint."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        names = ("checkpoint.npz", "history.csv", "fields.pvd", "run.json")
        self._files = self.checkpoint, self._history, self._series, self._record = [self.path / n for n in names]
        self._times: list[float] = []
        self._lock: int | None = None

    def history(self) -> dict[str, Array]:
        """Return the columns of ``history.csv`` by name."""
        header, *rows = self._rows() or [[]]
        try:
            table = np.array([[cell or "nan" for cell in row] for row in rows], dtype=float)
            columns = dict(zip(header, table.T, strict=True))
        except ValueError:
            columns = {}
        if "t" not in columns:
            raise ValueError(f"'{self._history}' has no rows, or is not as the run wrote it.")
        return columns

    def snapshots(self, rows: Sequence[int]) -> Iterator[Snapshot]:
        """Yield the fields that belong to the given rows of the history."""
        times = self.history()["t"]
        return (Snapshot.read(self._fields(row), times[row]) for row in rows)

    def _rows(self) -> list[list[str]]:
        lines = decode(read_bytes(self._history, "history")).split("\n")[:-1]  # the last may be cut short
        return [row for row in csv.reader(lines) if row]

    def _fields(self, row: int) -> Path:
        return self.path / "fields" / f"fields_{row:05d}.vtu"

    def _all_fields(self) -> list[Path]:
        return sorted(self._fields(0).parent.glob("fields_[0-9]*.vtu*"))

    def acquire(self) -> None:
        """Make the folder, and keep other runs out of it until `release`."""
        self.path.mkdir(parents=True, exist_ok=True)
        self._lock = os.open(self.path, os.O_RDONLY)
        for _ in range(50):  # the ranks of a killed job may take a moment to go
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(0.1)
                continue
            except OSError:
                pass  # this file system has no locks
            return
        raise ValueError(f"Another run is writing to '{self.path}'. Wait for it, or choose another folder.")

    def release(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def has_results(self) -> bool:
        return any(file.exists() for file in self._files) or bool(self._all_fields())

    def got_past_start(self) -> bool:
        """Whether there is more than the initial values, which a run can always write again."""
        rows = self._history.read_bytes().count(b"\n") - 1 if self._history.exists() else 0
        return rows > 1 or self._fields(1).exists()

    def start(self, columns: Sequence[str], record: dict[str, Any]) -> None:
        """Remove this format's files, and no others, and begin anew."""
        for file in (*self._files, *self._all_fields()):
            file.unlink(missing_ok=True)
        self._write_record([record])
        self._write_history([columns])

    def rewind(self, rows: int, columns: Sequence[str], record: dict[str, Any]) -> bool:
        """Drop what was written after a checkpoint with ``rows`` rows. Return whether the model has changed."""
        header, *written = self._rows() or [[]]
        if header != list(columns):
            changed = sorted(set(header) ^ set(columns)) or "their order"
            raise ValueError(f"Cannot resume, as the columns of '{self._history}' would change: {changed}.")
        if len(written) < rows:
            raise ValueError(f"Cannot resume, as '{self._history}' has lost rows: {len(written)} of {rows} are left.")
        runs = []
        if self._record.exists():
            try:
                runs = json.loads(self._record.read_bytes())["runs"]
            except (ValueError, KeyError):
                raise ValueError(f"'{self._record}' is broken. Move it away to resume without it.") from None
        self._write_record([*runs, record])
        self._write_history([header, *written[:rows]])
        self._times = [float(row[0]) for row in written[:rows]]
        self._write_series()
        for file in set(self._all_fields()) - set(map(self._fields, range(rows))):
            file.unlink()
        return bool(runs) and runs[-1].get("model") != record["model"]

    def add(self, row: Sequence[Any], snapshot: Snapshot) -> None:
        """Write one output time."""
        file = self._fields(len(self._times))
        file.parent.mkdir(exist_ok=True)
        with replacing(file) as partial:
            partial.write_bytes(snapshot.to_vtu())
        with self._history.open("a", encoding="utf-8", newline="") as stream:
            csv.writer(stream, lineterminator="\n").writerow(row)
            stream.flush()
            os.fsync(stream.fileno())
        self._times.append(snapshot.t)
        self._write_series()

    def _write_history(self, rows: Sequence[Sequence[str]]) -> None:
        with replacing(self._history) as partial, partial.open("w", encoding="utf-8", newline="") as stream:
            csv.writer(stream, lineterminator="\n").writerows(rows)

    def _write_series(self) -> None:
        entries = (f'<DataSet timestep="{t!r}" file="fields/fields_{i:05d}.vtu"/>' for i, t in enumerate(self._times))
        lines = [
            '<?xml version="1.0"?>',
            '<VTKFile type="Collection" version="0.1">',
            "<Collection>",
            *entries,
        ]
        with replacing(self._series) as partial:
            partial.write_text("\n".join([*lines, "</Collection>", "</VTKFile>", ""]))

    def _write_record(self, runs: list[dict[str, Any]]) -> None:
        with replacing(self._record) as partial:
            text = json.dumps({"format": FORMAT, "runs": runs}, indent=1, ensure_ascii=False)
            partial.write_text(text, encoding="utf-8", errors="backslashreplace")
