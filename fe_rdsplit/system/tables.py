"""Warn when a table of a concentration, or of another field, is needed beyond its rows."""

from ..discrete.diagnostics import extremes
from ..discrete.pointwise import Pointwise
from ..problem import Problem
from ..support.parallel import Array
from ..symbolic.tables import lookups, operands, table_of


class TableRanges:
    """Watches the arguments of those tables that have no value for the outside."""

    def __init__(self, problem: Problem) -> None:
        self._space, self._watched = problem.space, []
        uses = [(coefficient.expression, coefficient.place) for coefficient in problem.coefficients]
        uses += [(part, problem.sites[b.reaction]) for b in problem.rate_laws for part in b.law.parts.values()]
        for node, place in dict.fromkeys((node, place) for expression, place in uses for node in lookups(expression)):
            if (table := table_of(node)) and table.source.warns:
                argument = Pointwise(self._space, problem.time, problem.species, {"x": operands(node)[0]}, place)
                self._watched.append((table.source, argument, place.present))

    def check(self, values: Array, t: float) -> None:
        """Look at the species' ``values`` at a time. It is collective."""
        for series, argument, present in self._watched:
            if series.warns:
                (low,), (high,) = extremes(self._space, [argument(values, t)["x"][present]])
                series.needed_from(low, high)
