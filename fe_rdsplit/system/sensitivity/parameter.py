"""A Constant by which the solution is differentiated, and the derivatives of a problem's coefficients by it."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from ...discrete import diagnostics
from ...discrete.coefficient import Coefficient
from ...discrete.series import directions_of
from ...errors import NoDerivativeError
from ...problem import Problem
from ...support.parallel import Array
from ...symbolic.derivatives import Directions, jumps_with
from ...symbolic.expressions import nodes

MAX_PARAMETERS = 100
MAX_NAME = 100  # characters
_SMOOTH = "Make the jump smooth, as with tanh, or write a mere corner with max or min."


class Parameter:
    """The ``constant`` called ``name`` in a ``problem``.

    Attributes
    ----------
    directions
        For `derivative`.
    derived
        A copy of the problem with the derivatives of its rates, of its boundary values and of its initial values.
        All its species are signed.
    transfers
        By the number of a boundary condition, the derivative of its transfer coefficient, unless that is zero.
    storage
        By the row of a species, the derivative of its storage, unless that is zero.
    """

    def __init__(self, problem: Problem, constant: fd.Constant, name: str) -> None:
        self.problem, self.constant, self.name, self._value = problem, constant, name, constant.values()
        factors = {row: storage.factor for row, storage in enumerate(problem.storage) if storage.factor}
        everything = [*problem.coefficients, *problem.initial_values, *factors.values()]
        self.directions = self.directions_in([coefficient.expression for coefficient in everything])
        self._callables = [coefficient for coefficient in problem.coefficients if coefficient.of_time]
        self.require_visible(problem.start)
        if not any(node is constant for coefficient in everything for node in nodes(coefficient.expression)):
            raise self.refusal(
                "it stands nowhere in the problem. Use the Constant itself in the expressions, and not its value or a "
                "Function that was interpolated from it."
            )
        self.derived = derived = copy.copy(problem)
        derived.signed = np.ones_like(problem.signed)
        derived.rates = [[list(map(self.of, direction)) for direction in reaction] for reaction in problem.rates]
        derived.rate_laws = [law._replace(inputs=list(map(self.of, law.inputs))) for law in problem.rate_laws]
        values = problem.boundary_values
        derived.boundary_values = {bc: [*own[:-1], self.of(own[-1])] for bc, own in values.items()}
        transfers = {i: self.of(values[bc][0]) for i, bc in enumerate(problem.bcs) if len(values[bc]) == 2}
        self.transfers = {index: slope for index, slope in transfers.items() if not slope.always_zero}
        slopes = {row: self.of(factor) for row, factor in factors.items()}
        self.storage = {row: problem.storage[row].derivative(s) for row, s in slopes.items() if not s.always_zero}
        for row, storage in self.storage.items():
            if problem.space.anywhere(problem.storage[row].algebraic & (storage.mass != 0)):
                raise self.refusal(f"the {factors[row].label} is zero, and any other would change its equation's kind.")
        for coefficient in everything:
            self.require_smooth(coefficient.label, coefficient.expression, self.directions)
        derived.initial = np.array([self._initial(row) for row in range(len(problem.species))])

    @property
    def reach(self) -> float:
        """What turns an error of a concentration into one of its derivative, or zero if the value gives no scale."""
        return 1 / abs(value) if (value := self._value.item()) else 0.0

    def label(self, quantity: str) -> str:
        """Name the derivative of a quantity, as the output does."""
        return f"d({quantity})/d({self.name})"

    def refusal(self, cause: str) -> NoDerivativeError:
        """Return the error that says why there is no derivative."""
        return NoDerivativeError(self.name, cause)

    def directions_in(self, expressions: Sequence[Any]) -> dict[Any, Any]:
        """Return how the terminals of some expressions change with the parameter."""
        return directions_of(self.constant, expressions)

    def of(self, coefficient: Coefficient) -> Coefficient:
        """Return the derivative of a coefficient."""
        return coefficient.derivative(self.directions, self.name)

    def totals(self, values: Array, sensitivities: Array) -> Array:
        """Return the derivative of each species' amount, counted as in the volumes."""
        amounts = diagnostics.totals(self.problem.storage, sensitivities)
        for row, storage in self.storage.items():
            amounts[row] += diagnostics.totals([storage], [values[row]])[0]
        return amounts

    def require_smooth(self, label: str, expression: Any, directions: Directions) -> None:
        """Refuse an expression with a jump that the parameter moves."""
        if jumps_with(expression, directions):
            raise self.refusal(f"it moves a jump in the {label}. {_SMOOTH}")

    def require_visible(self, t: float) -> None:
        """Refuse a Python callable that reads the parameter at this time."""
        for coefficient in self._callables:
            assert coefficient.of_time
            value, before = float(self._value[0]), coefficient.of_time(t)
            try:
                self.constant.assign(value * (1 + 1e-3) or 1.0)  # any other value will do
                differs = coefficient.of_time(t) != before
            finally:
                self.constant.assign(value)
            if differs:
                raise self.refusal(f"the {coefficient.label} reads its value in Python. Write that in UFL instead.")

    def assigned(self, value: Coefficient, sensitivities: Mapping[fd.Function, Array]) -> Array:
        """Return the derivative of a value that a species is given. It may hold Functions with these derivatives."""
        directions, space = self.directions_in([value.expression]), self.problem.space
        used = [node for node in nodes(value.expression) if not node.ufl_operands and node in sensitivities]
        directions |= {function: space.function(sensitivities[function]) for function in used}
        self.require_smooth(value.label, value.expression, directions)
        return value.derivative(directions, self.name).nodal(pointwise=True)

    def _initial(self, row: int) -> Array:
        problem, given = self.problem, self.problem.initial_values[row]
        if (slope := self.of(given)).always_zero:
            return np.zeros(problem.space.size)
        now = float(problem.time)
        try:
            problem.time.assign(problem.start)
            values, slopes = given.nodal(pointwise=True), slope.nodal(pointwise=True)
        finally:
            problem.time.assign(now)
        if problem.space.anywhere(~np.isclose(values, problem.initial[row], atol=0)):
            raise ValueError(f"The {given.label} has changed since the Problem was made. Make a new one.")
        return slopes


def read_parameters(problem: Problem, given: Any) -> list[Parameter]:
    """Check the user's Constants, which are in a list or in a dictionary by their names."""
    given = [given] if isinstance(given, fd.Constant) else () if given is None else given
    if not isinstance(given, Mapping | Sequence) or isinstance(given, str):
        raise ValueError(f"sensitivities must be a list of Constants, or a dictionary of them by name, not {given!r}.")
    constants = list(given.values() if isinstance(given, Mapping) else given)
    if len(constants) > MAX_PARAMETERS:
        raise ValueError(f"There are {len(constants):,} sensitivities, and the limit is {MAX_PARAMETERS}.")
    names = list(given) if isinstance(given, Mapping) else [_name(c, i) for i, c in enumerate(constants, start=1)]
    for index, (name, constant) in enumerate(zip(names, constants, strict=True)):
        if not (isinstance(name, str) and name.isprintable() and 0 < len(name) <= MAX_NAME):
            raise ValueError(f"The name of a sensitivity must be a line of 1 to {MAX_NAME} characters, not {name!r}.")
        if not isinstance(constant, fd.Constant) or constant.ufl_shape or constant is problem.time:
            raise ValueError(f"The sensitivity {name} needs a scalar Constant other than the time, not {constant!r}.")
        if name in names[:index] or any(constant is earlier for earlier in constants[:index]):
            raise ValueError(f"The sensitivity {name} is given twice. Leave one out.")
    dependents = [part.coefficient for part in (*problem.diffusivity.values(), *problem.potential.values())]
    jumping = [law.law.label for law in problem.rate_laws if law.law.jumps]
    jumping += [c.label for c in dependents if jumps_with(c.expression, dict.fromkeys(c.changing))]
    if names and jumping:
        raise NoDerivativeError(names[0], f"the {jumping[0]} jumps with a concentration. {_SMOOTH}")
    return [Parameter(problem, constant, name) for name, constant in zip(names, constants, strict=True)]


def _name(constant: Any, number: int) -> str:
    """Firedrake's own names count all Constants, so they differ between runs."""
    name = getattr(constant, "name", None)
    return name if isinstance(name, str) and not name.startswith("constant_") else f"p{number}"
