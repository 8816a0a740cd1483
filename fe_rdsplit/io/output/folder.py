"""The files of an output folder. Only one rank works with them, and it needs no Firedrake."""

import fcntl
import json
import os
import re
import time
import zlib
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
_SERIES_START = b'<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
_SERIES_END = b"</Collection>\n</VTKFile>\n"


class Folder:
    """``history.csv``, ParaView files for each of its rows, the record ``run.json``, and the checkpoint.

    The checkpoint has a journal, with the rows of the history as the run wrote them, whatever has become of the file.
    An output appends to the files that list all outputs, so that its cost does not grow with their number.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        names = "checkpoint.h5", "checkpoint.npz", "checkpoint.history", "history.csv", "fields.pvd", "run.json"
        self._files = [self.path / name for name in names]
        self.checkpoint, self.older_checkpoint, self._journal, self._history, self._series, self._record = self._files
        self.mark = 0, 0  # the length and the CRC of the journal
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
        self._rewrite(format_rows([columns]), columns)
        _replace(self._series, _SERIES_START + _SERIES_END)

    def journal(self, mark: Sequence[int]) -> bytes | None:
        """Return the journal as it was at a `mark`, or None if that is lost."""
        data = self._journal.read_bytes()[: mark[0]] if self._journal.exists() else b""
        return data if (len(data), zlib.crc32(data)) == tuple(mark) else None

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

    def keep_edited_history(self, written: Sequence[bytes]) -> Path | None:
        """Copy ``history.csv`` to a new name, and return that, unless it is as a run may have ``written`` it."""
        data = self.history_on_disk()
        rests = [data[len(own) :] for own in written if data.startswith(own)]
        if not data or any(re.fullmatch(rb"[-+.,\deinfa]*\n?", rest) for rest in rests):
            return None
        names = (self.path / f"history.kept-{number}.csv" for number in count(1))
        kept = next(name for name in names if not name.exists() or name.read_bytes() == data)
        _replace(kept, data)
        return kept

    def rewind(self, record: dict[str, Any], journal: bytes, columns: Sequence[str]) -> bool:
        """Go back to the history in a ``journal``, and drop later fields. Return whether the model has changed.

        It may have gained ``columns`` at its end, which are blank in its earlier rows.
        """
        runs = self.runs()
        self._write_record([*runs, record])
        times = parse_columns(self._rewrite(journal, columns))["t"].tolist()
        files = {self._fields(row).stem: list[Path]() for row in range(len(times))}
        later = [
            file for file in self._all_fields() if file.name.partition(".")[0] not in files or file.suffix != ".vtu"
        ]
        for file in sorted(set(self._all_fields()) - set(later), key=lambda file: file.stem):
            files[file.name.partition(".")[0]].append(file)
        rows = enumerate(zip(times, files.values(), strict=True))
        entries = [self._entries(t, own or [self._fields(row)]) for row, (t, own) in rows]
        _replace(self._series, b"".join([_SERIES_START, *entries, _SERIES_END]))
        for file in later:
            file.unlink()
        return bool(runs) and (runs[-1].get("model"), runs[-1].get("values", {})) != (record["model"], record["values"])

    def files_of(self, row: int, labels: Sequence[str]) -> list[Path]:
        """Return the file of the whole mesh for one output, and those of the places with these labels."""
        file, digits = self._fields(row), len(str(len(labels)))
        words = ("-".join(re.findall(r"\w+", label, re.ASCII))[:60] for label in labels)
        return [file, *(file.with_suffix(f".{n:0{digits}}-{own}.vtu") for n, own in enumerate(words, start=1))]

    def add(self, row: Sequence[Any], t: float, files: Sequence[Path]) -> None:
        """List one output time, whose ``files`` have been written."""
        line = format_rows([row])
        with self._journal.open("ab") as stream:
            stream.write(line)
            stream.flush()
            os.fsync(stream.fileno())
        self.mark = self.mark[0] + len(line), zlib.crc32(line, self.mark[1])
        with self._history.open("ab") as stream:
            stream.write(line)
        if not self._series.exists():  # a resume lists the earlier times again
            _replace(self._series, _SERIES_START + _SERIES_END)
        with self._series.open("r+b") as stream:
            stream.seek(-len(_SERIES_END), os.SEEK_END)
            stream.write(self._entries(t, files) + _SERIES_END)

    def _rewrite(self, journal: bytes, columns: Sequence[str]) -> bytes:
        """Replace the journal and the history, and return the latter."""
        self._fields(0).parent.mkdir(exist_ok=True)
        _replace(self._journal, journal)
        _replace(self._history, history := widen(journal, columns))
        self.mark = len(journal), zlib.crc32(journal)
        return history

    def _entries(self, t: float, files: Sequence[Path]) -> bytes:
        lines = []
        for index, file in enumerate(files[self.bare and len(files) > 1 :]):
            block = f'part="{index}" name="{file.stem.partition("-")[2] or "everywhere"}" ' * (len(files) > 1)
            lines.append(f'<DataSet timestep="{t!r}" {block}file="fields/{file.name}"/>\n')
        return "".join(lines).encode()

    def _write_record(self, runs: list[dict[str, Any]]) -> None:
        with replacing(self._record) as partial:
            version = FORMAT if runs[-1].get("places") else 1
            text = json.dumps({"format": version, "runs": runs}, indent=1, ensure_ascii=False)
            partial.write_text(text, encoding="utf-8", errors="backslashreplace")


def _replace(path: Path, content: bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content)
