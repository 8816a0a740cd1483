"""The columns of ``history.csv``."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import firedrake as fd
import numpy as np

from ...network import NoFreeEnergyError
from ...stepper import StrangStepper


class History:
    """Measures one row at a time. The columns are fixed by the stepper as it is at the start."""

    def __init__(self, stepper: StrangStepper, probes: Mapping[str, Sequence[float]]) -> None:
        self._stepper, self._probes, mesh = stepper, list(probes), stepper.problem.mesh
        for name, point in probes.items():
            if np.size(point) != mesh.geometric_dimension or not np.isfinite(point).all():
                raise ValueError(f"The probe {name!r} needs {mesh.geometric_dimension} coordinates, not {point}.")
        if probes:
            points = np.array([np.ravel(point) for point in probes.values()], dtype=float)
            # A tenth of a cell forgives a point on a curved wall, which the straight cells just miss.
            self._evaluator = fd.PointEvaluator(mesh, points, tolerance=0.1, missing_points_behaviour="ignore")
            found = self._evaluator.evaluate(next(iter(stepper.concentrations.values())))
            for name, value in zip(probes, np.ravel(found), strict=True):
                if np.isnan(value):
                    raise ValueError(f"The probe {name!r} at {probes[name]} is outside the mesh.")
        self.columns = list(self._measure())

    def row(self) -> list[float | str]:
        """Return the values for the present time. One that has ceased to exist, the energy, is blank."""
        values = self._measure()
        return [values.get(column, "") for column in self.columns]

    def _measure(self) -> dict[str, float]:
        stepper = self._stepper
        row = {"t": stepper.t} | {f"total_{name}": total for name, total in stepper.totals().items()}
        for name, (low, high) in stepper.extremes().items():
            row |= {f"min_{name}": low, f"max_{name}": high}
        with suppress(NoFreeEnergyError):
            row["energy"] = stepper.free_energy()
        for bc, mass in stepper.crossed().items():
            tags = [bc.on] if isinstance(bc.on, str) or np.isscalar(bc.on) else bc.on
            column = f"crossed_{bc.species}@{'+'.join(map(str, tags))}"  # type: ignore[arg-type]
            row[column] = row.get(column, 0.0) + mass
        for name, concentration in stepper.concentrations.items() if self._probes else ():
            lowest = -np.inf if stepper.problem.signed[stepper.problem.species.index(name)] else 0
            values = np.maximum(np.ravel(self._evaluator.evaluate(concentration)), lowest).tolist()
            row |= {f"probe_{name}@{probe}": value for probe, value in zip(self._probes, values, strict=True)}
        row |= {f"repaired_{name}": repairs["moved"] for name, repairs in stepper.repairs().items()}
        return row | {"steps": stepper.statistics.steps}
