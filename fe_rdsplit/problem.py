"""A reaction-diffusion problem: mesh, network, coefficients, initial and boundary values, all checked."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl

from . import tags
from .boundary import BoundaryCondition, Dirichlet, Flux, Robin
from .chemistry.channel import powers
from .chemistry.law import Law
from .discrete.coefficient import Coefficient, by_region, is_function, is_number, to_ufl
from .discrete.forms import Stiffness
from .discrete.space import Space
from .network import ReactionNetwork
from .support.arguments import expect_concentration, expect_time
from .support.checks import suggestion
from .support.expressions import Symbol, symbols
from .support.parallel import Array


class Diffusivity(NamedTuple):
    """A diffusivity, and for a nonlinear one the Functions that stand for species in it, by their rows."""

    coefficient: Coefficient
    concentrations: dict[int, fd.Function] | None


class NodalLaw(NamedTuple):
    """A ``law`` that one ``way`` of a channel follows (0 forward, 1 backward), with its ``inputs`` on the mesh."""

    channel: int
    way: int
    law: Law
    inputs: list[Coefficient]


class Problem:
    """The system ``dc_i/dt = div(D_i grad c_i) + r_i(c)``, where ``r`` is what the reactions produce.

    Parameters
    ----------
    mesh
        A Firedrake mesh of intervals, triangles, quadrilaterals, tetrahedra or hexahedra.
    network
        The reactions, or None for diffusion alone.
    diffusivity
        For each species: a number (0 is immobile), a UFL scalar or symmetric tensor that may hold the
        `concentration` of any species, a callable of the species' own concentration that returns UFL, or a
        dictionary of these by region.
    initial
        For each species: a number, a UFL expression, a Function, or a dictionary of these by region.
        Its keys are the species.
    bcs
        `Dirichlet`, `Flux` and `Robin` conditions. Elsewhere nothing crosses the boundary.
    time
        The ``Constant`` that stands for time in your expressions, if any does. Its value now is the
        time of the initial values, and the stepper sets it from then on.
    signed
        The names of the species that may be negative, such as a voltage or a phase field.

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
        signed: Iterable[str] | str | None = (),
    ) -> None:
        self.mesh, self.space = mesh, Space(mesh)
        self.network = network if isinstance(network, ReactionNetwork) else ReactionNetwork(network or ())
        self.bcs = tuple(bcs) if isinstance(bcs, Iterable) else (bcs,) if bcs else ()
        self.time = fd.Constant(0.0) if time is None else time
        if not isinstance(self.time, fd.Constant):
            raise ValueError(f"time must be the Constant that your expressions use, not {time!r}.")
        self.start = float(self.time)
        several = isinstance(signed, Iterable) and not isinstance(signed, str)
        signed = list[Any](signed if several else [signed] if signed else [])  # type: ignore[arg-type]
        self._check_species(diffusivity, initial, signed)
        self.species = tuple(initial)
        self.signed = np.array([name in signed for name in initial])  # by row
        self.initial = np.array([self.nodal(f"initial value of {s}", initial[s], signed=s in signed) for s in initial])
        self.diffusivity = {name: self._diffusivity(name, diffusivity[name]) for name in self.species}
        self.rates = [
            [[self._coefficient(*rate) for rate in direction] for direction in (c.forward, c.backward)]
            for c in self.network.channels
        ]
        self.laws = self._laws(signed)
        for rate in (rate for channel in self.rates for direction in channel for rate in direction):
            if not rate.uniform:
                rate.nodal()
        self.boundary_tags = {bc: self._tags(bc) for bc in self.bcs}
        self.boundary_values = {bc: self._boundary_values(bc) for bc in self.bcs}
        self._check_overlap()

    @property
    def conservation_laws(self) -> list[dict[str, float]]:
        """The network's conservation laws, and one for each species that takes part in no reaction."""
        return self.network.conservation_laws + [{s: 1} for s in self.species if s not in self.network.species]

    @property
    def coefficients(self) -> list[Coefficient]:
        """All that the equation and its boundary conditions read from the user, as time goes on."""
        rates = [rate for channel in self.rates for direction in channel for rate in direction]
        rates += dict.fromkeys(part for law in self.laws for part in law.inputs)
        walls = [value for values in self.boundary_values.values() for value in values]
        return [*(diffusivity.coefficient for diffusivity in self.diffusivity.values()), *rates, *walls]

    def nodal(self, label: str, value: Any, *, signed: bool = False) -> Array:
        """Evaluate a concentration at the nodes, and check it."""
        if is_function(value):
            raise ValueError(f"The {label} is a Python callable. Write it in UFL, with SpatialCoordinate.")
        return self._coefficient(label, value, signed=signed).nodal(pointwise=True)

    def _coefficient(self, label: str, value: Any, *, signed: bool = False) -> Coefficient:
        if is_function(value):
            expect_time(label, value, self.species)
        return Coefficient(label, value, self.space, self.time, signed=bool(signed))

    def _laws(self, signed: list[str]) -> list[NodalLaw]:
        """Bind the laws to the mesh. Mass action is one too if an order is fractional or a reactant is signed."""
        laws, parts = [], {}
        for index, c in enumerate(self.network.channels):
            for way, (side, constants) in enumerate([(c.reactants, c.forward), (c.products, c.backward)]):
                if not constants or not (c.law or any(n % 1 or name in signed for name, n in side.items())):
                    continue
                law = c.law or Law(f"rate of {c.equation!r}", powers(side))
                keys = [tuple(value) if isinstance(value, Mapping) else value for value in law.inputs]
                for key, value in zip(keys, law.inputs, strict=True):
                    if (type(key), key) not in parts:
                        parts[type(key), key] = Coefficient(
                            law.label, value, self.space, self.time, signed=True, checked=False
                        )
                laws.append(NodalLaw(index, way, law, [parts[type(key), key] for key in keys]))
        return laws

    def _check_species(self, diffusivity: Mapping[str, Any], initial: Mapping[str, Any], signed: list[Any]) -> None:
        for label, given in (("initial", initial), ("diffusivity", diffusivity)):
            if not isinstance(given, Mapping) or not given or not all(isinstance(s, str) for s in given):
                raise ValueError(f"{label} must be a dictionary with an entry for each species' name.")
        for bc in self.bcs:
            if not isinstance(bc, BoundaryCondition):
                raise ValueError(f"bcs takes fe_rdsplit's Dirichlet, Flux and Robin, not {bc!r}.")
        mentions = [(s, "diffusivity") for s in diffusivity] + [(b.species, "bcs") for b in self.bcs]
        mentions += [(s, repr(r.equation)) for r in self.network.reactions for s in r.species]
        if not all(isinstance(name, str) for name in signed):
            raise ValueError(f"signed must be a list of species' names, such as ['V'], not {signed!r}.")
        for name, where in mentions + [(s, "signed") for s in signed]:
            _check_known(name, where, initial)
        for name in initial:
            if name not in diffusivity:
                raise ValueError(f"The species {name!r} has no diffusivity. Give 0 if it is immobile.")

    def _diffusivity(self, name: str, value: Any) -> Diffusivity:
        label, functions = f"diffusivity of {name}", {}

        def field(species: str) -> fd.Function:
            _check_known(species, f"the {label}", self.species)
            if (row := self.species.index(species)) not in functions:
                functions[row] = fd.Function(self.space.V, name=species)
            return functions[row]

        def on_mesh(part: Any) -> Any:
            if is_function(part):
                expect_concentration(label, part, name, self.species)
                part = _call(label, part, field(name))
            elif isinstance(part, list | tuple | np.ndarray) and not is_number(part):
                part = to_ufl(label, part)
            found = symbols(part)
            return ufl.replace(part, {Symbol(species): field(species) for species in found}) if found else part

        if isinstance(value, Mapping):
            value = by_region(label, {tag: on_mesh(part) for tag, part in value.items()}, self.space, whole=True)
        coefficient = Coefficient(label, on_mesh(value), self.space, self.time, tensor=True)
        if not coefficient.uniform:
            Stiffness(coefficient, functions).assemble(self.initial.__getitem__)
        return Diffusivity(coefficient, functions or None)

    def _tags(self, bc: BoundaryCondition) -> Any:
        whole = isinstance(bc.on, str) and bc.on == tags.EVERYWHERE
        return tags.EVERYWHERE if whole else tags.resolve(self.mesh, "boundary", bc.on)

    def _boundary_values(self, bc: BoundaryCondition) -> list[Coefficient]:
        where = f"of {bc.species} on {bc.on!r}"
        signed = isinstance(bc, Flux) or self.signed[self.species.index(bc.species)]
        if isinstance(bc, Robin):
            transfer = self._coefficient(f"transfer coefficient {where}", bc.transfer)
            return [transfer, self._coefficient(f"ambient value {where}", bc.ambient, signed=signed)]
        return [
            self._coefficient(
                f"{'flux' if isinstance(bc, Flux) else 'boundary value'} {where}", bc.value, signed=signed
            )
        ]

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


def _check_known(name: str, where: str, species: Collection[str]) -> None:
    if name not in species:
        raise ValueError(
            f"The species {name!r} in {where} is unknown, as it has no initial value."
            f"{suggestion(name, species)} The species are: {', '.join(species)}."
        )


def _call(label: str, function: Any, concentration: fd.Function) -> Any:
    try:
        return to_ufl(label, function(concentration))
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"The {label} must take the concentration and return UFL, so use Firedrake's exp, sqrt and "
            f"conditional, not those of Python or NumPy. Calling it gave: {error}"
        ) from error
