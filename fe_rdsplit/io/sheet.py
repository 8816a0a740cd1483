"""Cells and numbers as spreadsheets save them, in any locale."""

import csv
import io
import re
from collections.abc import Iterator

DELIMITERS = "\t;|,"

_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}'’\s]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {mark: str.maketrans(mark, ".", f"{other}'’ \xa0\u202f\u2009") for mark, other in (".,", ",.")}


def rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the number of each line with its cells, trimmed. It may raise `csv.Error`."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, [cell.strip() for cell in row]) for row in reader)


def to_number(cell: str, mark: str) -> float | None:
    """Return a cell's number if ``mark`` is the decimal mark, or None. The other mark may group thousands."""
    cell = cell.replace("\N{MINUS SIGN}", "-")
    try:
        return float(cell.translate(_PLAIN[mark])) if _NUMBERS[mark].fullmatch(cell) else None
    except ValueError:
        return None


def only_mark(cell: str) -> str | None:
    """Return the decimal mark that a cell gives away, as 0,5 does and 1,500 does not."""
    marks = [mark for mark in ".," if to_number(cell, mark) is not None]
    return marks[0] if len(marks) == 1 else None
