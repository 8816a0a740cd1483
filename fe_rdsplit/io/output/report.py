"""Describe a model without running it: its chemistry, its mesh, and the guarantees that apply."""

from collections.abc import Collection, Iterator, Mapping

import firedrake as fd
import numpy as np
import ufl

from ... import tags
from ...boundary import Dirichlet
from ...chemistry.equation import format_sum
from ...discrete.coefficient import Coefficient
from ...discrete.diagnostics import extremes
from ...discrete.forms import Stiffness
from ...discrete.state import Statistics
from ...network import NoFreeEnergyError, Reaction
from ...operators.operator import Operator
from ...problem import Problem
from ...stepper import StrangStepper
from ...support.parallel import global_sum


def report(stepper: StrangStepper, derived: Collection[str] = (), units: Mapping[str, str] | None = None) -> str:
    """Return the text of ``fe-rdsplit check``. It is collective."""
    problem = stepper.problem
    unit = Stiffness(Coefficient("unit diffusivity", 1.0, problem.space, problem.time)).assemble()
    operator = Operator(problem.space, unit, Statistics(), changing=True)
    try:
        stepper.free_energy()
        imbalance = None
    except NoFreeEnergyError as error:
        imbalance = error.reason
    sections = {
        "Species": _species(stepper),
        "Reactions": [_reaction(reaction) for reaction in problem.network.reactions] or ["none"],
        "Derived values": [", ".join(derived)] if derived else None,
        "Units of the SBML file, which the mesh and the diffusivities must share": [
            f"{kind}: {unit}" for kind, unit in units.items()
        ]
        if units
        else None,
        "Conservation laws": [format_sum(law) for law in problem.conservation_laws] or ["none"],
        "Detailed balance": [f"no, so there is no free energy: {imbalance}" if imbalance else "yes"],
        "Mesh": _mesh(problem, operator),
        "Guarantees": _guarantees(stepper, imbalance),
    }
    return "\n".join(
        f"{title}\n" + "".join(f"  {line}\n" for line in lines) for title, lines in sections.items() if lines
    )


def _reaction(reaction: Reaction) -> str:
    if not reaction.law:
        return reaction.equation
    return f"{reaction.equation}, by a rate law of {', '.join(sorted(reaction.law.species)) or 'no species'}"


def _species(stepper: StrangStepper) -> Iterator[str]:
    for name, (low, high) in stepper.extremes().items():
        D, concentrations = stepper.problem.diffusivity[name]
        kind = f"D = {D.number():g}" if D.uniform else "D varies in space" if concentrations is None else "nonlinear D"
        if others := [f.name() for f in (concentrations or {}).values() if f.name() != name]:
            kind += f" that depends on {', '.join(others)}"
        kind += ", signed" * bool(stepper.problem.signed[stepper.problem.species.index(name)])
        walls = [f", {type(bc).__name__} on {bc.on!r}" for bc in stepper.problem.bcs if bc.species == name]
        yield f"{name}: {kind}, starts between {low:.6g} and {high:.6g}{''.join(walls)}"


def _mesh(problem: Problem, operator: Operator) -> Iterator[str]:
    mesh, space, dimension = problem.mesh, problem.space, problem.mesh.topological_dimension
    cells = fd.FunctionSpace(mesh, "DG", 0)
    sizes = space.assemble(fd.TestFunction(cells) * fd.dx) ** (1 / dimension)
    diameters = fd.Function(cells).interpolate(ufl.CellDiameter(mesh)).dat.data_ro
    # Size over diameter, as a share of its value on a regular cell.
    regular = {"triangle": 0.4330127, "quadrilateral": 0.5, "tetrahedron": 0.1178511, "hexahedron": 0.1924501}
    quality = (sizes / diameters) ** dimension / regular.get(mesh.ufl_cell().cellname, 1)
    (smallest, worst), (largest, _) = extremes(space, np.array([diameters, quality]))
    weights = operator.graph.weights
    negative, edges = global_sum(space.comm, [operator.negative_weights, int(np.count_nonzero(weights))])

    measure, pieces = ("length", "area", "volume")[dimension - 1], operator.pieces.count
    yield f"{space.V.dim():,} nodes and {cells.dim():,} {mesh.ufl_cell().cellname} cells in {mesh.geometric_dimension}D"
    yield f"{measure} {space.volume:.6g}, in {pieces} connected piece{'s' * (pieces != 1)}"
    yield f"cell diameters from {smallest:.3g} to {largest:.3g}"
    yield f"worst cell quality {worst:.3g} (1 is regular, 0 is flat)"
    repaired = ", so diffusion repairs its result where needed" if negative else ""
    yield f"{negative / edges:.1%} of the edges have a negative weight{repaired}"
    yield f"boundary tags: {tags.describe(mesh, 'boundary')}"
    yield f"region tags: {tags.describe(mesh, 'region')}"


def _guarantees(stepper: StrangStepper, imbalance: str | None) -> Iterator[str]:
    problem = stepper.problem
    signed = ", ".join(name for name, free in zip(problem.species, problem.signed, strict=True) if free)
    bound = "above zero" if stepper.scheme == "paper" else "at or above zero"
    yield f"positivity: yes, every value stays {bound}{f', except in the signed {signed}' * bool(signed)}"
    if not problem.conservation_laws:
        yield "conservation: diffusion loses no mass, but the reactions conserve nothing"
    else:
        yield f"conservation: yes{', counting what crosses the boundary' if problem.bcs else ''}"
    timed = any(rate.timed for channel in problem.rates for direction in channel for rate in direction)
    timed |= any(part.timed for law in problem.laws for part in law.inputs)
    if imbalance or problem.bcs:
        yield f"falling energy: no, as the {'network lacks detailed balance' if imbalance else 'system is open'}"
    else:
        yield f"falling energy: yes{', as long as no kf / kr changes in time' if timed else ''}"
    held = any(isinstance(bc, Dirichlet) for bc in problem.bcs) and problem.network.reactions
    limit = ", but less beside a boundary held at zero where the species is produced" if held else ""
    yield f"second order: yes, for steps that resolve the solution{limit}"
