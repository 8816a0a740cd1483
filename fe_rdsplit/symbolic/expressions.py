"""The one walk over UFL, `nodes`, and two types that UFL lacks: a symbol for a species, and the floor function.

UFL's algorithms cannot learn of a new type once they have run, so both types keep the code of their abstract base.
"""

from collections.abc import Callable, Iterator
from typing import Any

from ufl import classes
from ufl.classes import Expr


class Symbol(classes.Terminal):
    """The concentration of the species ``name``, on no mesh."""

    ufl_shape = ()

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name

    def ufl_domains(self) -> tuple:
        return ()

    def is_cellwise_constant(self) -> bool:
        return False

    def evaluate(self, *arguments: Any) -> float:
        raise ValueError(f"{self!r} is a symbol, and has no value.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Symbol) and other.name == self.name

    def __hash__(self) -> int:
        return hash(repr(self))

    def __reduce__(self) -> tuple:
        return Symbol, (self.name,)

    def __repr__(self) -> str:
        return f"concentration({self.name!r})"

    def __str__(self) -> str:
        return self.name


class Floor(classes.MathFunction):
    """The largest whole number that is not above its operand."""

    def __init__(self, argument: Expr) -> None:
        super().__init__("floor", argument)

    def derivative(self) -> Expr:
        return classes.Zero()

    def __reduce__(self) -> tuple:
        return Floor, self.ufl_operands


Floor._ufl_class_ = Floor


def nodes(expression: Expr, operands: Callable[[Any], Any] = lambda node: node.ufl_operands) -> Iterator[Any]:
    """Yield each object in an expression once, after its ``operands``. Equal ones are not merged."""
    stack, seen = [(expression, iter(operands(expression)))], {id(expression)}
    while stack:
        child = next(stack[-1][1], None)
        if child is None:
            yield stack.pop()[0]
        elif id(child) not in seen:
            seen.add(id(child))
            stack.append((child, iter(operands(child))))


def is_literal(node: Any) -> bool:
    """Whether a part of an expression is a plain number, or a Constant that stands for one."""
    return isinstance(node, classes.RealValue | classes.Zero) or hasattr(node, "stands_for_literal")


def symbols(value: Any) -> list[str]:
    """Return the species whose symbols are in ``value``, sorted."""
    found = nodes(value) if isinstance(value, Expr) else ()
    return sorted({node.name for node in found if isinstance(node, Symbol)})
