"""Read a TOML model file into the objects that a script would build."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ...boundary import BoundaryCondition, Dirichlet, Flux, Outflow, PointSource, Robin
from ...errors import NoDerivativeError
from ...network import ReactionNetwork
from ...problem import Problem
from ...stepper import StrangStepper
from ...support.checks import number, optional_positive
from ...support.parallel import on_root, warn
from ..files import PathLike, decode, read_bytes
from .chemistry import Chemistry
from .expression import NAME
from .idle import idle_entries
from .measured import Measured
from .scope import Scope
from .shapes import build_mesh, name_parts
from .table import Table, load

_TABLES = "parameters mesh sbml species reactions boundaries sources time solver output fit"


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
    values
        The parameters that were given other values than the file's.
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
    values: dict[str, float | str] = field(default_factory=dict)


def read_model(
    path: PathLike,
    *,
    values: Mapping[str, float | str] | None = None,
    sensitivities: Sequence[str] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Model:
    """Read a model file, with the mesh and the SBML file that it names.

    An entry that has no effect gets a warning.

    Parameters
    ----------
    path
        The file.
    values
        A number or an expression by name, in place of what ``[parameters]`` or the SBML file has.
    sensitivities
        The names of the parameters by which the stepper differentiates, in place of those in ``[output]``.
    comm
        The ranks that call this together.

    Raises
    ------
    ValueError
        On every rank, for any fault in these files.
    """
    return ModelFile(path, comm).build(values, sensitivities)[0]


class ModelFile:
    """The ``text`` and the ``tables`` of a file, from which many models can be built."""

    def __init__(self, path: PathLike, comm: MPI.Comm) -> None:
        self.path, self.comm = Path(path), comm
        self.text = on_root(comm, lambda: decode(read_bytes(self.path, "model file")))
        with self.naming_faults():
            self.tables = Table("the file", load(self.text), _TABLES)

    @contextmanager
    def naming_faults(self) -> Iterator[None]:
        """Put the file's path before the message of a ValueError."""
        try:
            yield
        except NoDerivativeError:
            raise
        except ValueError as error:
            message = str(error)
            raise ValueError(f"{self.path}: {message}{'' if message.endswith(('.', '?')) else '.'}") from None

    def scope(self, values: Mapping[str, Any], varied: Sequence[str] = ()) -> Scope:
        """Return the names without a mesh, which is quick. Raise a ValueError unless all ``values`` can be set."""
        return Chemistry(self.tables, self.path.parent, self.comm, lambda _: None, values, varied).scope

    def build(
        self, values: Mapping[str, Any] | None, sensitivities: Sequence[str] | None, *, if_used: bool = False
    ) -> tuple[Model, Scope]:
        """Return what `read_model` does, and its names. With ``if_used``, a sensitivity may go unused."""
        doubts: list[str] = []
        with self.naming_faults():
            built = _build(self, _checked(values), sensitivities, if_used, doubts.append)
        for doubt in doubts:
            warn(self.comm, f"{self.path}: {doubt}{'' if doubt.endswith('?') else '.'}")
        return built


def _checked(values: Any) -> dict[str, float | str]:
    if not isinstance(values := {} if values is None else values, Mapping):
        raise ValueError(f"values must be a dictionary of numbers by name, not {values!r}")
    return {name: v if isinstance(v, str) else number(f"The value of {name}", v) for name, v in values.items()}


def _differentiated(scope: Scope, chemistry: Chemistry, if_used: bool) -> dict[str, Any]:
    for name, label in scope.frozen.items():
        raise NoDerivativeError(name, f"{label} needs it as a plain number.")
    constants = {name: scope.parameter(name) for name, c in scope.constants.items() if c is not None or not if_used}
    for name in constants if chemistry.imported.events else ():
        raise NoDerivativeError(name, "the SBML file has events.")
    return constants


def _build(
    source: ModelFile, values: dict[str, Any], varied: Any, if_used: bool, warn: Callable[[str], None]
) -> tuple[Model, Scope]:
    file, folder, comm = source.tables, source.path.parent, source.comm
    time = file.table("time", "start end step tolerance absolute_tolerance max_step steady stops")
    solver = file.table(
        "solver", "scheme coupling diffusion_tolerance balance_tolerance options_prefix parameters coupled_parameters"
    )
    output = file.table("output", "every probes derived sensitivities")
    varied = output.get("sensitivities", list, []) if varied is None else varied
    if not isinstance(varied, list | tuple) or not all(isinstance(name, str) for name in varied):
        raise ValueError(f"sensitivities must be a list of the names of parameters, not {varied!r}")
    boundaries = list(file.tables("boundaries", "on species value flux transfer ambient outflow"))
    sources = list(file.tables("sources", "species rate at"))
    chemistry = Chemistry(file, folder, comm, warn, values, varied)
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
    pace = scope.numbers(output, every="every") | scope.numbers(time, steady="steady")
    every, steady = (optional_positive(key, pace.get(key)) for key in ("every", "steady"))
    probes = {name: _numbers(scope, f"the probe {name}", at) for name, at in output.get("probes", dict, {}).items()}
    derived = _derived(output, chemistry)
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
        sensitivities=_differentiated(scope, chemistry, if_used),
    )
    if end is None and chemistry.imported.events:
        raise ValueError("a steady state would leave out the SBML file's events. Give an end in [time]")
    if end is None and every is not None:
        raise ValueError("a steady state has no output times. Leave out every in [output], or give an end in [time]")

    for doubt in idle_entries(file, problem, chemistry):
        warn(doubt)
    for name in (word for word in re.findall(NAME, repr(file.get("fit", default=""))) if word in scope):
        scope.expression(name, name)  # the fit uses it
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
    about = chemistry.imported.units, chemistry.notes, values
    return Model(stepper, end, every, steady, probes, source.text, derived, *about), scope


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
