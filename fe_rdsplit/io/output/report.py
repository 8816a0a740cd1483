"""Describe a model without running it: its chemistry, its mesh, and the guarantees that apply."""

from collections.abc import Collection, Iterator, Mapping

import firedrake as fd
import numpy as np
import ufl

from ... import tags
from ...boundary import BoundaryCondition, Dirichlet, PointSource
from ...chemistry.equation import format_sum
from ...discrete.diagnostics import extremes
from ...discrete.flow import RESOLVED, Flow, drift_peclet, is_unresolved
from ...discrete.forms import laplacian
from ...discrete.place import Place
from ...discrete.state import Statistics
from ...linalg.exponential.operator import Operator
from ...network import NoFreeEnergyError, Reaction
from ...problem import Problem
from ...stepper import StrangStepper
from ...support.parallel import global_sum

_COUPLINGS = {
    "auto": "auto, which takes split steps where they are accurate and coupled ones elsewhere",
    "split": "split, reaction and diffusion in turns",
    "coupled": "coupled, all terms together",
}


def report(
    stepper: StrangStepper,
    derived: Collection[str] = (),
    units: Mapping[str, str] | None = None,
    notes: Collection[str] = (),
) -> str:
    """Return the text of ``fe-rdsplit check``. It is collective."""
    problem = stepper.problem
    operator = Operator(problem.space, laplacian(problem.places.whole), Statistics(), changing=True)
    try:
        stepper.free_energy()
        imbalance = None
    except NoFreeEnergyError as error:
        imbalance = error.reason
    peclet = {name: Flow(v, problem.diffusivity[name].coefficient).peclet() for name, v in problem.velocity.items()}
    drift = {name: drift_peclet(potential.coefficient)() for name, potential in problem.potential.items()}
    needed = f", as the model has {stepper.inseparable}" if stepper.inseparable else ""
    sections = {
        "Species": _species(stepper),
        "Places": list(_places(problem)),
        "Compartments of the SBML file": list(notes),
        "Flow and drift": list(_transport(problem, peclet, drift)),
        "Reactions": [_reaction(problem, reaction) for reaction in problem.network.reactions] or ["none"],
        "Derived values": [", ".join(derived)] if derived else None,
        "Sensitivities": [", ".join(stepper.sensitivities)] if stepper.sensitivities else None,
        "Units of the SBML file, which the mesh and the diffusivities must share": [
            f"{kind}: {unit}" for kind, unit in units.items()
        ]
        if units
        else None,
        "Conservation laws": [format_sum(law) for law in problem.conservation_laws] or ["none"],
        "Detailed balance": [f"no, so there is no free energy: {imbalance}" if imbalance else "yes"],
        "Mesh": _mesh(problem, operator),
        "Steps": [f"scheme: {stepper.scheme}", f"coupling: {_COUPLINGS[stepper.coupling]}{needed}"],
        "Guarantees": _guarantees(
            stepper, imbalance, {s: max(peclet.get(s, 0), drift.get(s, 0)) for s in peclet | drift}
        ),
    }
    return "\n".join(
        f"{title}\n" + "".join(f"  {line}\n" for line in lines) for title, lines in sections.items() if lines
    )


def _reaction(problem: Problem, reaction: Reaction) -> str:
    text, site = reaction.equation, problem.places.meeting(reaction.species, reaction.on, reaction.equation)
    if site.surface or not all(place.whole for place in problem.places):
        text += f", {site.label}"
    elif all(problem.well_mixed[problem.species.index(name)] for name in reaction.species):
        text += ", with its rate per volume of the mesh"
    if reaction.law:
        text += f", by a rate law of {', '.join(sorted(reaction.law.species)) or 'no species'}"
    text += ", instant, so always at equilibrium" * reaction.instant
    return text if reaction.name == reaction.equation else f"{reaction.name}: {text}"


def _size(place: Place) -> str:
    space = place.space
    dimension = (3 if space.symmetry else space.mesh.topological_dimension) - place.surface
    if space.symmetry == "axial" and space.mesh.topological_dimension == 1:
        return f"{('area', 'volume')[dimension - 2]} {place.size:.6g} per unit length"
    if not dimension:
        return f"{place.size:g} point{'s' * (round(place.size) != 1)}"
    return f"{('length', 'area', 'volume')[dimension - 1]} {place.size:.6g}"


def _places(problem: Problem) -> Iterator[str]:
    places = {place.label: place for place in (*problem.sites, *problem.places)}
    if all(place.whole for place in places.values()):
        return
    for label in dict.fromkeys(place.label for place in (*problem.places, *problem.sites)):
        names = ", ".join(name for name in problem.species if problem.place(name).label == label)
        yield f"{label}: {_size(places[label])}, with {names or 'reactions only'}"
    if any(place.surface for place in places.values()):
        yield f"surface factor: {problem.places.surface_factor:.9g} on a surface make 1 in a volume"


def _transport(problem: Problem, flow: Mapping[str, float], drift: Mapping[str, float]) -> Iterator[str]:
    def resolution(peclet: float) -> str:
        smeared = f", above {RESOLVED:g}, so numerical diffusion smears it" * is_unresolved(peclet)
        return f"largest cell Péclet number {peclet:.3g}{smeared}"

    for name, velocity in problem.velocity.items():
        yield f"{name}: a velocity{' that changes in time' * velocity.timed}, {resolution(flow[name])}"
    for name, (potential, concentrations) in problem.potential.items():
        if concentrations:
            kind = f"that depends on {', '.join(f.name() for f in concentrations.values())}"
        else:
            values = potential.nodal(pointwise=True)[None, potential.place.present]
            (low,), (high,) = extremes(problem.space, values)
            kind = f"between {low:.6g} and {high:.6g}{', at the start' * potential.timed}"
        yield f"{name}: a potential {kind}, {resolution(drift[name])}"


def _condition(problem: Problem, bc: BoundaryCondition) -> str:
    if not isinstance(bc, PointSource):
        return f"{type(bc).__name__} on {bc.on!r}"
    (rate,) = problem.boundary_values[bc]
    amount = "a rate that changes in time" if rate.timed else f"the rate {rate.number():g}"
    return f"PointSource at ({', '.join(f'{x:g}' for x in bc.at)}) with {amount}"


def _species(stepper: StrangStepper) -> Iterator[str]:
    for name, (low, high) in stepper.extremes().items():
        D, concentrations = stepper.problem.diffusivity[name]
        kind = f"D = {D.number():g}" if D.uniform else "D varies in space" if concentrations is None else "nonlinear D"
        if others := [f.name() for f in (concentrations or {}).values() if f.name() != name]:
            kind += f" that depends on {', '.join(others)}"
        kind += f"{' at the start' * D.uniform}, changing in time" * D.timed
        if volume := (storage := stepper.problem.storage[row := stepper.problem.species.index(name)]).volume:
            kind = f"well mixed in a volume of {volume:g}"
        elif stepper.problem.algebraic[row]:
            kind += ", capacity 0, so it is solved for at each time"
        elif capacity := storage.capacity:
            kind += f", capacity {capacity.number():g}" if capacity.uniform else ", a capacity that varies in space"
        kind += ", signed" * bool(stepper.problem.signed[row])
        conditions = [f", {_condition(stepper.problem, bc)}" for bc in stepper.problem.bcs if bc.species == name]
        yield f"{name}: {kind}, starts between {low:.6g} and {high:.6g}{''.join(conditions)}"


def _mesh(problem: Problem, operator: Operator) -> Iterator[str]:
    mesh, space, dimension = problem.mesh, problem.space, problem.mesh.topological_dimension
    cells = fd.FunctionSpace(mesh, "DG", 0)
    sizes = space.assemble(fd.TestFunction(cells) * fd.dx) ** (1 / dimension)
    diameters = fd.Function(cells).interpolate(ufl.CellDiameter(mesh)).dat.data_ro
    # Size over diameter, as a share of its value on a regular cell.
    regular = {"triangle": 3**0.5 / 4, "quadrilateral": 1 / 2, "tetrahedron": 2**0.5 / 12, "hexahedron": 3**-1.5}
    quality = (sizes / diameters) ** dimension / regular.get(mesh.ufl_cell().cellname, 1)
    (smallest, worst), (largest, _) = extremes(space, np.array([diameters, quality]))
    weights = operator.graph.weights
    negative, edges = global_sum(space.comm, [operator.negative_weights, int(np.count_nonzero(weights))])

    components = operator.components.count
    yield f"{space.V.dim():,} nodes and {cells.dim():,} {mesh.ufl_cell().cellname} cells in {mesh.geometric_dimension}D"
    if space.symmetry:
        yield f"{space.symmetry} symmetry with x as the radius, so sizes and totals are those of the 3D body"
    yield f"{_size(problem.places.whole)}, in {components} connected piece{'s' * (components != 1)}"
    yield f"cell diameters from {smallest:.3g} to {largest:.3g}"
    yield f"worst cell quality {worst:.3g} (1 is regular, 0 is flat)"
    repaired = ", so diffusion repairs its result where needed" if negative else ""
    yield f"{negative / edges:.1%} of the edges have a negative weight{repaired}"
    yield f"boundary tags: {tags.describe(mesh, 'boundary')}"
    yield f"region tags: {tags.describe(mesh, 'region')}"


def _guarantees(stepper: StrangStepper, imbalance: str | None, peclet: Mapping[str, float]) -> Iterator[str]:
    problem = stepper.problem
    signed = ", ".join(name for name, free in zip(problem.species, problem.signed, strict=True) if free)
    bound = "above zero" if stepper.scheme == "paper" else "at or above zero"
    yield f"positivity: yes, every value stays {bound}{f', except in the signed {signed}' * bool(signed)}"
    if not problem.conservation_laws:
        yield "conservation: diffusion loses no mass, but the reactions conserve nothing"
    else:
        sources = " or comes from a point source" * any(isinstance(bc, PointSource) for bc in problem.bcs)
        yield f"conservation: yes{f', counting what crosses the boundary{sources}' if problem.bcs else ''}"
    timed = any(rate.timed for reaction in problem.rates for direction in reaction for rate in direction)
    timed |= any(part.timed for law in problem.rate_laws for part in law.inputs)
    if imbalance or problem.bcs:
        yield f"falling energy: no, as the {'network lacks detailed balance' if imbalance else 'system is open'}"
    elif problem.velocity:
        yield "falling energy: no, as the flow does work on the system"
    elif any(potential.coefficient.timed for potential in problem.potential.values()):
        yield "falling energy: no, as a potential changes in time"
    else:
        yield f"falling energy: yes{', as long as no kf / kr changes in time' if timed else ''}"
    limits = ""
    if stepper.coupling == "split" and problem.network.reactions and any(isinstance(b, Dirichlet) for b in problem.bcs):
        limits += ", but less beside a boundary held at zero where the species is produced"
    if smeared := [name for name, number in peclet.items() if is_unresolved(number)]:
        limits += f", but first order in space where the mesh does not resolve the flow of {', '.join(smeared)}"
    if (
        any(isinstance(bc, PointSource) for bc in problem.bcs)
        and problem.mesh.topological_dimension + bool(problem.space.symmetry) > 1
    ):
        limits += ", but less in space beside a point source"
    higher = " (up to fifth in time in coupled steps)" * (stepper.coupling != "split")
    yield f"second order: yes{higher}, for steps that resolve the solution{limits}"
