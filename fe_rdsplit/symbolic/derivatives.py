"""Derivatives of UFL by its Constants, Functions and symbols, with tables that stay tables."""

from collections.abc import Callable, Mapping
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr
from ufl.domain import extract_domains

from . import tables
from .expressions import Floor, Symbol, is_literal, nodes
from .tape import holding

Directions = Mapping[Any, Any]  # for some scalar terminals, the rate at which each changes

_FINITE = 1e300


def has_gradient(expression: Expr) -> bool:
    """Whether an expression holds a derivative, which has no single value at a node."""
    return any(isinstance(node, classes.Derivative) for node in nodes(expression))


def derivative(expression: Expr, directions: Directions) -> Expr:
    """Return the rate at which an expression changes when its terminals do, in these ``directions``."""
    if has_gradient(expression):
        expression = expand_derivatives(expression)
    rates = {}  # of the parts that UFL is not to look into
    for node in nodes(expression, lambda node: () if _is_opaque(node) else node.ufl_operands):
        if table := tables.table_of(node):  # the chain rule by hand, so that its slope is looked up too
            inner = derivative(argument := table.argument(node), directions)
            rates[node] = inner if isinstance(inner, classes.Zero) else table.steps.of(argument) * inner
        elif isinstance(node, classes.Grad) and node.ufl_operands[0] in directions:
            rates[node] = ufl.grad(directions[node.ufl_operands[0]])
        elif isinstance(node, Symbol) or (not node.ufl_operands and node in directions):
            rates[node] = ufl.as_ufl(directions.get(node, 0))
    variables = {node: ufl.variable(_components(node, lambda _: 1.0)) for node in rates}
    total, plain = ufl.zero(expression.ufl_shape), ufl.replace(expression, variables) if rates else expression
    for node, rate in rates.items():
        if not isinstance(rate, classes.Zero):
            slope = expand_derivatives(ufl.diff(plain, variables[node]))
            slope = ufl.replace(slope, {variable: node for node, variable in variables.items()})
            total = total + (ufl.dot(slope, rate) if node.ufl_shape else slope * rate)
    return total


def _is_opaque(node: Any) -> bool:
    return isinstance(node, classes.Grad) or bool(tables.table_of(node))


def _components(expression: Expr, function: Callable[[Expr], Any]) -> Expr:
    if not expression.ufl_shape:
        return ufl.as_ufl(function(expression))
    return ufl.as_tensor([_components(expression[i, ...], function) for i in range(expression.ufl_shape[0])])


def defined(slope: Expr) -> Expr:
    """Make a derivative zero where it is zero times infinity, as that of ``x**n`` by ``n`` is at ``x = 0``."""

    def scalar(part: Expr) -> Expr:
        if is_literal(part):
            return part
        # Compiled forms have no reliable test for NaN, so there an infinite value is dropped too.
        valid = abs(part) < _FINITE if extract_domains(part) else ufl.eq(part, part)
        return ufl.conditional(valid, part, 0)

    return _components(slope, scalar)


def jumps_with(expression: Expr, directions: Directions) -> bool:
    """Whether a terminal that changes stands in a condition or under a floor. A derivative would miss that jump."""
    moving = holding(expression, lambda node: not node.ufl_operands and node in directions)
    switches = (node for node in nodes(expression) if isinstance(node, classes.Condition | Floor))
    return any(id(node) in moving for node in switches)
