"""The entries of a model file that name measured data, such as ``{ file = "cells.png", extent = [0, 2, 0, 1] }``."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import firedrake as fd

from ... import tags
from ..data import read_field, read_series
from .scope import Scope
from .shapes import locate
from .table import Table

_SERIES = (".csv", ".tsv", ".txt", ".dat")


class Measured:
    """Reads such entries onto a mesh. Their paths start at ``folder``, and their numbers may be expressions."""

    def __init__(self, folder: Path, mesh: fd.MeshGeometry, scope: Scope) -> None:
        self._folder, self._mesh, self._scope = folder, mesh, scope

    def is_file(self, entry: dict[str, Any]) -> bool:
        """Whether a table that could be by region names a file instead."""
        return "file" in entry and "'file' (" not in tags.describe(self._mesh, "region")

    def read(self, label: str, entry: dict[str, Any], evaluate: Callable[[str, Any], Any]) -> Any:
        """Return a Function, or UFL for a table. That is ``of`` the time, or of what ``evaluate`` makes of a text."""
        series = str(entry.get("file")).lower().endswith(_SERIES)
        keys = (
            "of columns time_scale decimal"
            if series
            else "extent axes endpoints levels channel name time scale average"
        )
        path = locate(self._folder, Table(label, entry, f"file {keys} outside"))
        options = {key: value for key, value in entry.items() if key not in ("file", "of")}
        for key, value in options.items():
            if key in ("extent", "levels", "time", "scale", "time_scale") or (key == "outside" and value != "hold"):
                options[key] = self._numbers(f"{key} of {label}", value)
        argument = evaluate(f"of in {label}", entry.get("of", "t"))
        try:
            if series:
                return read_series(path, comm=self._mesh.comm, **options)(argument)
            return read_field(path, self._mesh, **options)
        except ValueError as error:
            raise ValueError(f"in {label}: {error}") from None

    def _numbers(self, label: str, entry: Any) -> Any:
        if isinstance(entry, list):
            return [self._numbers(label, item) for item in entry]
        return self._scope.number(label, entry)
