"""What ties the nodes together: each species' transport as a stencil, and the connected pieces."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..errors import StepError
from ..operators.halo import Halo
from ..problem import Problem
from ..support.native import Library
from ..support.parallel import Array, global_max
from ..terms.transport import Transport, Weights
from .layout import Layout
from .stencil import Edges, Stencil

_SOURCES = ["coupled/stencil.c", "coupled/level.c", "coupled/aggregation.c"]


class Couplings:
    """The stencils of a problem. Species share one if they have a uniform ``D``, one place and no ``fixed`` nodes.

    They start from the problem's initial values, so that a resumed run builds the same hierarchy on them.

    Attributes
    ----------
    pieces, piece
        The number of connected pieces, and that of each own node. Nodes at which nothing moves count as one.
    nonlinear
        Whether any weight depends on the concentrations.
    """

    def __init__(self, problem: Problem, fixed: Mapping[int, NDArray[np.bool_]]) -> None:
        self._problem, space = problem, problem.space
        self._transports = transports = [Transport(problem, row) for row in range(len(problem.species))]
        self.nonlinear = any(transport.nonlinear for transport in transports)
        kinds = [(problem.places[row], t.immobile) if t.uniform else row for row, t in enumerate(transports)]
        first = [kinds.index(kind) for kind in kinds]
        self._initial = {row: transports[row].connect() for row in dict.fromkeys(first)}
        halo = Halo(space.comm, space.size, np.concatenate([transports[row].columns for row in self._initial]))
        self.layout = layout = Layout(halo, *_zones(problem), Library(space.comm, "", _SOURCES, ["-Wno-psabi"]))

        shared: dict[tuple[int, int], Stencil] = {}
        keys = [(first[row], row if row in fixed else -1) for row in range(len(first))]
        for row, key in enumerate(keys):
            if key not in shared:
                transport, place = transports[key[0]], problem.places[row]
                edges = Edges(transport.rows, halo.local(transport.columns), *self._initial[key[0]])
                free = halo.with_ghosts(place.present & ~fixed.get(row, np.False_))
                shared[key] = Stencil(layout, row, edges, free, place.mass)
        for row in self._initial:
            del transports[row].columns
        self.stencils = [shared[key] for key in keys]
        self._open = {s: _carries(s.edges) | transports[s.row].nonlinear for s in shared.values()}
        self._links: list[NDArray] = []
        self._connect()

    def finish(self) -> None:
        """Fill the stencils on all levels, and let go of what those that cannot change no longer need."""
        for stencil in list(self._open):
            stencil.fill(Weights(*stencil.edges[2:]))
            if self._transports[stencil.row].uniform:
                stencil.freeze()
                vars(self._transports[stencil.row]).pop("rows", None)
                del self._open[stencil]
        del self._initial, self._links[: not self._open]

    def update(self, t: float, c: Array, factors: Array) -> bool:
        """Set the stencils and their ``factors`` for a time and a state. Return whether a stencil has changed."""
        factors[:] = [transport.factor(t) for transport in self._transports]
        changed = False
        for stencil, open_edges in self._open.items():
            if (weights := self._weights(stencil.row, t, c)) is not None:
                changed = True
                stencil.fill(weights)
                if not self._transports[stencil.row].nonlinear:
                    carries = _carries(Edges(*stencil.edges[:2], *weights))
                    if global_max(self.layout.comm, (carries & ~open_edges).any()):
                        open_edges |= carries
                        self._connect()
        return changed

    def response(self, t: float, c: Array, moved: Array) -> Array:
        """Return how ``K c`` changes if ``K`` is taken at ``moved`` instead of at ``c``, as it was last."""
        result = self.layout.zeros()
        for stencil in self._open:
            if self._transports[stencil.row].nonlinear and (weights := self._weights(stencil.row, t, moved)):
                values = self.layout.halo.with_ghosts(self.layout.unpack(c, stencil.row))
                self.layout.put(result, stencil.row, stencil.change_of_outflow(weights, values))
        return result

    def _weights(self, row: int, t: float, c: Array) -> Weights | None:
        def values(row: int) -> Array:
            result = self.layout.unpack(c, row)
            return result if self._problem.signed[row] else np.maximum(result, 0)

        try:
            return self._transports[row].weights(t, values)
        except ValueError as error:
            if not self._transports[row].nonlinear:
                raise
            raise StepError(f"The diffusion of {self._problem.species[row]} failed at t = {t:.6g}: {error}") from None

    def _connect(self) -> None:
        """Find the pieces that the open edges, and all that have ever been open, make of the mesh."""
        halo, comm = self.layout.halo, self.layout.comm
        n, local = halo.nodes, halo.nodes + len(halo.ghosts)
        for stencil, open_edges in self._open.items():
            ends = stencil.edges.rows[open_edges], stencil.edges.columns[open_edges]
            self._links = [_join(local, *np.hstack([ends, *self._links]))]
        nodes, roots = self._links[0]
        alone = np.bincount(roots, minlength=local)[roots] == 1
        names = np.where(alone, -1, roots.astype(np.int64) * comm.size + comm.rank)
        links = np.array([names, halo.with_ghosts(names[:n])])[:, (nodes >= n) & ~alone]
        own = np.unique(names[:n])
        links = np.hstack(comm.allgather(np.hstack([np.unique(links, axis=1), [own, own]])))
        known, joins = np.unique(links, return_inverse=True)
        distinct, piece = np.unique(_join(len(known), *joins.reshape(2, -1))[1], return_inverse=True)
        self.pieces, self.piece = len(distinct), piece[np.searchsorted(known, names[:n])].astype(np.int32)


def _zones(problem: Problem) -> tuple[NDArray[np.bool_], NDArray]:
    """Group the nodes by the places that they lie in. Return the species of each zone, and the zone of each node."""
    places = [place for place in dict.fromkeys([*problem.places, *problem.sites]) if not place.whole]
    if not places:
        return np.ones((1, len(problem.species)), bool), np.zeros(problem.space.size, np.int16)
    bits = np.packbits([place.present for place in places], axis=0).T.copy().view(f"V{-(-len(places) // 8)}").ravel()
    own, zone = np.unique(bits, return_inverse=True)
    known = np.unique(np.concatenate(problem.space.comm.allgather(own)))
    flags = np.unpackbits(known.view(np.uint8).reshape(len(known), -1), axis=1).astype(bool)
    members = [np.ones(len(known), bool) if p.whole else flags[:, places.index(p)] for p in problem.places]
    return np.array(members).T, np.searchsorted(known, own)[zone]


def _carries(edges: Edges) -> NDArray[np.bool_]:
    return (edges.inward != 0) | (edges.outward is not None and edges.outward != 0)


def _join(count: int, first: NDArray, second: NDArray) -> NDArray[np.int32]:
    """Return edges from each node to the lowest one that the given edges connect it to."""
    graph = coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    labels = connected_components(graph, directed=False)[1]
    return np.array([np.arange(count), np.unique(labels, return_index=True)[1][labels]], np.int32)
