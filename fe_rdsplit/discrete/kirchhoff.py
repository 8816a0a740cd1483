"""A diffusivity that jumps with a concentration, by Kirchhoff's transform.

Taken at any one point of a cell, such a ``D`` can be zero although one side conducts, and that locks a front for ever.
So each edge gets the mean of ``D`` over the values between its two ends. The flux along it is then the difference of
``Phi(c)``, the integral of ``D dc``, and is continuous in the concentrations.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl import classes

from ..support import internals
from ..support.internals import value_of
from ..support.parallel import Array
from ..symbolic.expressions import nodes
from ..symbolic.separation import Terms, separate
from ..symbolic.tape import holding
from .coefficient import Coefficient, is_broken
from .formula import Formula, Stamp, is_timed
from .halo import Halo
from .sparse import Sparse

_RELATIONS = classes.LT, classes.LE, classes.GT, classes.GE


def thresholds(D: Any, concentrations: Sequence[Any]) -> list[Any]:
    """Return what changes its sign at each condition on some concentrations."""
    inside = holding(D, lambda node: any(node is function for function in concentrations))
    found = (node for node in nodes(D) if isinstance(node, _RELATIONS) and id(node) in inside)
    return list(dict.fromkeys(left - right for left, right in (node.ufl_operands for node in found)))


def terms_of(D: Any, diffusivity: Coefficient) -> Terms | None:
    """Write ``D`` as a sum of scalars that have values at the nodes, each times a factor that holds no species."""

    def changes(node: Any) -> bool:
        return is_timed(node, diffusivity.time) or any(node is function for function in diffusivity.changing)

    terms = dict[Any, Any]()
    for index in np.ndindex(D.ufl_shape):
        if (parts := separate(D[index] if index else D, changes)) is None:
            return None if D.ufl_shape or is_broken(D) else [(D, ufl.as_ufl(1.0))]
        unit = ufl.outer(*(ufl.unit_vector(i, D.ufl_shape[0]) for i in index)) if index else 1
        for scalar, factor in parts:
            terms[scalar] = terms[scalar] + factor * unit if scalar in terms else factor * unit
    return [term for term in terms.items() if not any(isinstance(part, classes.Zero) for part in term)] or None


class Kirchhoff:
    """The stiffness matrix for the ``terms`` of a diffusivity. ``form`` gives the bilinear form for a factor."""

    def __init__(self, diffusivity: Coefficient, terms: Terms, form: Callable[[Any], ufl.Form]) -> None:
        space, time = diffusivity.space, diffusivity.time
        self._space, self._time = space, time
        gaps = thresholds(diffusivity.expression, diffusivity.changing)
        self._gaps = [Formula(gap, space, time, diffusivity.changing) for gap in gaps]
        self._scalars = [Formula(scalar, space, time, diffusivity.changing) for scalar, _ in terms]
        self._assemblies = [internals.Assembly(form(factor)) for _, factor in terms]
        self._stamp, self._seen = Stamp(space, *(factor for _, factor in terms)), tuple[Any, ...]([None])

    @cached_property
    def _edges(self) -> tuple[Sparse, Halo, NDArray, NDArray]:
        """The matrix, and the local nodes at the two ends of each entry"""
        matrix = Sparse(self._space.comm, *self._assemblies[0].tensor.petscmat.getValuesCSR())
        halo = Halo(self._space.comm, self._space.size, matrix.indices)
        return matrix, halo, matrix.rows().astype(np.intp), halo.local(matrix.indices).astype(np.intp)

    def _local(self, values: Any) -> Any:
        return self._edges[1].with_ghosts(np.asarray(values, float)) if np.ndim(values) else values

    def _sum(self, values: Sequence[Any]) -> Array:
        """Weigh each term's matrix. What lies outside a term's place may have no value."""
        with np.errstate(all="ignore"):
            return np.sum([np.where(unit != 0, unit * v, 0) for unit, v in zip(self._units, values, strict=True)], 0)

    def assemble(self) -> tuple[Sparse, Array]:
        """Return ``K`` for the present time and concentrations, and what has the sign of the least ``D`` at each node.

        The diagonal of ``K`` does not, where only an edge with a negative weight conducts.
        """
        if (stamp := self._stamp()) != self._seen:
            self._units, self._seen = [assembly() for assembly in self._assemblies], stamp
        (matrix, _, near, far), t = self._edges, value_of(self._time)
        gaps = [self._local(gap(t) + np.zeros(self._space.size)) for gap in self._gaps]
        crossed = np.flatnonzero(np.any([(gap > 0)[near] != (gap > 0)[far] for gap in gaps], axis=0))
        # Cut those edges where a condition switches, and take each piece at its middle.
        with np.errstate(all="ignore"):
            shares = [gap[near[crossed]] / (gap[near[crossed]] - gap[far[crossed]]) for gap in gaps]
        cuts = np.sort(np.clip(np.nan_to_num([0 * crossed, *shares, 0 * crossed + 1]), 0, 1), axis=0)
        lengths, middles, means = np.diff(cuts, axis=0), (cuts[1:] + cuts[:-1]) / 2, []
        for scalar in self._scalars:
            inputs = [self._local(values) for values in scalar.inputs(t)]
            mean = _between(scalar, inputs, near, far, 0.5) + np.zeros(len(near))
            pieces = _between(scalar, inputs, near[crossed], far[crossed], middles)
            mean[crossed] = (lengths * np.where(lengths > 0, pieces, 0)).sum(axis=0)
            means.append(mean)
        matrix.data = self._sum(means)
        matrix.data[matrix.on_diagonal] = 0
        matrix.data[matrix.on_diagonal] = -np.bincount(near, matrix.data, self._space.size)
        with np.errstate(all="ignore"):
            terms = zip((unit[matrix.on_diagonal][near] for unit in self._units), means, strict=True)
            strength = np.sum([np.where(own != 0, own * mean, 0) for own, mean in terms], 0)
        matrix.stale = True
        return matrix, np.minimum.reduceat(strength, matrix.indptr[:-1]) + 0 * matrix.diagonal()

    def slopes(self) -> tuple[Array, Array]:
        """After `assemble`, return by how much the slope of each edge's flux exceeds its weight, at either end."""
        (matrix, _, *ends), t = self._edges, value_of(self._time)
        nodal = [self._local(scalar(t) + np.zeros(self._space.size)) for scalar in self._scalars]
        near, far = (
            np.nan_to_num(matrix.data - self._sum([D[end] for D in nodal]), posinf=0, neginf=0) for end in ends
        )
        return near, far


def _between(formula: Formula, inputs: list[Any], near: NDArray, far: NDArray, share: Any) -> Any:
    """Evaluate at a share of the way along edges."""
    return formula.tape([v[near] + share * (v[far] - v[near]) if np.ndim(v) else v for v in inputs])
