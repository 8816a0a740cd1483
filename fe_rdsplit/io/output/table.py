"""The text of ``history.csv``: as a run writes it, and as a spreadsheet saves it again."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..files import decode
from .snapshot import Array

_DECIMAL_COMMA = re.compile(r"[-+]?[\d.]*,\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def format_rows(rows: Iterable[Sequence[Any]]) -> bytes:
    """Return lines of the file."""
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(rows)
    return stream.getvalue().encode()


def parse_columns(data: bytes) -> dict[str, Array]:
    """Return the columns by name, in order of time, or none if there is no header. What is no number is NaN."""
    text = decode(data)
    for delimiter in ",;\t|":
        with suppress(csv.Error, StopIteration):
            lines = ([cell.strip() for cell in row] for row in csv.reader(io.StringIO(text), delimiter=delimiter))
            header, rows = next(row for row in lines if "t" in row and len(row) > 1), list(lines)
            break
    else:
        return {}
    if rows and not text.endswith("\n") and len(rows[-1]) < len(header):
        rows.pop()  # it was cut short
    commas = [cell for row in rows for cell in row if _DECIMAL_COMMA.fullmatch(cell)]
    points = any(re.fullmatch(r"[-+]?\d+\.\d+([eE][-+]?\d+)?", cell) for row in rows for cell in row)
    comma = bool(commas) and not (points and all(map(_THOUSANDS.fullmatch, commas)))
    table = np.full((len(rows), len(header)), np.nan)
    for numbers, row in zip(table, rows, strict=True):
        for index, cell in enumerate(row[: len(header)]):
            with suppress(ValueError):
                numbers[index] = _number(cell, comma)
    t = table[:, header.index("t")]
    table = table[np.argsort(t, kind="stable")[: np.count_nonzero(~np.isnan(t))]]
    return {name: table[:, header.index(name)] for name in header if name}


def _number(cell: str, decimal_comma: bool) -> float:
    if decimal_comma and "," in cell:
        cell = cell.replace(".", "").replace(",", ".")
    return float(re.sub(r"[,'\s]", "", cell).replace("\N{MINUS SIGN}", "-"))
