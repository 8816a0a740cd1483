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

_VALUE = r"[=\[,]\s*"
_END = r"\s*(?:[,\]}]|$)"
# A pattern in the line at fault, whose strings are emptied, and its cure. The first that matches holds.
_SLIPS = {
    "[“”„‘’\xa0]": "Use plain quotes and spaces",
    "^<": "For an SBML file, write a model file that names it in [sbml]",
    r"^(?://|[;%])": "A comment starts with #",
    r"=\s*(-?\d+,\d+)": "'{0}' has a decimal comma, so write a point",
    r"^\[+((?:[\w-]+\.)*)([^\]\"'.=]*[^\]\"'.=\sA-Za-z0-9_-][^\]\"'.=]*)\]+$": 'Put the name in quotes: [{0}"{1}"]',
    r"^([^=\[\"':]*[^=\[\"':.\sA-Za-z0-9_-][^=\[\"':]*?)\s*=": 'Put the name in quotes: "{0}"',
    r"^([\w-]+)\s*:|[{,]\s*[\w\"']+\s*:": "Write = between a key and its value",
    rf"{_VALUE}(True|TRUE|False|FALSE){_END}": "Write true and false in lower case",
    rf"{_VALUE}([-+]?)(\.\d+(?:[eE][-+]?\d+)?){_END}": "A number needs a digit before its point: {0}0{1}",
    rf"{_VALUE}([-+]?\d+\.)([eE][-+]?\d+|){_END}": "A number needs a digit after its point: {0}0{1}",
    rf"{_VALUE}[-+]?0\d[\d.]*{_END}": "Leave out the zeros before a number",
    r"=\s*$": "Give a value, or leave the line out",
    r";\s*$": "Leave out the semicolon",
    r"=\s*\(.*,.*\)$": "Write a list in square brackets",
    r"^[^\"']*[\"'][^\"']*$": "Close the quotes",
    r"=\s*[\d.eE+-]+\s+[^\W\d][\w/^]*$": "Leave out the unit, as all values are in the units that you choose",
    r"^[^=]*=\s*([^\"'\[{\s][^\"']*)$": 'An expression or a word needs quotes: "{0}"',
    r"=\s*[\[{].*(?:[/*^(]|[=\[,]\s*(?!true|false)[^\W\d]\w*\s*[,\]}])": "An expression or a word needs quotes",
}
_PATH = "Write a path with / or in single quotes, as \\ starts an escape in double ones"


def _cure(line: str, error: str) -> str:
    if re.search(r'"[^"]*\\', line) and re.search("escape|hex value|Escaped", error):
        return f". {_PATH}"
    if re.search("twice|overwrite", error):
        return ". Give each key and each [table] once. An entry of a list, such as [[reactions]], has two brackets"
    bare = re.sub(r"\"[^\"]*\"|'[^']*'", '""', line).partition("#")[0].strip()
    for pattern, cure in _SLIPS.items():
        if match := re.search(pattern, bare):
            return f". {cure.format(*match.groups())}"
    return ""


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
        raise ValueError(f"it is not valid TOML: {error}, in {line!r}{_cure(line, str(error))}") from None
    # A comment may be in any code page. Elsewhere the code page would have to be guessed.
    if found := re.search(r"[^'\"]*\ufffd[^'\"]*", repr(content)):
        number = next((i for i, line in enumerate(lines, 1) if found[0] in line), "?")
        raise ValueError(f"line {number} has {found[0]!r}, which is not UTF-8. Save the file as UTF-8")
    return content


class Table:
    """The table called ``name``, which may hold only the given ``keys``, or any with None."""

    def __init__(self, name: str, content: Any, keys: str | None) -> None:
        if not isinstance(content, dict):
            raise ValueError(f"{name} must be a table, not {content!r}")
        self.name, self._content = name, content
        for key in content:
            if keys is not None and key not in keys.split():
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
        if not isinstance(value := self._content[key], kind) or (kind is int and isinstance(value, bool)):
            raise ValueError(f"{key} in {self.name} must be {_KINDS[kind]}, not {value!r}")
        if key in ("file", "facets") and re.search("[\b\t\n\f\r]", str(value)):
            raise ValueError(f"{key} in {self.name} is {value!r}, with a control character. {_PATH}")
        return value

    def table(self, key: str, keys: str) -> "Table":
        """Return the table ``[key]``, which may be absent."""
        return Table(f"[{key}]", self.get(key, dict, {}), keys)

    def tables(self, key: str, keys: str, heading: str | None = None) -> Iterator["Table"]:
        """Yield each table ``[[key]]``, which may stand under a longer ``heading``."""
        if isinstance(self._content.get(key), dict):
            raise ValueError(f"write [[{heading or key}]], with two brackets, above each entry")
        for number, content in enumerate(self.get(key, list, []), start=1):
            yield Table(f"[[{heading or key}]] number {number}", content, keys)


def flat(parameters: dict[str, Any]) -> dict[str, Any]:
    """Join the names in a table of parameters, as TOML reads ``reaction.name = 1`` as a table."""
    result: dict[str, Any] = {}
    for name, entry in parameters.items():
        result |= (
            {f"{name}.{key}": value for key, value in entry.items()}
            if entry and isinstance(entry, dict) and not isinstance(entry.get("file"), str)
            else {name: entry}
        )
    return result
