"""A reaction-diffusion problem: mesh, network, coefficients, initial and boundary values, all checked."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from . import tags
from .boundary import BoundaryCondition, Dirichlet, Flux, Outflow, PointSource, Robin
from .chemistry.net_reaction import NetReaction, powers
from .chemistry.rate_law import RateLaw
from .chemistry.stoichiometry import changes
from .discrete.coefficient import Coefficient, by_region, is_function, is_number, to_ufl
from .discrete.diagnostics import extremes
from .discrete.forms import Stiffness
from .discrete.formula import is_timed
from .discrete.place import Place
from .discrete.places import Places
from .discrete.resolution import Resolution
from .discrete.series import Series
from .discrete.space import Space
from .discrete.storage import Storage
from .network import ReactionNetwork
from .species import check_known, check_species
from .support.arguments import expect_concentration, expect_time
from .support.checks import number
from .support.parallel import Array
from .symbolic.expressions import Symbol, symbols

_UNIFORM = 1e-12  # the share by which the values of an interpolated constant may differ


class Dependent(NamedTuple):
    """A diffusivity or a potential, and the Functions that stand for any species in it, by their rows."""

    coefficient: Coefficient
    concentrations: dict[int, fd.Function] | None


class NodalRateLaw(NamedTuple):
    """A ``law`` that one ``way`` of a net reaction follows (0 forward, 1 backward), with its ``inputs`` on the mesh."""

    reaction: int
    way: int
    law: RateLaw
    inputs: list[Coefficient]


class Problem:
    """The system ``capacity_i dc_i/dt = div(D_i (grad c_i + c_i grad potential_i) - velocity_i c_i) + r_i(c)``.

    ``r`` is what the reactions produce.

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
        `Dirichlet`, `Flux`, `Robin` and `Outflow` conditions, and each `PointSource`. Elsewhere nothing crosses.
    time
        The ``Constant`` that stands for time in your expressions, if any does. Its value now is the
        time of the initial values, and the stepper sets it from then on.
    signed
        The names of the species that may be negative, such as a voltage or a phase field.
    inside, on
        For species that do not fill the mesh: the tag or tags of their regions, or of their surface, inner or outer.
    surface_factor
        How many units of amount on a surface make one in a volume, as 602.214076 molecules make 1 µM µm³. Rates on
        surfaces are in the former, and conserved sums in the latter.
    velocity
        For species that a flow carries: a vector, as UFL or a Function.
    potential
        For species that drift: their energy in units of kT. It may hold the `concentration` of any species.
    symmetry
        ``"axial"`` or ``"spherical"``, with ``x`` as the radius. Totals are then those of the 3D body.
    capacity
        For species whose amount is not just their concentration: a factor such as a porosity, which may vary in space.
        Zero makes the equation algebraic, as Poisson's is. Such a species is signed if it is in a potential and no
        reaction has it as a reactant.
    well_mixed
        For species that have one value, as in a stirred bath: their volume. They need no diffusivity.

    Attributes
    ----------
    algebraic, well_mixed
        For each species: whether its capacity is zero everywhere, and whether it has one value.
    constrained
        Whether some values follow from the others at once, by a capacity of zero or by an instant reaction.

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
        inside: Mapping[str, tags.Tags] | None = None,
        on: Mapping[str, tags.Tags] | None = None,
        surface_factor: float = 1.0,
        velocity: Mapping[str, Any] | None = None,
        potential: Mapping[str, Any] | None = None,
        symmetry: str | None = None,
        capacity: Mapping[str, Any] | None = None,
        well_mixed: Mapping[str, float] | None = None,
    ) -> None:
        self.mesh, self.space = mesh, Space(mesh, symmetry)
        self.network = network if isinstance(network, ReactionNetwork) else ReactionNetwork(network or ())
        self.bcs = tuple(bcs) if isinstance(bcs, Iterable) else (bcs,) if bcs else ()
        self.time = fd.Constant(0.0) if time is None else time
        if not isinstance(self.time, fd.Constant):
            raise ValueError(f"time must be the Constant that your expressions use, not {time!r}.")
        self.start = float(self.time)
        several = isinstance(signed, Iterable) and not isinstance(signed, str)
        signed = list[Any](signed if several else [signed] if signed else [])  # type: ignore[arg-type]
        by_species = {"inside": inside, "on": on, "velocity": velocity, "potential": potential}
        by_species |= {"capacity": capacity, "well_mixed": well_mixed}
        more = {label: given for label, given in by_species.items() if given is not None}
        check_species(self.network, self.bcs, diffusivity, initial, signed, more)
        self.species, diffusivity = tuple(initial), dict.fromkeys(well_mixed or (), 0.0) | dict(diffusivity)
        self.places = Places.resolve(self.space, self.species, inside or {}, on or {}, surface_factor)
        self.storage = [self._storage(name, capacity or {}, well_mixed or {}) for name in initial]
        self.well_mixed = np.array([bool(storage.volume) for storage in self.storage])
        self.algebraic = np.array([not self.space.anywhere(storage.mass > 0) for storage in self.storage])
        self.constrained = any(reaction.instant for reaction in self.network.reactions)
        self.constrained |= any(self.space.anywhere(storage.algebraic) for storage in self.storage)
        signed += self._solved_potentials(potential or {})
        self.signed = np.array([name in signed for name in initial])  # by row
        self._resolution, self._facets = Resolution(), dict[Any, Place]()
        self.initial_values = [self.concentration("initial value", name, initial[name]) for name in initial]
        self.initial = np.array(
            [self.nodal(name, value) for name, value in zip(initial, self.initial_values, strict=True)]
        )
        self.diffusivity = {name: self._dependent("diffusivity", name, diffusivity[name]) for name in self.species}
        self.potential = {name: self._dependent("potential", name, value) for name, value in (potential or {}).items()}
        self.velocity = {
            name: self._coefficient(f"velocity of {name}", value, self.place(name), signed=True, vector=True)
            for name, value in (velocity or {}).items()
        }
        self.sites = [self.site(reaction) for reaction in self.network.net_reactions]
        self.rates = [
            [[self._coefficient(*rate, site) for rate in direction] for direction in (c.forward, c.backward)]
            for c, site in zip(self.network.net_reactions, self.sites, strict=True)
        ]
        self.rate_laws = self._rate_laws(signed)
        for rate in (rate for reaction in self.rates for direction in reaction for rate in direction):
            if not rate.uniform:
                rate.nodal()
        self.boundary_tags = {bc: self._tags(bc) for bc in self.bcs}
        self.boundary_values = {bc: self._boundary_values(bc) for bc in self.bcs}
        self._check_overlap()
        self._check_resolution()

    @property
    def conservation_laws(self) -> list[dict[str, float]]:
        """The network's conservation laws, and one for each species that takes part in no reaction."""
        laws = self.network.conservation_laws + [{s: 1} for s in self.species if s not in self.network.species]
        return [law for law in laws if not all(self.algebraic[self.species.index(name)] for name in law)]

    @property
    def coefficients(self) -> list[Coefficient]:
        """All that the equation and its boundary conditions read from the user, as time goes on."""
        rates = [rate for reaction in self.rates for direction in reaction for rate in direction]
        rates += dict.fromkeys(part for law in self.rate_laws for part in law.inputs)
        conditions = [value for values in self.boundary_values.values() for value in values]
        transport = [part.coefficient for part in (*self.diffusivity.values(), *self.potential.values())]
        factors = [storage.factor for storage in self.storage if storage.factor]
        return [*transport, *self.velocity.values(), *rates, *conditions, *factors]

    def is_driven(self, node: Any) -> bool:
        """Whether a Constant or a Function in the coefficients is set by the steps, and not by the user."""
        return is_timed(node, self.time) or id(node) in self._driven

    @cached_property
    def _driven(self) -> set[int]:
        return {id(part) for coefficient in self.coefficients for part in coefficient.driven}

    @property
    def inseparable(self) -> str | None:
        """What it has that a split step cannot take, if anything."""
        has = {
            "a well-mixed species": self.well_mixed.any(),
            "an instant reaction": any(reaction.instant for reaction in self.network.reactions),
            "a capacity": any(storage.capacity for storage in self.storage),
            "compartments or reactions on surfaces": not all(place.whole for place in (*self.places, *self.sites)),
            "a velocity": self.velocity,
            "a potential": self.potential,
        }
        return next((what for what, present in has.items() if present), None)

    @cached_property
    def _related(self) -> Any:
        """Which species reactions turn into each other, directly or by way of others."""
        related = np.eye(len(self.species), dtype=bool)
        for reaction in self.network.net_reactions:
            rows = [self.species.index(name) for name in changes(reaction.reactants, reaction.products)]
            family = related[rows].any(axis=0)
            related[family] = family
        return related.astype(float)

    def largest_related(self, values: Array) -> Array:
        """Return the largest of the ``values`` among each species' relatives, which share a unit with it.

        The species are the last axis.
        """
        return np.maximum.reduce(self._related * values[..., None, :], axis=-1)

    def place(self, name: str) -> Place:
        """Return where a species lives."""
        return self.places[self.species.index(name)]

    def facets_of(self, bc: BoundaryCondition, facets: Any = None) -> Place:
        """Return the facets on which a condition acts, or those of some of its tags. Only a rim has an inflow."""
        regions, facets = self.place(bc.species).regions, facets or self.boundary_tags[bc]
        if (key := (regions and id(regions[0]), facets, isinstance(bc, Dirichlet))) not in self._facets:
            self._facets[key] = Place(self.space, regions=regions, facets=facets, rim=not isinstance(bc, Dirichlet))
        return self._facets[key]

    def site(self, reaction: NetReaction) -> Place:
        """Return where a net reaction acts."""
        return self.places.meeting(reaction.species, reaction.on, reaction.equation)

    def chemistry(self, chosen: Sequence[int] | None = None) -> tuple[list[NetReaction], list[str], list[NodalRateLaw]]:
        """Return the ``chosen`` net reactions or all, their species, and their laws, which number them anew."""
        position = {index: i for i, index in enumerate(range(len(self.sites)) if chosen is None else chosen)}
        reactions = [self.network.net_reactions[index] for index in position]
        present = {name for reaction in reactions for name in reaction.species}
        laws = [law._replace(reaction=position[law.reaction]) for law in self.rate_laws if law.reaction in position]
        return reactions, [name for name in self.network.species if chosen is None or name in present], laws

    def concentration(self, what: str, name: str, value: Any) -> Coefficient:
        """Read a value for a species."""
        label, row = f"{what} of {name}", self.species.index(name)
        if is_function(value):
            raise ValueError(f"The {label} is a Python callable. Write it in UFL, with SpatialCoordinate.")
        return self._coefficient(
            label, value, self.place(name), signed=self.signed[row], weight=self.storage[row].capacity
        )

    def nodal(self, name: str, coefficient: Coefficient) -> Array:
        """Evaluate such a value at the nodes, and check it. It is zero outside the species' place."""
        values = coefficient.nodal(pointwise=True)
        self._resolution.check(coefficient, pointwise=True)
        return self.one_value(coefficient.label, values) if self.well_mixed[self.species.index(name)] else values

    def one_value(self, label: str, values: Array) -> Array:
        """Return the nodal values of a well-mixed species, which may differ by rounding alone, without that."""
        (low,), (high,) = extremes(self.space, [values])
        if high - low > _UNIFORM * abs(high):
            raise ValueError(
                f"The {label} must be one value, as it is well mixed, but is from {low:.6g} to {high:.6g}."
            )
        return np.full(len(values), high)

    def _storage(self, name: str, capacity: Mapping[str, Any], volumes: Mapping[str, Any]) -> Storage:
        label, place, value = f"capacity of {name}", self.place(name), capacity.get(name, 1)
        if is_function(value):
            raise ValueError(f"The {label} may vary in space, but not in time or with a species. Give no callable.")
        if name in volumes:
            size = number(f"The volume of {name}", given := volumes[name], positive=True)
            return Storage(
                place, volume=self._coefficient(f"volume of {name}", given if isinstance(given, Expr) else size)
            )
        if isinstance(value, Mapping):
            value = by_region(label, value, place, whole=True)
        return Storage(place, None if is_number(value) and value == 1 else self._coefficient(label, value, place))

    def _solved_potentials(self, potential: Mapping[str, Any]) -> list[str]:
        """Return the algebraic species that are in a potential and are no reactant, so that they are no amounts."""
        parts = (
            part for value in potential.values() for part in (value.values() if isinstance(value, Mapping) else [value])
        )
        found = {name for part in parts for name in symbols(part)}
        found -= {name for reaction in self.network.reactions for name in reaction.reactants}
        return [
            name for name, algebraic in zip(self.species, self.algebraic, strict=True) if algebraic and name in found
        ]

    def _coefficient(
        self, label: str, value: Any, place: Place | None = None, *, signed: Any = False, **options: Any
    ) -> Coefficient:
        if is_function(value):
            expect_time(label, value, self.species)
        return Coefficient(label, value, self.space, self.time, signed=bool(signed), place=place, **options)

    def _rate_laws(self, signed: list[str]) -> list[NodalRateLaw]:
        """Bind the laws to the mesh. Mass action is one too if an order is fractional or a reactant is signed."""
        laws, parts = [], {}
        for index, c in enumerate(self.network.net_reactions):
            for way, (side, constants) in enumerate([(c.reactants, c.forward), (c.products, c.backward)]):
                if not constants or not (c.law or any(n % 1 or name in signed for name, n in side.items())):
                    continue
                law = c.law or RateLaw(f"rate of {c.equation!r}", powers(side))
                site = self.sites[index]
                keys = [(type(v), tuple(v) if isinstance(v, Mapping) else v, site) for v in law.inputs]
                for key, value in zip(keys, law.inputs, strict=True):
                    if key not in parts:
                        parts[key] = self._coefficient(law.label, value, site, signed=True, checked=False)
                laws.append(NodalRateLaw(index, way, law, [parts[key] for key in keys]))
        return laws

    def _dependent(self, what: str, name: str, value: Any) -> Dependent:
        label, place, functions, spreads = f"{what} of {name}", self.place(name), {}, what == "diffusivity"

        def field(species: str) -> fd.Function:
            check_known(species, f"the {label}", self.species)
            if (row := self.species.index(species)) not in functions:
                if self.space.anywhere(place.present & ~self.places[row].present):
                    raise ValueError(f"The {label} depends on {species}, which lives only {self.places[row].label}.")
                functions[row] = fd.Function(self.space.V, name=species)
            return functions[row]

        def on_mesh(part: Any) -> Any:
            if is_function(part) and spreads:
                if isinstance(part, Series):
                    raise ValueError(
                        f"The {label} is a table, but of what? Call it with concentration({name!r}), or with the "
                        "Constant that the Problem gets as time."
                    )
                expect_concentration(label, part, name, self.species)
                part = _call(label, part, field(name))
            elif isinstance(part, list | tuple | np.ndarray) and not is_number(part):
                part = to_ufl(label, part)
            found = symbols(part)
            return ufl.replace(part, {Symbol(species): field(species) for species in found}) if found else part

        if isinstance(value, Mapping):
            parts = {tag: on_mesh(part) for tag, part in value.items()}
            value = by_region(label, parts, place, whole=spreads, signed=not spreads)
        value = on_mesh(value)
        options = {"signed": not spreads, "tensor": spreads, "changing": list(functions.values())}
        coefficient = self._coefficient(label, value, place, **options)
        for row, function in functions.items():
            function.dat.data_wo[:] = self.initial[row]
        if not coefficient.uniform:
            _ = Stiffness(coefficient, functions).assemble() if spreads else coefficient.nodal(pointwise=True)
        return Dependent(coefficient, functions or None)

    def _tags(self, bc: BoundaryCondition) -> Any:
        if isinstance(bc, PointSource):
            return bc.on
        if isinstance(bc, Dirichlet) and not isinstance(bc.on, str):  # its tags may overlap
            return tags.resolve(self.mesh, "boundary", bc.on)
        if (place := self.place(bc.species)).surface and not isinstance(bc, Dirichlet):
            raise ValueError(
                f"{bc.species} lives {place.label}, where it can take a Dirichlet value but no {type(bc).__name__}. "
                "For a source or a loss, give a Reaction on its surface."
            )
        return tags.surface(self.mesh, bc.on)

    def _boundary_values(self, bc: BoundaryCondition) -> list[Coefficient]:
        """Return the values of a condition. Those of a Robin condition or an outflow start with the transfer."""
        where, place = f"of {bc.species} on {bc.on!r}", self.place(bc.species)
        signed = self.signed[self.species.index(bc.species)]
        if isinstance(bc, Dirichlet):
            return [self._coefficient(f"boundary value {where}", bc.value, place, signed=signed)]
        if isinstance(bc, Flux):
            return [self._coefficient(f"flux {where}", bc.value, signed=True)]
        if isinstance(bc, Robin):
            transfer = self._coefficient(f"transfer coefficient {where}", bc.transfer)
            return [transfer, self._coefficient(f"ambient value {where}", bc.ambient, signed=signed)]
        if isinstance(bc, PointSource):
            rate = self._coefficient(f"rate of the point source of {bc.species} at {bc.at}", bc.rate, signed=True)
            if not rate.uniform:
                raise ValueError(f"The {rate.label} may depend on time, but not on space.")
            return [rate]
        if bc.species not in self.velocity:
            raise ValueError(f"{bc.species} has an Outflow, but no velocity to carry it out. Give one, or use Robin.")
        outward = ufl.dot(self.velocity[bc.species].expression, ufl.FacetNormal(self.mesh))
        transfer = self._coefficient(f"outflow {where}", ufl.max_value(outward, 0))
        transfer.follows = self.velocity[bc.species]
        return [transfer, self._coefficient("nothing", 0.0)]

    def _check_resolution(self) -> None:
        rates = [rate for reaction in self.rates for direction in reaction for rate in direction]
        for value in (*rates, *(part for law in self.rate_laws for part in law.inputs)):
            self._resolution.check(value)
        for bc, values in self.boundary_values.items():
            for value in (value for value in values if isinstance(bc, Flux | Robin) and not value.uniform):
                self._resolution.check(value, facets=self.facets_of(bc))

    def _collide(self, first: BoundaryCondition, second: BoundaryCondition) -> bool:
        """Fluxes add up, and a Dirichlet value wins where the facets of two different tags overlap."""
        a, b, kinds = self.boundary_tags[first], self.boundary_tags[second], {type(first), type(second)}
        if PointSource in kinds or not (Dirichlet in kinds or kinds == {Outflow}):
            return False
        return tags.shares(self.mesh, a, b) if tags.EVERYWHERE in (a, b) or kinds == {Outflow} else bool({*a} & {*b})

    def _check_overlap(self) -> None:
        for i, second in enumerate(self.bcs):
            for first in self.bcs[:i]:
                if first is second or (first.species == second.species and self._collide(first, second)):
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
