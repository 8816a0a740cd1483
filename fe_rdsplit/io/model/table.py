"""TOML tables that check their keys and the types of their values."""

import re
import tomllib
from collections.abc import Iterator
from typing import Any

from ...support.checks import suggestion

_REQUIRED: Any = object()
_KINDS = {
    str: "a string in quotes",
    bool: "true or false",
    dict: "a table",
    list: "a list",
    int: "a whole number",
}


def load(text: str) -> dict[str, Any]:
    """Parse TOML, with a message that shows the line at fault."""
    lines = text.split("\n")
    try:
        content = tomllib.loads(text)
    except RecursionError:
        raise ValueError("its brackets are nested too deeply") from None
    except ValueError as error:
        where = re.search(r"at line (\d+)", str(error))
        line = lines[int(where[1]) - 1].strip()[:100] if where else lines[-1][:100]
        hint = ""
        if comma := re.search(r"=\s*(-?\d+,\d+)", line):
            hint = f". {comma[1]!r} has a decimal comma, so write a point"
        elif re.search("[“”„‘’\xa0]", line):
            hint = ". Use plain quotes and spaces"
        raise ValueError(f"it is not valid TOML: {error}, in {line!r}{hint}") from None
    # A comment may be in any code page. Elsewhere the code page would have to be guessed.
    if found := re.search(r"[^'\"]*\ufffd[^'\"]*", repr(content)):
        number = next((i for i, line in enumerate(lines, 1) if found[0] in line), "?")
        raise ValueError(f"line {number} has {found[0]!r}, which is not UTF-8. Save the file as UTF-8")
    return content


class Table:
    """The table called ``name``, which may hold only the given ``keys``."""

    def __init__(self, name: str, content: Any, keys: str) -> None:
        if not isinstance(content, dict):
            raise ValueError(f"{name} must be a table, not {content!r}")
        self.name, self._content = name, content
        for key in content:
            if key not in keys.split():
                raise ValueError(
                    f"{name} has the unknown key {key!r}.{suggestion(key, keys.split())} "
                    f"It takes: {', '.join(keys.split())}"
                )

    def __contains__(self, key: str) -> bool:
        return key in self._content

    def get(self, key: str, kind: type = object, default: Any = _REQUIRED) -> Any:
        """Return a value of the given type. Without a default, it must be there."""
        if key not in self._content:
            if default is _REQUIRED:
                raise ValueError(f"{self.name} needs the key {key!r}")
            return default
        if not isinstance(value := self._content[key], kind):
            raise ValueError(f"{key} in {self.name} must be {_KINDS[kind]}, not {value!r}")
        return value

    def table(self, key: str, keys: str) -> "Table":
        """Return the table ``[key]``, which may be absent."""
        return Table(f"[{key}]", self.get(key, dict, {}), keys)

    def tables(self, key: str, keys: str) -> Iterator["Table"]:
        """Yield each table ``[[key]]``."""
        if isinstance(self._content.get(key), dict):
            raise ValueError(f"write [[{key}]], with two brackets, above each entry")
        for number, content in enumerate(self.get(key, list, []), start=1):
            yield Table(f"[[{key}]] number {number}", content, keys)
