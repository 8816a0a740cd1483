"""The text in mesh files: names, lines and XML."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.etree import ElementTree

from ..files import decode, marked_encoding
from .raw import MeshError


def text_of(data: bytes) -> str:
    """Decode text whose only words are keywords and names."""
    text = decode(data)
    # A wrong guess shows in the list of tags, and never picks a wrong one.
    return decode(data, "cp1252") if "\ufffd" in text and not marked_encoding(data) else text


def as_utf8(data: bytes) -> bytes:
    """Rewrite text for a library that takes plain UTF-8 only, without the declaration of its old encoding."""
    return re.sub(r"\A\s*<\?xml.*?\?>", "", text_of(data)).encode()


@contextmanager
def as_file(data: bytes, suffix: str) -> Iterator[Path]:
    """Yield a temporary file with this content."""
    with TemporaryDirectory() as scratch:
        (path := Path(scratch, f"mesh{suffix}")).write_bytes(data)
        yield path


def lines_of(data: bytes) -> list[str]:
    """Return the lines that hold more than a ``#`` comment."""
    return re.findall(r"\S.*", re.sub(r"#.*", "", text_of(data)))


def parse_xml(data: bytes) -> ElementTree.Element:
    """Parse XML, and tell a file that ends early from one that is no XML."""
    text = text_of(data).strip()
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        root = re.search(r"<(\w+)", text)
        if text.startswith("<") and root and f"</{root[1]}>" not in text:
            raise MeshError(f"it ends before </{root[1]}>, so it is cut short. Save it again") from None
        raise MeshError(f"it is not well-formed XML ({error})") from None
