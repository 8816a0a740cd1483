"""Checks of plain input, with messages that name the cause and the cure."""

import math
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import Any


def number(label: str, value: Any, *, positive: bool = False) -> float:
    """Return ``value`` as a finite float, or raise a ValueError that names ``label``."""
    try:
        result = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if not math.isfinite(result) or (positive and result <= 0):
        raise ValueError(f"{label} must be a finite{', positive' * positive} number, not {value!r}.")
    return result


def optional_positive(label: str, value: Any) -> float | None:
    """Return None as it is, and anything else as a positive `number`."""
    return None if value is None else number(label, value, positive=True)


def within(label: str, value: Any, low: float, high: float) -> float:
    """Return ``value`` as a float from ``low`` to ``high``, or raise a ValueError that names ``label``."""
    if not low <= (result := number(label, value)) <= high:
        raise ValueError(f"{label} must be between {low:g} and {high:g}, not {value!r}.")
    return result


def one_of(label: str, value: Any, known: Sequence[str]) -> None:
    """Raise a ValueError that names ``label`` unless ``value`` is one of the ``known`` words."""
    if not isinstance(value, str) or value not in known:
        listed = f"{', '.join(map(repr, known[:-1]))} or {known[-1]!r}"
        raise ValueError(f"{label} must be {listed}, not {value!r}.{suggestion(value, known)}")


def suggestion(word: Any, known: Iterable[str]) -> str:
    """Return `` Did you mean ...?`` if ``word`` is close to a known one, and otherwise nothing."""
    by_lower_case = {name.lower(): name for name in known}
    close = get_close_matches(str(word).lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""
