"""The files of an output folder. Only one rank works with them, and it needs no Firedrake."""

import fcntl
import json
import os
import re
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from ..files import PathLike, read_bytes, replacing
from .snapshot import Array, Snapshot
from .table import format_rows, parse_columns, widen

_LOCK_TRIES, _LOCK_PAUSE = 50, 0.1  # five seconds in all, as the ranks of a killed job take a moment to go
FORMAT = 2  # adds the files of places, so a folder without any is still of format 1


class Folder:
    """``history.csv``, ParaView files for each of its rows, the record ``run.json``, and the checkpoint."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        names = ("checkpoint.npz", "history.csv", "fields.pvd", "run.json")
        self._files = self.checkpoint, self._history, self._series, self._record = [self.path / n for n in names]
        self.written = b""  # the history as the run wrote it, whatever has become of the file
        self._rows: list[tuple[float, list[Path]]] = []  # the time and the files that the series lists
        self.bare = False  # whether no field fills the mesh, which would then only hide the places in the series
        self._lock: int | None = None

    def history(self) -> dict[str, Array]:
        """Return the columns of ``history.csv`` by name."""
        columns = parse_columns(read_bytes(self._history, "history"))
        if not len(columns.get("t", ())):
            raise ValueError(
                f"'{self._history}' has no rows, no column t, or more numbers in a row than headings. A run with "
                "--resume restores it."
            )
        return columns

    def history_on_disk(self) -> bytes:
        """Return the content of ``history.csv``, which is empty if the file is gone."""
        return self._history.read_bytes() if self._history.exists() else b""

    def times(self) -> Array:
        """Return the time of each file of fields. The series knows best, as the history may have been edited."""
        series = self._series.read_bytes() if self._series.exists() else b""
        times = [float(t) for t in re.findall(rb'timestep="([^"]+)"(?![^>]*part="[1-9])', series)]
        return np.array(times) if times else self.history()["t"]

    def snapshots(self, rows: Sequence[int]) -> Iterator[Snapshot]:
        """Yield the fields at the given indices of `times`."""
        times = self.times()
        for row in rows:
            whole = Snapshot.read(self._fields(row), times[row])
            files = sorted(self._fields(row).parent.glob(f"{self._fields(row).stem}.*.vtu"))
            parts = [Snapshot.read(file, whole.t, whole.points.shape[1]) for file in files]
            yield replace(whole, parts={file.suffixes[0][1:]: part for file, part in zip(files, parts, strict=True)})

    def runs(self) -> list[dict[str, Any]]:
        """Return the record of each start and resumption."""
        try:
            return json.loads(self._record.read_bytes())["runs"] if self._record.exists() else []
        except (ValueError, KeyError):
            raise ValueError(f"'{self._record}' is broken. Move it away to resume without it.") from None

    def last_run(self) -> dict[str, Any]:
        """Return the last of those, which is empty if there is none."""
        return next(reversed(self.runs()), {})

    def _fields(self, row: int) -> Path:
        return self.path / "fields" / f"fields_{row:05d}.vtu"

    def _all_fields(self) -> list[Path]:
        return sorted(self._fields(0).parent.glob("fields_[0-9]*.vtu*"))

    def acquire(self) -> None:
        """Make the folder, and keep other runs out of it until `release`."""
        self.path.mkdir(parents=True, exist_ok=True)
        self._lock = os.open(self.path, os.O_RDONLY)
        for _ in range(_LOCK_TRIES):
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(_LOCK_PAUSE)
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
        self.written = format_rows([columns])
        self._write_history()

    def recover(self, rows: int, columns: Sequence[str], table: dict[str, Array]) -> bytes:
        """Return a history of ``rows`` rows from the ``table`` that is left of it. Lost values are blank."""
        times = self.times()
        if len(times) < rows:
            raise ValueError(f"Cannot resume, as '{self._history}' and '{self._series}' have both lost times.")
        left, lines = table.get("t", np.empty(0)), []
        for index, t in enumerate(times[:rows]):
            row = abs(left - t).argmin() if len(left) else None
            known = row is not None and abs(times - left[row]).argmin() == index
            values = {name: float(column[row]) for name, column in table.items() if known and np.isfinite(column[row])}
            values |= {"t": float(t)} | ({"steps": int(values["steps"])} if "steps" in values else {})
            lines.append([values.get(name, "") for name in columns])
        return format_rows([columns, *lines])

    def keep_edited_history(self) -> Path | None:
        """Copy ``history.csv`` to a new name, and return that, if anyone but a run has changed it."""
        data = self.history_on_disk()
        own = data.startswith(self.written) and re.fullmatch(rb"[-+.,\deinfa]*\n?", data[len(self.written) :])
        if own or not data:
            return None
        names = (self.path / f"history.kept-{number}.csv" for number in count(1))
        kept = next(name for name in names if not name.exists() or name.read_bytes() == data)
        with replacing(kept) as partial:
            partial.write_bytes(data)
        return kept

    def rewind(self, record: dict[str, Any], columns: Sequence[str]) -> bool:
        """Go back to the history in ``written``, and drop later fields. Return whether the model has changed.

        It may have gained ``columns`` at its end, which are blank in its earlier rows.
        """
        runs = self.runs()
        self._write_record([*runs, record])
        self.written = widen(self.written, columns)
        self._write_history()
        times = parse_columns(self.written)["t"].tolist()
        files = {self._fields(row).stem: list[Path]() for row in range(len(times))}
        later = [
            file for file in self._all_fields() if file.name.partition(".")[0] not in files or file.suffix != ".vtu"
        ]
        for file in sorted(set(self._all_fields()) - set(later), key=lambda file: file.stem):
            files[file.name.partition(".")[0]].append(file)
        self._rows = [
            (t, own or [self._fields(row)]) for row, (t, own) in enumerate(zip(times, files.values(), strict=True))
        ]
        self._write_series()
        for file in later:
            file.unlink()
        return bool(runs) and (runs[-1].get("model"), runs[-1].get("values", {})) != (record["model"], record["values"])

    def add(self, row: Sequence[Any], snapshot: Snapshot) -> None:
        """Write one output time."""
        file = self._fields(len(self._rows))
        file.parent.mkdir(exist_ok=True)
        files = {file: snapshot}
        for number, (label, part) in enumerate(snapshot.parts.items(), start=1):
            words = "-".join(re.findall(r"\w+", label, re.ASCII))[:60]
            files[file.with_suffix(f".{number:0{len(str(len(snapshot.parts)))}}-{words}.vtu")] = part
        for path, part in files.items():
            with replacing(path) as partial:
                partial.write_bytes(part.to_vtu())
        line = format_rows([row])
        with self._history.open("ab") as stream:
            stream.write(line)
            stream.flush()
            os.fsync(stream.fileno())
        self.written += line
        self._rows.append((snapshot.t, list(files)))
        self._write_series()

    def _write_history(self) -> None:
        with replacing(self._history) as partial:
            partial.write_bytes(self.written)

    def _write_series(self) -> None:
        entries = []
        for t, files in self._rows:
            for index, file in enumerate(files[self.bare and len(files) > 1 :]):
                block = f'part="{index}" name="{file.stem.partition("-")[2] or "everywhere"}" ' * (len(files) > 1)
                entries.append(f'<DataSet timestep="{t!r}" {block}file="fields/{file.name}"/>')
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
            version = FORMAT if runs[-1].get("places") else 1
            text = json.dumps({"format": version, "runs": runs}, indent=1, ensure_ascii=False)
            partial.write_text(text, encoding="utf-8", errors="backslashreplace")
