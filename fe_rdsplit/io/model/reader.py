"""Read a TOML model file into the objects that a script would build."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ...boundary import BoundaryCondition, Dirichlet, Flux, Outflow, PointSource, Robin
from ...network import ReactionNetwork
from ...problem import Problem
from ...stepper import StrangStepper
from ...support.checks import optional_positive
from ...support.parallel import on_root
from ..files import PathLike, decode, read_bytes
from .chemistry import Chemistry
from .idle import idle_entries
from .measured import Measured
from .scope import Scope
from .shapes import build_mesh, name_parts
from .table import Table, load


@dataclass(frozen=True)
class Model:
    """A model file, ready to run.

    Attributes
    ----------
    stepper
        At the start time, with the file's options. Its ``problem`` holds the rest.
    end, every, steady, probes, derived
        As `simulate` takes them. Without an ``end``, the file asks for the steady state.
    text
        The content of the file.
    units
        Those of the SBML file, if there is one.
    notes
        What was done to give that file's compartments their places, a sentence each.
    """

    stepper: StrangStepper
    end: float | None
    every: float | None
    steady: float | None
    probes: dict[str, list[float]]
    text: str
    derived: dict[str, Any] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def read_model(path: PathLike, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Model:
    """Read a model file, with the mesh and the SBML file that it names.

    An entry that has no effect gets a warning.

    Raises
    ------
    ValueError
        On every rank, for any fault in these files.
    """
    path = Path(path)
    text = on_root(comm, lambda: decode(read_bytes(path, "model file")))
    doubts: list[str] = []
    try:
        model = _build(text, path.parent, comm, doubts.append)
    except ValueError as error:
        message = str(error)
        raise ValueError(f"{path}: {message}{'' if message.endswith(('.', '?')) else '.'}") from None
    for doubt in doubts:
        warnings.warn(f"{path}: {doubt}{'' if doubt.endswith('?') else '.'}", stacklevel=2)
    return model


def _build(text: str, folder: Path, comm: MPI.Comm, warn: Callable[[str], None]) -> Model:
    file = Table("the file", load(text), "parameters mesh sbml species reactions boundaries sources time solver output")
    time = file.table("time", "start end step tolerance absolute_tolerance max_step steady stops")
    solver = file.table(
        "solver", "scheme coupling diffusion_tolerance balance_tolerance options_prefix parameters coupled_parameters"
    )
    output = file.table("output", "every probes derived")
    boundaries = list(file.tables("boundaries", "on species value flux transfer ambient outflow"))
    sources = list(file.tables("sources", "species rate at"))
    chemistry = Chemistry(file, folder, comm, warn)
    scope = chemistry.scope
    start, end = _span(time, scope)
    scope.time.assign(start)
    mesh = build_mesh(file.get("mesh", dict), folder, scope, comm)
    scope.add_mesh(mesh)
    scope.measured = Measured(folder, mesh, scope)
    geometry = Table("[mesh]", file.get("mesh"), None)
    name_parts(geometry, mesh, scope)
    measures = {"symmetry": geometry.get("symmetry", str, None)}
    measures |= scope.numbers(geometry, surface_factor="surface_factor")
    chemistry.read(mesh, **measures)

    network = ReactionNetwork(chemistry.reactions, **scope.numbers(solver, balance_tolerance="balance_tolerance"))
    bcs = [_boundary(table, scope) for table in boundaries] + [_source(table, scope) for table in sources]
    for bc, table in zip(bcs, boundaries + sources, strict=True):
        chemistry.require_changing(bc.species, table.name)
    stops = _numbers(scope, "stops in [time]", time.get("stops", default=[]))
    problem = Problem(
        mesh,
        network,
        chemistry.diffusivity,
        chemistry.initial,
        bcs=bcs,
        time=scope.time,
        signed=chemistry.signed,
        inside=chemistry.inside,
        on=chemistry.on,
        velocity=chemistry.velocity,
        potential=chemistry.potential,
        capacity=chemistry.capacity,
        well_mixed=chemistry.well_mixed,
        **measures,
    )
    stepper = StrangStepper(
        problem,
        scheme=solver.get("scheme", str, "robust"),
        coupling=solver.get("coupling", str, "auto"),
        stops=stops,
        events=chemistry.imported.events,
        solver_parameters=solver.get("parameters", dict, {}),
        coupled_parameters=solver.get("coupled_parameters", dict, {}),
        options_prefix=solver.get("options_prefix", str, ""),
        **scope.numbers(solver, diffusion_tolerance="diffusion_tolerance"),
        **scope.numbers(time, dt="step", max_dt="max_step", tolerance="tolerance"),
        absolute_tolerance=_absolute_tolerance(time, scope),
    )
    pace = scope.numbers(output, every="every") | scope.numbers(time, steady="steady")
    every, steady = (optional_positive(key, pace.get(key)) for key in ("every", "steady"))
    probes = {name: _numbers(scope, f"the probe {name}", at) for name, at in output.get("probes", dict, {}).items()}
    derived = _derived(output, chemistry)
    if end is None and chemistry.imported.events:
        raise ValueError("a steady state would leave out the SBML file's events. Give an end in [time]")
    if end is None and every is not None:
        raise ValueError("a steady state has no output times. Leave out every in [output], or give an end in [time]")

    for doubt in idle_entries(file, problem, chemistry):
        warn(doubt)
    for name in scope.unused():
        warn(f"nothing uses the parameter {name}{chemistry.hint(name)}")
    if early := [stop for stop in stops if stop < start]:
        warn(f"the stop at {early[0]:g} has no effect, as it is before the start")
    for key in ("step", "tolerance", "stops") if end is None else ():
        if key in time:
            warn(f"{key} in [time] has no effect without an end")
    splits = end is not None and stepper.coupling != "coupled"
    couples = end is None or stepper.coupling != "split"
    for key, used in {"parameters": splits, "diffusion_tolerance": splits, "coupled_parameters": couples}.items():
        if key in solver and not used:
            warn(f"{key} in [solver] has no effect, as no step is {'split' if couples else 'coupled'}")
    return Model(stepper, end, every, steady, probes, text, derived, chemistry.imported.units, chemistry.notes)


def _span(time: Table, scope: Scope) -> tuple[float, float | None]:
    start = scope.number("start in [time]", time.get("start", default=0))
    if "end" not in time:
        if "steady" not in time:
            raise ValueError("[time] needs the key 'end', or 'steady' alone for the steady state")
        return start, None
    if (end := scope.number("end in [time]", time.get("end"))) <= start:
        raise ValueError(f"end in [time] must be after the start, {start:g}, but is {end:g}")
    if "step" not in time and "tolerance" not in time:
        raise ValueError("[time] needs a step, or a tolerance for adaptive steps")
    return start, end


def _absolute_tolerance(time: Table, scope: Scope) -> float | dict[str, float]:
    entry, label = time.get("absolute_tolerance", default=0), "absolute_tolerance"
    if not isinstance(entry, dict):
        return scope.number(f"{label} in [time]", entry)
    return {name: scope.number(f"{label} of {name} in [time]", value) for name, value in entry.items()}


def _numbers(scope: Scope, label: str, entry: Any) -> list[float]:
    return [scope.number(label, item) for item in (entry if isinstance(entry, list) else [entry])]


def _derived(output: Table, chemistry: Chemistry) -> dict[str, Any]:
    if "derived" not in output:
        return chemistry.imported.derived
    entries = output.get("derived")
    if isinstance(entries, list) and all(isinstance(name, str) for name in entries):
        entries = {name: name for name in entries}
    if not isinstance(entries, dict):
        raise ValueError("derived in [output] must be a list of names, or a table of expressions by name")
    return {name: chemistry.scope.law(Table("[output.derived]", {name: e}, None), name) for name, e in entries.items()}


def _boundary(table: Table, scope: Scope) -> BoundaryCondition:
    species, on = table.get("species", str), table.get("on")
    values = {key: scope.field(table, key) for key in ("value", "flux", "transfer", "ambient") if key in table}
    match values | ({"outflow": True} if table.get("outflow", bool, False) else {}):
        case {"outflow": _, **rest} if not rest:
            return Outflow(species, on=on)
        case {"value": value, **rest} if not rest:
            return Dirichlet(species, value, on=on)
        case {"flux": flux, **rest} if not rest:
            return Flux(species, flux, on=on)
        case {"transfer": transfer, **rest} if rest.keys() <= {"ambient"}:
            return Robin(species, transfer, rest.get("ambient", 0.0), on=on)
    raise ValueError(
        f"{table.name} needs exactly one of: value, flux, outflow = true, or transfer with an optional ambient"
    )


def _source(table: Table, scope: Scope) -> PointSource:
    at = _numbers(scope, f"at in {table.name}", table.get("at"))
    return PointSource(table.get("species", str), scope.field(table, "rate"), at=at)
