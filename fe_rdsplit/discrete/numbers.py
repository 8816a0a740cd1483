"""Numbers that may differ from one run of a model to the next, so that no compiled code may hold them."""

from collections.abc import Hashable
from typing import Any

import firedrake as fd


class Ordered(fd.Constant):
    """A Constant whose place in a sum or a product does not depend on its value, as UFL sorts those by ``repr``."""

    def __repr__(self) -> str:
        return f"Constant({self.count():012d})"


class Literal(Ordered):
    """A Constant that never changes. Firedrake's forms take it as an argument, and all else as a plain number."""

    stands_for_literal = True


class Given(float):
    """A float that follows from parameters. Those of one ``origin`` in one ``pool`` become the same `Literal`."""

    origin: Hashable
    pool: dict[Hashable, Literal]

    @classmethod
    def of(cls, value: float, origin: Hashable, pool: dict[Hashable, Literal]) -> "Given":
        result = cls(value)
        result.origin, result.pool = origin, pool
        return result

    def __neg__(self) -> "Given":
        return Given.of(-float(self), ("-", self.origin), self.pool)

    def __reduce__(self) -> tuple:
        return float, (float(self),)


def for_ufl(value: Any) -> Any:
    """Return a `Given` number as its `Literal`, and all else as it is. A zero stays, and so removes its term."""
    if not isinstance(value, Given) or not value:
        return value
    if value.origin not in value.pool:
        value.pool[value.origin] = Literal(float(value))
    return value.pool[value.origin]
