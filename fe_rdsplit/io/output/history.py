"""The columns of ``history.csv``."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ...boundary import BoundaryCondition
from ...discrete import diagnostics
from ...discrete.members import subdivisions
from ...network import NoFreeEnergyError
from ...stepper import StrangStepper
from ...support.parallel import global_sum
from .derived import Derived
from .pieces import Fields
from .probes import Probes

MEASURED = ("mean_", "flux_", "rate_")  # the kinds of column that a resumed history may gain
WITHOUT_DERIVATIVE = ("min_", "max_", "energy", "repaired_", "steps")

Row = dict[str, Any]


class History:
    """Measures one row at a time. The columns are fixed by the stepper as it is at the start.

    The derivatives by each parameter come last.
    """

    def __init__(
        self, stepper: StrangStepper, probes: Mapping[str, Sequence[float]], derived: Mapping[str, Any] | None = None
    ) -> None:
        self._stepper, self._problem, problem = stepper, stepper.problem, stepper.problem
        self._derived, self._probes = Derived(stepper, derived or {}), Probes(problem.space, probes)
        divided = not all(place.whole for place in problem.places)
        self._parts = {place: subdivisions(place) if divided else {} for place in dict.fromkeys(problem.places)}
        self._masses = [self._masses_of_parts(storage) for storage in problem.storage]
        self._mass_slopes = {
            parameter.name: {row: self._masses_of_parts(storage) for row, storage in parameter.storage.items()}
            for parameter in stepper.parameters
        }
        self._named = list(dict.fromkeys(r.name for r in problem.network.reactions if r.name != r.equation))
        self._kinds: list[Callable[[str | None], Row]] = [
            *(self._totals, self._ranges, self._energy, self._crossed, self._at_probes, self._repairs),
            *(self._of_derived, self._steps, self._means, self._fluxes, self._rates),
        ]
        self._kind_of = {column: kind for kind in self._kinds for column in kind(None)}
        self.plain_columns = ["t", *self._kind_of]
        self.columns = list(self._with_derivatives())

    def _masses_of_parts(self, storage: Any) -> Row:
        """Return the lumped masses, in the units of the totals."""
        parts = self._parts[storage.place] if storage.volume is None else {}
        return {tag: storage.within(part) / part.scale for tag, part in parts.items()}

    def row(self) -> list[float | str]:
        """Return the values for the present time. One that does not exist, such as a lost energy, is blank."""
        values = self._with_derivatives()
        return [values.get(column, "") for column in self.columns]

    def _with_derivatives(self) -> Row:
        row = {"t": self._stepper.t} | self.measure()
        for parameter in self._stepper.parameters:
            row |= {parameter.label(column): value for column, value in self.measure(by=parameter.name).items()}
        return row

    def measure(self, wanted: Collection[str] | None = None, by: str | None = None) -> Row:
        """Return at least the ``wanted`` columns, or all, or their derivatives by a parameter."""
        kinds = self._kinds if wanted is None else dict.fromkeys(self._kind_of[column] for column in wanted)
        row = {column: value for kind in kinds for column, value in kind(by).items()}
        return row if by is None else {c: value for c, value in row.items() if not c.startswith(WITHOUT_DERIVATIVE)}

    def fields(self) -> Fields:
        """Return the present nodal values and the places of the species, of what is derived, and of the derivatives."""
        fields = self.fields_by(None)
        for parameter in self._stepper.parameters:
            fields |= {parameter.label(name): field for name, field in self.fields_by(parameter.name).items()}
        return fields

    def fields_by(self, by: str | None) -> Fields:
        """Return the species and what is derived from them, or their derivatives by one parameter."""
        return species_fields(self._stepper, by) | self._derived.fields(by)

    def _totals(self, by: str | None) -> Row:
        stepper, comm = self._stepper, self._problem.space.comm
        row = {f"total_{name}": total for name, total in stepper.totals(by).items()}
        for index, (name, (values, _)) in enumerate(species_fields(stepper, by).items()):
            slopes = self._mass_slopes[by].get(index) if by else None
            for tag, mass in self._masses[index].items():
                amount = mass @ values + (slopes[tag] @ stepper.state.values[index] if slopes else 0)
                row[f"total_{name}@{tag}"] = float(global_sum(comm, amount))
        return row

    def _ranges(self, by: str | None) -> Row:
        ranges = {} if by else self._stepper.extremes()
        return {
            f"{end}_{s}": value for s, own in ranges.items() for end, value in zip(("min", "max"), own, strict=True)
        }

    def _energy(self, by: str | None) -> Row:
        try:
            return {} if by else {"energy": self._stepper.free_energy()}
        except NoFreeEnergyError:
            return {}

    def _crossed(self, by: str | None) -> Row:
        return _by_boundary("crossed", self._stepper.crossed(by))

    def _at_probes(self, by: str | None) -> Row:
        row: Row = {}
        for (name, field), signed in zip(species_fields(self._stepper, by).items(), self._problem.signed, strict=True):
            row |= self._probes.columns(name, *field, -np.inf if signed or by else 0)
        return row

    def _repairs(self, by: str | None) -> Row:
        return {f"repaired_{name}": repairs["moved"] for name, repairs in self._stepper.repairs().items()}

    def _of_derived(self, by: str | None) -> Row:
        row: Row = {}
        for name, (values, place) in self._derived.fields(by).items():
            with np.errstate(all="ignore"):
                (total,) = diagnostics.totals([place], [np.where(place.present, values, 0)]) / place.scale
            (low,), (high,) = diagnostics.extremes(self._problem.space, values[None, place.present])
            found = {f"total_{name}": total, f"min_{name}": low, f"max_{name}": high}
            row |= {column: float(np.nan if np.isnan(total) else value) for column, value in found.items()}
            row |= self._probes.columns(name, values, place)
        return row

    def _steps(self, by: str | None) -> Row:
        return {"steps": self._stepper.statistics.steps}

    def _means(self, by: str | None) -> Row:
        return {f"mean_{name}": mean for name, mean in self._stepper.means(by).items()}

    def _fluxes(self, by: str | None) -> Row:
        return _by_boundary("flux", self._stepper.fluxes(by))

    def _rates(self, by: str | None) -> Row:
        rates = self._stepper.rates(by) if self._named else {}
        return {f"rate_{name}": rates[name] for name in self._named}


def _by_boundary(kind: str, amounts: Mapping[BoundaryCondition, float]) -> dict[str, float]:
    """Name the columns. The conditions of one species on the same tags add up."""
    columns: dict[str, float] = {}
    for bc, amount in amounts.items():
        tags = [bc.on] if isinstance(bc.on, str) or np.isscalar(bc.on) else bc.on
        column = f"{kind}_{bc.species}@{'+'.join(map(str, tags))}"  # type: ignore[arg-type]
        columns[column] = columns.get(column, 0.0) + amount
    return columns


def species_fields(stepper: StrangStepper, by: str | None = None) -> Fields:
    """Return the present nodal values and the place of each species, or their derivatives by a parameter."""
    problem, values = stepper.problem, stepper.state_or_derivative(by).values
    return dict(zip(problem.species, zip(values, problem.places, strict=True), strict=True))
