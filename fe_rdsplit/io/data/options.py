"""Checks that the readers of measured data share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...support.checks import number, suggestion


def check_outside(outside: Any) -> float | str | None:
    """Return None, ``"hold"`` or a float."""
    if isinstance(outside, str) and outside != "hold":
        raise ValueError(f"outside must be 'hold' or a number, not {outside!r}.")
    return outside if outside is None or isinstance(outside, str) else number("outside", outside)


def refuse_unused(kind: str, options: dict[str, Any]) -> None:
    """Refuse the options that mean nothing for this ``kind`` of data."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise ValueError(f"it is {kind}, for which {name} means nothing. Leave that out")


def pick(option: str, wanted: Any, known: Sequence[Any]) -> Any:
    """Return the ``wanted`` one of those ``known``, or the only one."""
    if wanted is None and len(known) == 1:
        return known[0]
    if isinstance(wanted, str | int | np.integer) and wanted in known:
        return wanted
    listed = f"Give one of these as {option}: {', '.join(map(repr, known[:20]))}"
    if wanted is None:
        raise ValueError(f"it has several {option}s. {listed}")
    raise ValueError(f"it has no {option} {wanted!r}.{suggestion(wanted, map(str, known))} {listed}")
