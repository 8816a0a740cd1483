"""Read a table of values from a CSV file."""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ...discrete.series import Series
from ...support.checks import number, one_of
from ...support.parallel import Array, on_root
from ..files import PathLike, read_bytes
from ..mesh.text import text_of
from ..sheet import DELIMITERS, only_mark, rows, to_number
from .options import check_outside

MAX_BYTES = 20_000_000

Rows = list[tuple[int, list[str]]]


def read_series(
    path: PathLike,
    *,
    columns: Sequence[str] | None = None,
    time_scale: float = 1.0,
    outside: float | str | None = None,
    decimal: str | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Series:
    """Read a value in time from a CSV file with a column of times and a column of values.

    Straight lines join the rows, and a time that stands twice is a jump. Steps follow every row. The first
    column may be any other quantity too, as in ``read_series("D.csv")(concentration("A"))``.

    Parameters
    ----------
    path
        The file, as a spreadsheet saves it in any locale, with or without a header.
    columns
        The headings of the times and of the values, if the file has further columns.
    time_scale
        A factor for the times, such as 60 to get seconds from minutes. Units in the header are not converted.
    outside
        The value before the first row and after the last, or ``"hold"`` for the values of those rows.
        By default they hold, with a warning.
    decimal
        ``"."`` or ``","``. It is needed only if the file leaves open what a number such as 1,500 means.
    comm
        The ranks that call this together.

    Returns
    -------
    Series
        A callable of time, with the arrays ``times`` and ``values``. Given UFL, it returns UFL.

    Raises
    ------
    ValueError
        On every rank, with the line at fault.
    """
    if not isinstance(path, str | Path) and not hasattr(path, "__fspath__"):
        raise ValueError(f"read_series takes the path of a CSV file, not a {type(path).__name__}.")
    path, time_scale, outside = Path(path), number("time_scale", time_scale, positive=True), check_outside(outside)
    if columns is not None and not (isinstance(columns, list | tuple) and [*map(type, columns)] == [str, str]):
        raise ValueError(f"columns must be two headings, of the times and of the values, not {columns!r}.")
    times, values = read_rows(path, columns, decimal, comm, ordered=True).T
    times = times * time_scale
    if isinstance(outside, float):  # the last row keeps its value at its own time
        after = np.nextafter(times[-1], np.inf)
        times, values = np.r_[times[0], times, after, after], np.r_[outside, values, values[-1], outside]
    warning = (
        f"The series '{path}' runs from {times[0]:.6g} to {times[-1]:.6g}, and is needed beyond that, where its "
        "first or last value holds. Check the unit of its first column, or give outside='hold' or a number."
    )
    return Series(np.array(times), np.array(values), warning if outside is None else None, comm)


def read_rows(
    path: Path, columns: Sequence[str] | None, decimal: str | None, comm: MPI.Comm, *, ordered: bool
) -> Array:
    """Return the numbers under some headings, or the two columns of a file, with a row for each of its own.

    If they are to be ``ordered``, the first column must be that of a function. Otherwise it may repeat its values.
    """
    if decimal is not None:
        one_of("decimal", decimal, [".", ","])

    def read() -> Array:
        if path.is_file() and path.stat().st_size > MAX_BYTES:
            raise ValueError(
                f"The file '{path}' is larger than the limit of {MAX_BYTES / 1e6:g} MB. Thin out its data."
            )
        data = read_bytes(path, "series")
        try:
            table, lines = _parse(data, columns, decimal)
            return _in_order(table, lines) if ordered else table
        except (ValueError, csv.Error) as error:
            raise ValueError(f"Cannot read the series '{path}': {error}.") from None

    return on_root(comm, read)


def _parse(data: bytes, columns: Sequence[str] | None, decimal: str | None) -> tuple[Array, Array]:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a workbook or an archive. Save the sheet as CSV")
    text = re.sub(r"(?m)^[ \t]*#(?![A-Z/]+[!?0,;\t]).*", "", text_of(data))  # a comment, but not #N/A
    delimiter = max(DELIMITERS + " ", key=lambda delimiter: _fit(text[:50_000], delimiter))
    lines = [line for line in rows(text, delimiter) if any(line[1])]
    body = _body(_named(lines, columns, delimiter) if columns else lines, len(columns or ()))
    mark = decimal or _decimal_mark(body, delimiter)
    table = np.array([[to_number(cell, mark) for cell in cells] for _, cells in body], dtype=float)
    for row, column in np.argwhere(~np.isfinite(table))[:1]:
        line, cell = body[row][0], body[row][1][column]
        if not cell:
            raise ValueError(f"line {line} has no {('time', 'value', 'error')[column]}. Fill it in, or delete the row")
        cure = "Write plain numbers, without units" if column else "Give times as plain numbers, such as seconds"
        raise ValueError(f"line {line} has {cell[:40]!r}, which is no number with the decimal mark {mark!r}. {cure}")
    return table, np.array([line for line, _ in body])


def _is_number(cell: str) -> bool:
    return any(to_number(cell, mark) is not None for mark in ".,")


def _fit(text: str, delimiter: str) -> int:
    """Count the lines that a delimiter splits into several cells with a number among them, and into numbers alone."""
    with suppress(csv.Error):
        lines = ([_is_number(cell) for cell in cells if cell] for _, cells in rows(text, delimiter))
        return sum(any(line) + all(line) for line in lines if len(line) > 1)
    return 0


def _named(lines: Rows, columns: Sequence[str], delimiter: str) -> Rows:
    """Return the cells under some headings, unless the header does not fit the rows, which would shift them."""
    if delimiter == " ":
        lines = [(line, [cell for cell in cells if cell]) for line, cells in lines]
    headers = ((i, _headings(cells, delimiter)) for i, (_, cells) in enumerate(lines))
    start, header = next(((i, cells) for i, cells in headers if set(columns) <= set(cells)), (0, []))
    if not header:
        raise ValueError(f"no line has the headings {list(columns)}. It begins with {lines[:1] and lines[0][1]}")
    chosen, body = [header.index(name) for name in columns], lines[start + 1 :]
    numbers = [(line, cells) for line, cells in body if sum(map(_is_number, cells[: len(header) + 1])) > 1]
    named = 1 + max(i for i, cell in enumerate(header) if cell)
    widest = max((cells for _, cells in numbers), key=len, default=header)
    for line, cells in numbers:
        # Blanks do not show which value a short row lacks. Other delimiters do, if any row has them all.
        lacks = any(map(_is_number, widest[len(cells) :])) if delimiter == " " else False
        lacks |= len(widest) < named and not len(cells) == 2 > max(chosen)
        if lacks or any(map(_is_number, cells[len(header) :])):
            raise ValueError(
                f"its header has {named} headings, {header[:6]}, but line {line} has {len(cells)} cells, {cells[:6]}. "
                "Give each column one heading, the names of rows too. With decimal commas, separate the columns by "
                "semicolons"
            )
    return [(line, [cells[i] if i < len(cells) else "" for i in chosen]) for line, cells in body]


def _headings(cells: list[str], delimiter: str) -> list[str]:
    """Drop what stands over no column: the mark of a comment, and between blanks a unit in brackets."""
    cells = [cells[0].removeprefix("%").strip(), *cells[1:]] if cells else []
    return [cell for cell in cells if not re.fullmatch(r"[(\[].*[)\]]|", cell)] if delimiter == " " else cells


def _body(lines: Rows, named: int) -> Rows:
    """Drop the title and the header. Keep so many columns as were ``named``, or else two."""
    # The header ends at the last line of words above the first line of numbers.
    first = next((i for i, (_, cells) in enumerate(lines) if sum(map(_is_number, cells)) > 1), len(lines))
    words = (i for i in reversed(range(first)) if not any(map(_is_number, lines[i][1])))
    start = next(words, -1) + 1
    body = [line for line in lines[start:] if any(line[1])]
    chosen = list(range(named)) or sorted({i for _, cells in body for i, cell in enumerate(cells) if cell})
    if any(
        _is_number(cell) for _, cells in body for i in chosen[named or 2 :] for cell in cells[i : i + 1]
    ):  # words are notes
        line, cells = max(body, key=lambda line: sum(map(bool, line[1])))
        raise ValueError(
            f"it has {len(chosen)} columns, as in line {line}: {cells[:6]}. Keep two, or name the headings of the "
            "times and the values in columns. With decimal commas, separate the columns by semicolons"
        )
    if len(chosen) < 2 or len(body) < 2:
        raise ValueError("it needs a column of times and a column of values, with two rows of plain numbers or more")
    if any(_is_number(next(filter(None, cells))) and len(cells) > chosen[1] for _, cells in lines[:start]):
        body = lines  # words among the numbers, which the caller refuses by their line
    return [(line, [cells[i] if i < len(cells) else "" for i in chosen[: named or 2]]) for line, cells in body]


def _decimal_mark(body: Rows, delimiter: str) -> str:
    marked = [(line, cell) for line, cells in body for cell in cells if "," in cell or "." in cell]
    if mark := next(filter(None, (only_mark(cell) for _, cell in marked)), None):
        return mark
    for line, cell in marked:
        if _is_number(cell) and ("," in cell or delimiter in ";\t"):
            raise ValueError(
                f"line {line} has {cell!r}, which may be {to_number(cell, '.'):g} or {to_number(cell, ','):g}. "
                "Give decimal='.' for the first, or decimal=',' for the second"
            )
    return "."


def _in_order(table: Array, lines: Array) -> Array:
    new = np.append(True, np.diff(table, axis=0).any(axis=1))
    table, lines = table[new], lines[new]
    if table[-1, 0] < table[0, 0] and (np.diff(table[:, 0]) < 0).all():
        return table[::-1]
    t = table[:, 0]
    for row in 1 + np.flatnonzero(t[1:] < t[:-1])[:1]:
        raise ValueError(
            f"the time goes back from {t[row - 1]:g} to {t[row]:g} in line {lines[row]}. "
            "Put the times in the first column, and sort the rows by them"
        )
    for row in 2 + np.flatnonzero(t[2:] == t[:-2])[:1]:
        raise ValueError(
            f"line {lines[row]} has a third value for the time {t[row]:g}, where a jump takes two. "
            "Save the times with more digits"
        )
    return table
