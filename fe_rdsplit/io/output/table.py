"""The text of ``history.csv``: as a run writes it, and as a spreadsheet saves it again."""

import csv
import io
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..files import decode
from ..sheet import DELIMITERS, only_mark, rows, to_number
from .snapshot import Array


def format_rows(lines: Iterable[Sequence[Any]]) -> bytes:
    """Return lines of the file."""
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(lines)
    return stream.getvalue().encode()


def widen(data: bytes, columns: Sequence[str]) -> bytes:
    """Return what a run has written with these headings, which may be more than it had."""
    _, *body = csv.reader(io.StringIO(data.decode(), newline=""))
    return format_rows([columns, *(row + [""] * (len(columns) - len(row)) for row in body)])


def parse_columns(data: bytes) -> dict[str, Array]:
    """Return the columns by name, in order of time, or none if no header fits the rows. What is no number is NaN."""
    text = decode(data)
    for delimiter in DELIMITERS:
        with suppress(csv.Error, StopIteration):
            lines = (row for _, row in rows(text, delimiter))
            header, body = next(row for row in lines if "t" in row and len(row) > 1), list(lines)
            break
    else:
        return {}
    if any(to_number(cell, mark) is not None for row in body for cell in row[len(header) :] for mark in ".,"):
        return {}  # as row names or decimal commas have shifted the values
    if body and not text.endswith("\n") and len(body[-1]) < len(header):
        body.pop()  # it was cut short
    marks = {only_mark(cell) for row in body for cell in row}
    commas = "," in marks or ("." not in marks and any("," in cell for row in body for cell in row))
    table = np.full((len(body), len(header)), np.nan)
    for numbers, row in zip(table, body, strict=True):
        for index, cell in enumerate(row[: len(header)]):
            number = to_number(cell, "," if commas and "," in cell else ".")
            with suppress(ValueError):
                numbers[index] = float(cell) if number is None else number  # as for inf
    t = table[:, header.index("t")]
    table = table[np.argsort(t, kind="stable")[: np.count_nonzero(~np.isnan(t))]]
    return {name: table[:, header.index(name)] for name in header if name}
