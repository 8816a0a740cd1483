"""A reaction-diffusion problem: mesh, network, coefficients, initial and boundary values, all checked."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from . import tags
from .boundary import BoundaryCondition, Dirichlet, Flux, Robin
from .discrete.coefficient import Coefficient, by_region, is_function, to_ufl
from .discrete.forms import Stiffness
from .discrete.space import Space
from .network import ReactionNetwork
from .support.checks import suggestion
from .support.parallel import Array


class Diffusivity(NamedTuple):
    """A diffusivity, and for a nonlinear one the Function that stands for the concentration in it."""

    coefficient: Coefficient
    concentration: fd.Function | None


class Problem:
    """The system ``dc_i/dt = div(D_i grad c_i) + r_i(c)``, with mass-action rates ``r``.

    Parameters
    ----------
    mesh
        A Firedrake mesh of intervals, triangles, quadrilaterals, tetrahedra or hexahedra.
    network
        The reactions, or None for diffusion alone.
    diffusivity
        For each species: a number (0 is immobile), a UFL scalar or symmetric tensor, a callable of the
        species' own concentration that returns UFL, or a dictionary of these by region.
    initial
        For each species: a number, a UFL expression, a Function, or a dictionary of these by region.
        Its keys are the species.
    bcs
        `Dirichlet`, `Flux` and `Robin` conditions. Elsewhere nothing crosses the boundary.
    time
        The ``Constant`` that stands for time in your expressions, if any does. Its value now is the
        time of the initial values, and the stepper sets it from then on.

    Raises
    ------
    ValueError
        For an unknown or missing species or tag, and for a negative or non-finite value.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        network: ReactionNetwork | None,
        diffusivity: Mapping[str, Any],
        initial: Mapping[str, Any],
        *,
        bcs: Iterable[BoundaryCondition] | BoundaryCondition | None = (),
        time: fd.Constant | None = None,
    ) -> None:
        self.mesh, self.space = mesh, Space(mesh)
        self.network = network if isinstance(network, ReactionNetwork) else ReactionNetwork(network or ())
        self.bcs = tuple(bcs) if isinstance(bcs, Iterable) else (bcs,) if bcs else ()
        self.time = fd.Constant(0.0) if time is None else time
        if not isinstance(self.time, fd.Constant):
            raise ValueError(f"time must be the Constant that your expressions use, not {time!r}.")
        self.start = float(self.time)
        self._check_species(diffusivity, initial)
        self.species = tuple(initial)
        self.signed = np.zeros(len(self.species), dtype=bool)  # which species may be negative
        self.initial = np.array([self.nodal(f"initial value of {name}", initial[name]) for name in initial])
        self.diffusivity = {
            name: self._diffusivity(name, diffusivity[name], values)
            for name, values in zip(self.species, self.initial, strict=True)
        }
        self.rates = [
            [[self._coefficient(*rate) for rate in direction] for direction in (c.forward, c.backward)]
            for c in self.network.channels
        ]
        for rate in (rate for channel in self.rates for direction in channel for rate in direction):
            if not rate.uniform:
                rate.nodal()
        self.boundary_tags = {bc: self._tags(bc) for bc in self.bcs}
        self.boundary_values = {bc: self._boundary_values(bc) for bc in self.bcs}
        self._check_overlap()

    @property
    def conservation_laws(self) -> list[dict[str, int]]:
        """The network's conservation laws, and one for each species that takes part in no reaction."""
        return self.network.conservation_laws + [{s: 1} for s in self.species if s not in self.network.species]

    @property
    def coefficients(self) -> list[Coefficient]:
        """All that the equation and its boundary conditions read from the user, as time goes on."""
        rates = [rate for channel in self.rates for direction in channel for rate in direction]
        walls = [value for values in self.boundary_values.values() for value in values]
        return [*(diffusivity.coefficient for diffusivity in self.diffusivity.values()), *rates, *walls]

    def nodal(self, label: str, value: Any) -> Array:
        """Evaluate a concentration at the nodes, and check it."""
        if is_function(value):
            raise ValueError(f"The {label} is a Python callable. Write it in UFL, with SpatialCoordinate.")
        return self._coefficient(label, value).nodal(pointwise=True)

    def _coefficient(self, label: str, value: Any, *, signed: bool = False) -> Coefficient:
        return Coefficient(label, value, self.space, self.time, signed=signed)

    def _check_species(self, diffusivity: Mapping[str, Any], initial: Mapping[str, Any]) -> None:
        for label, given in (("initial", initial), ("diffusivity", diffusivity)):
            if not isinstance(given, Mapping) or not given or not all(isinstance(s, str) for s in given):
                raise ValueError(f"{label} must be a dictionary with an entry for each species' name.")
        for bc in self.bcs:
            if not isinstance(bc, BoundaryCondition):
                raise ValueError(f"bcs takes fe_rdsplit's Dirichlet, Flux and Robin, not {bc!r}.")
        mentions = [(s, "diffusivity") for s in diffusivity] + [(b.species, "bcs") for b in self.bcs]
        mentions += [(s, repr(r.equation)) for r in self.network.reactions for s in r.reactants | r.products]
        for name, where in mentions:
            if name not in initial:
                raise ValueError(
                    f"The species {name!r} in {where} is unknown, as it has no initial value."
                    f"{suggestion(name, initial)} The species are: {', '.join(initial)}."
                )
        for name in initial:
            if name not in diffusivity:
                raise ValueError(f"The species {name!r} has no diffusivity. Give 0 if it is immobile.")

    def _diffusivity(self, name: str, value: Any, initial: Array) -> Diffusivity:
        label = f"diffusivity of {name}"
        parts = value if isinstance(value, Mapping) else {None: value}
        concentration = None
        if any(map(is_function, parts.values())):
            concentration = fd.Function(self.space.V, name=name)
            concentration.dat.data_wo[:] = initial
            parts = {tag: _call(label, f, concentration) if is_function(f) else f for tag, f in parts.items()}
        value = by_region(label, parts, self.space, whole=True) if None not in parts else parts[None]
        coefficient = Coefficient(label, value, self.space, self.time, tensor=True)
        if not coefficient.uniform:
            Stiffness(coefficient, concentration).assemble()
        return Diffusivity(coefficient, concentration)

    def _tags(self, bc: BoundaryCondition) -> Any:
        whole = isinstance(bc.on, str) and bc.on == tags.EVERYWHERE
        return tags.EVERYWHERE if whole else tags.resolve(self.mesh, "boundary", bc.on)

    def _boundary_values(self, bc: BoundaryCondition) -> list[Coefficient]:
        where = f"of {bc.species} on {bc.on!r}"
        if isinstance(bc, Robin):
            named = {"transfer coefficient": bc.transfer, "ambient value": bc.ambient}
        else:
            named = {"flux" if isinstance(bc, Flux) else "boundary value": bc.value}
        return [self._coefficient(f"{n} {where}", v, signed=isinstance(bc, Flux)) for n, v in named.items()]

    def _check_overlap(self) -> None:
        for i, second in enumerate(self.bcs):
            for first in self.bcs[:i]:
                a, b = self.boundary_tags[first], self.boundary_tags[second]
                held = isinstance(first, Dirichlet) or isinstance(second, Dirichlet)
                overlap = tags.EVERYWHERE in (a, b) or set(a) & set(b)
                if first is second or (first.species == second.species and held and overlap):
                    raise ValueError(
                        f"{first.species} has two conditions on the same boundary, {first.on!r} and "
                        f"{second.on!r}. Remove one, or give them different tags."
                    )


def _call(label: str, function: Any, concentration: fd.Function) -> Any:
    try:
        return to_ufl(label, function(concentration))
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"The {label} must take the concentration and return UFL, so use Firedrake's exp, sqrt and "
            f"conditional, not those of Python or NumPy. Calling it gave: {error}"
        ) from error
