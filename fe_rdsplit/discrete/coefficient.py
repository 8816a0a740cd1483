"""The user's rates, diffusivities, initial and boundary values, as UFL that knows when it has changed."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.classes import Conditional, Expr, GeometricQuantity, SpatialCoordinate, Zero
from ufl.domain import extract_domains

from .. import tags
from ..support import internals
from ..support.parallel import Array, global_max
from ..symbolic.derivatives import Directions, defined, derivative
from ..symbolic.expressions import Floor, is_literal, symbols
from .formula import Formula, Stamp
from .numbers import for_ufl
from .place import Place
from .space import Space

_CURES = {  # for a symbol, by the start of the label
    "rate constant": "Give the whole law as rate=..., without kf and kr.",
    "initial value": "Use the expression that gives that species' initial value.",
    "concentration": "Use stepper.concentrations[name], which has the present values.",
    "constant K": "Give the whole law as rate=..., with instant=True.",
    "capacity": "For an amount that is not in proportion to the concentration, add a species in equilibrium with it.",
    "velocity": "For a drift that follows a species, give a potential.",
    "flux": "Use Robin, or state what crosses the wall as a Reaction on it, with on=...",
}
_KINKED = fd.Function, classes.Abs, classes.MinValue, classes.MaxValue, Conditional
_AS_FIELD = (
    "For values on a grid, give read_field(array, mesh, extent=[x_min, x_max, ...]), or in a model file "
    '{ file = "values.npy", extent = [...] }. For values at the nodes, give a Function with them in its dat.data. '
    "For values in time, see read_series."
)


class Coefficient:
    """A value that may vary in space and time.

    Parameters
    ----------
    label
        What to call it in a message, such as ``"initial value of U"``.
    value
        A number, a UFL expression, a dictionary of these by region, or a callable of time.
    time
        The Constant that stands for time in expressions.
    signed
        Whether negative values are allowed.
    tensor
        Whether a square matrix is allowed.
    vector
        Whether it must be a vector.
    place
        Where it is needed, which is the whole mesh by default.
    checked
        Whether to refuse values that are out of range. A part of a rate law is not, as it may be in a branch that
        is not taken.
    changing
        The Functions in it that stand for concentrations.
    weight
        The capacity of a concentration. Where both jump, the mean around a node keeps the integral of their product.

    Attributes
    ----------
    uniform
        Whether it is one number for the whole mesh.
    of_time
        The Python callable that gives its number at each time, if there is one.
    follows
        Another coefficient whose expression this one is made of, if there is one.
    fixed
        Whether it is a plain number, which never changes.
    rough
        Whether it may jump between cells, so that it has no value at a node.
    """

    def __init__(
        self,
        label: str,
        value: Any,
        space: Space,
        time: Any,
        *,
        signed: bool = False,
        tensor: bool = False,
        vector: bool = False,
        place: Place | None = None,
        checked: bool = True,
        changing: Sequence[fd.Function] = (),
        weight: "Coefficient | None" = None,
    ) -> None:
        self.label, self.space, self.signed, self.time = label, space, signed, time
        self._checked, self.place, self.changing = checked, place or Place(space), tuple(changing)
        self.follows: Coefficient | None = None
        self.of_time: Callable[[float], Any] | None = None
        if is_function(value):
            value = self._follow(value)
        self._number = float(value) if is_number(value) else None
        if isinstance(value, Mapping):
            value = by_region(label, value, self.place, signed=signed)
        self.expression = fd.Constant(float(value)) if is_number(value) else to_ufl(label, value)
        if found := symbols(self.expression):
            raise ValueError(
                f"The {label} holds concentration({found[0]!r}), which only rate laws, D and potentials may. "
                + next((cure for kind, cure in _CURES.items() if label.startswith(kind)), _CURES["flux"])
            )

        shape, dimension = self.expression.ufl_shape, space.mesh.geometric_dimension
        if vector and not shape and dimension == 1:
            self.expression, shape = ufl.as_vector([self.expression]), (1,)
        if vector and shape != (dimension,):
            raise ValueError(f"The {label} must be a vector with {dimension} components, but has the shape {shape}.")
        if shape and not vector and not (tensor and shape == (dimension, dimension)):
            allowed = f"a scalar or a {dimension} x {dimension} tensor" if tensor else "a scalar"
            cure = f" {_AS_FIELD}" * isinstance(value, list | tuple | np.ndarray)
            raise ValueError(f"The {label} must be {allowed}, but has the shape {shape}.{cure}")
        if isinstance(self.expression, Zero) and (vector or tensor):  # UFL would drop the integrals over a plain zero
            self.expression = fd.Constant(np.zeros(shape))
        domains = extract_domains(self.expression)
        if any(domain is not space.mesh for domain in domains):
            raise ValueError(f"The {label} belongs to another mesh. Interpolate it onto this one first.")

        self._stamp, self._clock = Stamp(space, self.expression), time.values()  # a view, which stays up to date
        self.timed = bool(self.of_time) or any(c is time for c in extract_type(self.expression, fd.Constant))
        self.uniform = not domains and not shape
        self.rough, self._broken = is_rough(self.expression), is_broken(self.expression)
        self.always_zero, self.fixed = self._number == 0, self._number is not None
        self._weight = weight if weight and self._broken and not weight.uniform else None
        self._shifted: tuple[Coefficient, Coefficient] | None = None  # whose weight changes, and its derivative
        if self.uniform:
            self.number()

    def _follow(self, function: Callable[[Any], Any]) -> Any:
        """Return UFL for a callable of time, which may give numbers or UFL."""
        now = float(self.time)
        with suppress(TypeError, ValueError, AttributeError):  # it may take UFL only
            if is_number(first := function(now)):
                self.of_time = function
                self._given = fd.Constant(first)
                return self._given
        try:
            self.time.assign(1.2345 * now + 0.6789)  # any other time will do, but a round one may be a period later
            elsewhen = function(self.time)
            self.time.assign(now)
            if repr(elsewhen) == repr(function(self.time)):
                return elsewhen
            cause = "mixes UFL with a Python function of t, such as math.sin(t)"
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            cause = f"must be a callable of the time t, but calling it gave: {str(error).rstrip('.')}"
        finally:
            self.time.assign(now)
        raise ValueError(f"The {self.label} {cause}. Return a number, or use Firedrake's sin and conditional only.")

    @property
    def identity(self) -> Any:
        """What is equal for two coefficients only if they always are."""
        return self._number if self.fixed else self.expression

    def at(self, t: float) -> tuple:
        """Move to time ``t``. Return a stamp that differs whenever the value may have changed."""
        if self._number is not None:
            return ()
        if self.follows:
            return self.follows.at(t)
        if self.of_time:
            if not is_number(value := self.of_time(t)):
                raise ValueError(f"The {self.label} must be a number at every time, but is {value!r} at t = {t:.6g}.")
            internals.assign(self._given, value)
        elif self.timed and self._clock[0] != t:
            internals.assign(self.time, t)
        return self._stamp()

    @property
    def driven(self) -> tuple:
        """The parts of the expression that the steps set, beside the time."""
        return (self._given,) if self.of_time else self.changing

    @cached_property
    def formula(self) -> Formula:
        """A scalar's values at the nodes, unchecked."""
        return Formula(self.expression, self.space, self.time, self.changing)

    @cached_property
    def _average(self) -> Callable[[], Array]:
        return self.place.averager(self.expression)

    @cached_property
    def _across_seams(self) -> Callable[[], Array]:
        return self.space.vertex_mean(self.expression)

    @cached_property
    def _seam_gaps(self) -> Callable[[], Array]:
        mean, expression = fd.Function(self.space.V), self.expression
        sloped = ufl.conditional(ufl.inner(ufl.grad(expression), ufl.grad(expression)) > 0, 1, 0)
        deviation = self.space.vertex_mean(2 * abs(expression - mean) * sloped)

        def measure() -> Array:
            mean.dat.data_wo[:] = self._across_seams()
            return np.where(self.place.present, deviation(), 0)

        return measure

    def jumps_at_seams(self) -> Array | None:
        """Return by how much a slope fails to meet itself at each node of a periodic mesh's seams, if it can."""
        return self._seam_gaps() if self.space.periodic and not (self.uniform or self._broken) else None

    def derivative(self, directions: Directions, name: str) -> "Coefficient":
        """Return the derivative by the parameter ``name``, which is brought to the nodes just as the value is."""
        slope = defined(derivative(self.expression, directions))
        rank, label = len(slope.ufl_shape) * (not isinstance(slope, Zero)), f"derivative by {name} of the {self.label}"
        changing = [*self.changing, *(directions[function] for function in self.changing if function in directions)]
        options: Any = {"vector": rank == 1, "tensor": rank == 2, "checked": self._checked, "changing": changing}
        value = 0.0 if isinstance(slope, Zero) else float(slope) if is_literal(slope) else slope
        result = Coefficient(label, value, self.space, self.time, signed=True, place=self.place, **options)
        result.rough, result._broken, result._weight = self.rough, self._broken, self._weight
        if self._weight and not (change := self._weight.derivative(directions, name)).always_zero:
            result._shifted, result.always_zero = (self, change), False
        return result

    def number(self) -> float:
        """Return the present value of a uniform coefficient, checked."""
        value = float(self.formula(self._clock[0])) if self._number is None else self._number
        if self._checked and (not math.isfinite(value) or (value < 0 and not self.signed)):
            when = f" at t = {float(self.time):.6g}" if self.timed and not self.of_time else ""
            raise ValueError(
                f"The {self.label} must be finite{'' if self.signed else ' and non-negative'}, "
                f"but is {value:.6g}{when}."
            )
        return value

    def nodal(self, *, pointwise: bool = False, where: Any = True) -> Array:
        """Return the present values at the nodes, checked ``where`` they are needed.

        A rough coefficient is averaged around each node, which keeps its integral. With ``pointwise``,
        a condition on the coordinates is evaluated at the nodes instead.
        """
        if self.uniform and not self._shifted:
            return np.where(self.place.present, self.number(), 0.0)
        if self._weight:
            values = self._weighted_average(self._weight)
        elif self._broken if pointwise else self.rough:
            values = self._average()
        elif self.space.periodic:
            values = self._across_seams()
        else:
            values = self.formula(self._clock[0])
        values = np.where(where & self.place.present, values, 0.0)
        if self._checked:
            self.space.require(self.label, values, signed=self.signed)
        return values

    def _weighted_average(self, weight: "Coefficient") -> Array:
        integrate = self.place.integrate
        amounts, mass = integrate(weight.expression * self.expression), integrate(weight.expression)
        if self._shifted:  # the quotient rule
            value, change = self._shifted
            amounts += integrate(change.expression * value.expression) - value.nodal() * integrate(change.expression)
        return np.divide(amounts, mass, out=self._average(), where=mass > 0)


def is_number(value: Any) -> bool:
    """Whether ``value`` is a real number of Python or NumPy."""
    if isinstance(value, np.ndarray):
        return value.shape == () and value.dtype.kind in "fiu"
    return isinstance(value, Real) and not isinstance(value, bool)


def is_function(value: Any) -> bool:
    """Whether ``value`` is a Python callable. UFL expressions can be called too, and are none."""
    return callable(value) and not isinstance(value, Expr)


def is_rough(expression: Expr) -> bool:
    """Whether an expression may jump from one place to the next."""
    conditions = (c.ufl_operands[0] for c in extract_type(expression, (Conditional, Floor)))
    return is_broken(expression) or any(extract_domains(condition) for condition in conditions)


def is_broken(expression: Expr) -> bool:
    """Whether an expression holds data that belong to cells, as the slope of a Function does."""
    geometry = extract_type(expression, GeometricQuantity)
    return (
        any(not isinstance(quantity, SpatialCoordinate) for quantity in geometry)
        or any(f.ufl_element() not in ufl.H1 for f in extract_coefficients(expression))
        or any(extract_type(slope, _KINKED) for slope in extract_type(expression, classes.Derivative))
    )


def to_ufl(label: str, value: Any) -> Expr:
    """Convert a number, an expression or a matrix of these."""
    if isinstance(value := for_ufl(value), Expr):
        return value
    if is_number(value) and math.isfinite(value):
        return ufl.as_ufl(float(value))
    if isinstance(value, list | tuple | np.ndarray) and not is_number(value):
        if _is_grid(value):
            raise ValueError(f"The {label} is a bare array, which does not say where its values lie. {_AS_FIELD}")
        rows = [to_ufl(label, row) for row in value]
        if len({row.ufl_shape for row in rows}) == 1:
            return ufl.as_tensor(rows)
    raise ValueError(f"The {label} must be a finite number, a UFL expression or a Function, not {value!r}.")


def _is_grid(value: Any) -> bool:
    """Whether a list or an array is too long to be a vector or a tensor."""
    return len(value) > 3 or (isinstance(value, np.ndarray) and value.size > 3 * 3)


def by_region(
    label: str, values: Mapping[Any, Any], place: Place, *, whole: bool = False, signed: bool = False
) -> Expr:
    """Join values by region tag into one expression. It is zero elsewhere, unless they must cover the whole place."""
    space, mesh = place.space, place.space.mesh
    if place.surface:
        raise ValueError(f"The {label} is given by region, but is needed {place.label}. Give an expression instead.")
    parts = {tag: to_ufl(f"{label} in the region {tag!r}", value) for tag, value in values.items()}
    shape = max((part.ufl_shape for part in parts.values()), key=len, default=())
    unit = ufl.Identity(mesh.geometric_dimension) if len(shape) == 2 else ufl.as_ufl(1)
    result = zero = ufl.zero(shape)
    count = np.zeros(len(internals.cell_nodes(fd.FunctionSpace(mesh, "DG", 0))))
    for tag, part in parts.items():
        if is_number(values[tag]) and values[tag] < 0 and not signed:
            raise ValueError(f"The {label} must be non-negative, but is {values[tag]} in the region {tag!r}.")
        if (part := part if part.ufl_shape else part * unit).ufl_shape != shape and not isinstance(part, Zero):
            raise ValueError(f"The {label} must have one shape, but has {part.ufl_shape} in the region {tag!r}.")
        inside = space.indicator(tags.resolve(mesh, "region", tag))
        count += inside.dat.data_ro
        result += ufl.conditional(inside > 0.5, zero if isinstance(part, Zero) else part, zero)
    for region in place.regions:
        count[region.dat.data_ro == 0] = 1
    overlap, gap = global_max(space.comm, [(count > 1).any(), (count < 1).any()])
    if overlap or (whole and gap):
        raise ValueError(
            f"The regions {list(values)} of the {label} {'overlap' if overlap else 'leave cells out'}. "
            f"Give each cell one value. The mesh's regions are: {tags.describe(mesh, 'region')}."
        )
    return result
