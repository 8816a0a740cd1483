"""Read files as people save them, and write files so that a crash leaves the old or the new, whole."""

import codecs
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]

_MARKS = [
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: Path, what: str) -> bytes:
    """Return a file's content, or raise a ValueError if it is missing or empty."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ValueError(f"Cannot open the {what} '{path}': {error.strerror}.") from None
    if not data.strip():
        raise ValueError(f"The {what} '{path}' is empty.")
    return data


def marked_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark, or the zeros of UTF-16, give away."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    return {"x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get("".join("x" if byte else "0" for byte in data[:4]))


def decode(data: bytes, default: str = "utf-8") -> str:
    """Return text with plain line ends. Bytes that do not fit the encoding become U+FFFD."""
    text = data.decode(marked_encoding(data) or default, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to. Its content then takes the place of ``path`` in one step."""
    partial = path.with_name(f"{path.name}.partial")
    try:
        yield partial
        _sync(partial)
        os.replace(partial, path)
        _sync(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
