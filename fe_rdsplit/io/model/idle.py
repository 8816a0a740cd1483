"""The entries on places and transport that turn out to have no effect in the problem that a model file states."""

from collections.abc import Iterator, Mapping
from typing import Any

from ... import tags
from ...boundary import Outflow
from ...discrete.place import Place
from ...problem import Problem
from .chemistry import Chemistry
from .table import Table


def idle_entries(file: Table, problem: Problem, chemistry: Chemistry) -> Iterator[str]:
    """Yield a sentence for each."""
    if "surface_factor" in file.get("mesh") and not any(place.surface for place in (*problem.places, *problem.sites)):
        yield "surface_factor in [mesh] has no effect, as no species or reaction is on a surface"
    for name, entries in file.get("species", dict, {}).items():
        if name in chemistry.initial:
            yield from _of_species(name, entries, problem, chemistry)
    for reaction in chemistry.reactions:
        for key in ("kf", "kr", "K", "rate"):
            if isinstance(value := getattr(reaction, key), Mapping):
                site = problem.places.meeting(reaction.species, reaction.on, reaction.equation)
                yield from _elsewhere(f"{key} of {reaction.equation!r}", value, site)
    for bc in problem.bcs:
        if isinstance(bc, Outflow) and not problem.velocity[bc.species].timed:
            rim = Place(problem.space, "", problem.place(bc.species).regions, problem.boundary_tags[bc], rim=True)
            if not problem.space.anywhere(rim.integrate(problem.boundary_values[bc][0].expression) > 0):
                yield f"the outflow of {bc.species} on {bc.on!r} has no effect, as the flow does not leave there"


def _of_species(name: str, entries: Mapping[str, Any], problem: Problem, chemistry: Chemistry) -> Iterator[str]:
    place, still = problem.place(name), problem.diffusivity[name].coefficient.always_zero
    for key in (key for key in ("initial", "diffusivity", "velocity", "potential", "capacity") if key in entries):
        label, value = f"{key} in [species.{name}]", getattr(chemistry, key).get(name)
        point = place.surface and problem.mesh.topological_dimension == 1
        if point and key not in ("initial", "capacity") and not (key == "diffusivity" and still):
            yield f"{label} moves nothing, as a surface of this mesh is a point"
        elif key == "potential" and (still or isinstance(value, float)):
            yield f"{label} moves nothing, as {'the diffusivity is 0' if still else 'it is the same everywhere'}"
        elif isinstance(value, Mapping):
            yield from _elsewhere(label, value, place)


def _elsewhere(label: str, by_region: Mapping[Any, Any], place: Place) -> Iterator[str]:
    space = place.space
    for tag in by_region if place.regions else ():
        shared = space.indicator(tags.resolve(space.mesh, "region", tag)).dat.data_ro > 0
        for region in place.regions:
            shared &= region.dat.data_ro > 0
        if not space.anywhere(shared):
            yield f"{label} has no effect in the region {tag!r}, as it is needed only {place.label}"
