"""Every use of a part of Firedrake that is not its public interface, so that a port has one place to go."""

from collections.abc import Iterable, Iterator
from typing import Any

import firedrake as fd
import numpy as np
from FIAT.reference_element import ufc_cell
from firedrake.assemble import get_assembler
from firedrake.mesh import make_mesh_from_mesh_topology
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from pyadjoint import annotate_tape
from pyop2.compilation import load as compile_and_load
from pyop2.configuration import configuration as compiler_settings
from pyop2.global_kernel import compile_global_kernel

__all__ = ["compile_and_load", "compiler_settings"]

OUTER = "exterior_facets"  # the label that is 1 on the outer boundary


def refuse_taping() -> None:
    """Raise a ValueError if ``firedrake.adjoint`` is recording."""
    if annotate_tape():
        raise ValueError(
            "firedrake.adjoint is recording, but cannot follow fe_rdsplit's own kernels. Make and run the stepper "
            "under stop_annotating(). For derivatives by Constants, give it sensitivities=[...]."
        )


class Assembly:
    """Assembles one linear or bilinear form again and again, into the same ``tensor``.

    Even with a kept assembler, Firedrake takes as long to start a kernel as a whole step takes on a small mesh. So
    in serial, where no halo needs care, later calls go straight to the compiled kernels.
    """

    def __init__(self, form: Any) -> None:
        self._matrix, self._serial = len(form.arguments()) == 2, form.ufl_domain().comm.size == 1
        self._assembler = get_assembler(form, **{"mat_type": "aij"} if self._matrix else {})
        self._kernels: list[tuple[Any, tuple]] | None = None
        self.tensor: Any = None

    def __call__(self) -> NDArray:
        """Return a vector's entries, which the next call overwrites, or a matrix's in compressed rows."""
        if self.tensor is None or not self._serial:
            refuse_taping()
            self.tensor = self._assembler.assemble(tensor=self.tensor)
        elif self._matrix:
            self.tensor.petscmat.zeroEntries()
            self._run_kernels()
            self.tensor.petscmat.assemble()
        else:
            self.tensor.dat.data_wo[...] = 0
            self._run_kernels()
        return self.tensor.petscmat.getValuesCSR()[2] if self._matrix else self.tensor.dat.data_ro

    def _run_kernels(self) -> None:
        self._kernels = self._kernels or [
            (compile_global_kernel(loop.global_kernel, loop.comm), (0, loop.iterset.size, *loop.arglist))
            for loop in self._assembler.parloops(self.tensor)
        ]
        for kernel, arguments in self._kernels:
            kernel(*arguments)

    def release(self) -> None:
        """Free a matrix that may never be needed again."""
        self.tensor.petscmat.destroy()
        self.tensor = self._kernels = None


def cell_nodes(space: Any, *, halo: bool = False) -> NDArray:
    """Return the nodes of a function space in each cell that this rank owns, or also in those of its ``halo``."""
    nodes = space.cell_node_map()
    return nodes.values_with_halo if halo else nodes.values


def entity_ends(space: Any, linear: Any) -> NDArray:
    """For each own node of a space on simplices' edges, return the global ``linear`` nodes at its edge's two ends.

    At a vertex both are the same.
    """
    topology, own = ufc_cell(space.mesh().ufl_cell().cellname).get_topology(), space.finat_element.entity_dofs()
    nodes, corners = cell_nodes(space, halo=True), cell_nodes(linear, halo=True)
    ends = np.empty((2, local_size(space)), corners.dtype)
    for dimension in (0, 1):
        for entity, vertices in topology[dimension].items():
            for node in own[dimension][entity]:
                ends[:, nodes[:, node]] = corners[:, [vertices[0], vertices[-1]]].T
    return linear.dof_dset.lgmap.indices[ends[:, : space.dof_dset.size]]


def local_size(space: Any) -> int:
    """Return how many nodes of a function space this rank holds, ghosts included."""
    return space.dof_dset.total_size


def changes(function: fd.Function) -> int:
    """Return a count that rises whenever this rank may have written to a Function."""
    return function.dat.dat_version


def note_write(function: fd.Function) -> None:
    """Tell Firedrake that all ranks have written to the array in which a Function was made."""
    function.dat.increment_dat_version()
    function.dat.halo_valid = False


def value_of(constant: fd.Constant) -> np.float64:
    """Read a scalar Constant. ``float`` would take it through UFL's algorithms."""
    return constant.dat.data_ro[0]


def assign(constant: fd.Constant, value: float) -> None:
    """Set a scalar Constant. Its own ``assign`` takes as long as a step's solve does on a small mesh."""
    constant.dat.data[0] = value


def is_periodic(mesh: fd.MeshGeometry) -> bool:
    """Whether the coordinates belong to the cells, so that a node can have several positions."""
    return mesh.coordinates.function_space().finat_element.is_dg()


def original_coordinates(mesh: fd.MeshGeometry) -> NDArray:
    """Return the coordinates with which a mesh was made, in the order of its own, ghosts included."""
    return make_mesh_from_mesh_topology(mesh.topology, "original").coordinates.dat.data_ro_with_halos


def plex(mesh: fd.MeshGeometry) -> PETSc.DMPlex:
    """Return the DMPlex that holds a mesh's topology and labels."""
    return mesh.topology_dm


def label_values(mesh: fd.MeshGeometry, label: str) -> list[int]:
    """Return the tags that a label has on this rank."""
    dm = plex(mesh)
    numbers = dm.getLabelIdIS(label).indices.tolist() if dm.hasLabel(label) else []
    return [tag for tag in numbers if dm.getStratumSize(label, tag)]


def tagged_corners(
    mesh: fd.MeshGeometry, label: str, numbers: Iterable[int], *, facets: bool
) -> Iterator[tuple[NDArray, NDArray]]:
    """For each tag, yield this rank's cells or ``facets`` with it, as indices into a degree-1 space's `cell_nodes`."""
    dm, closure = plex(mesh), mesh.cell_closure[: mesh.cell_set.size]
    topology = ufc_cell(mesh.ufl_cell().cellname).get_topology()[mesh.topological_dimension - facets]
    corners = np.array([topology[entity] for entity in sorted(topology)])
    points = closure[:, -1 - len(corners) : -1] if facets else closure[:, -1:]
    place = np.full(dm.getChart()[1], -1)
    place[points.ravel()] = np.arange(points.size)
    for tag in numbers:
        found = place[dm.getStratumIS(label, tag).indices] if dm.getStratumSize(label, tag) else place[:0]
        cell, entity = np.divmod(found[found >= 0], len(corners))
        yield cell[:, None], corners[entity]


def tagged_nodes(space: Any, label: str, *, facets: bool) -> dict[int, NDArray]:
    """For each tag in a label, return a degree-1 space's nodes on each of this rank's cells or ``facets`` with it."""
    numbers, nodes = label_values(space.mesh(), label), cell_nodes(space)
    found = zip(numbers, tagged_corners(space.mesh(), label, numbers, facets=facets), strict=True)
    return {tag: nodes[indices] for tag, indices in found if len(indices[0])}


def outer_facets(mesh: fd.MeshGeometry) -> NDArray:
    """Return this rank's points of the DMPlex that are facets of the whole mesh's boundary."""
    if not plex(mesh).getStratumSize(OUTER, 1):
        return np.empty(0, int)
    return plex(mesh).getStratumIS(OUTER, 1).indices


def original_numbers(space: Any) -> NDArray[np.int64]:
    """Number each local node of a degree-1 space, ghosts included, by its vertex before the mesh was distributed."""
    mesh, nodes = space.mesh(), cell_nodes(space, halo=True)
    vertices = np.zeros(local_size(space), dtype=np.int64)
    vertices[nodes] = mesh.cell_closure[:, : nodes.shape[1]]
    if mesh.comm.size == 1:
        return vertices
    if mesh.topology.sfBC_orig is None:  # it was made in pieces, so there is no original order
        return space.dof_dset.lgmap.indices.astype(np.int64)
    _, leaves, roots = mesh.topology.sfBC.getGraph()
    original = np.zeros(plex(mesh).getChart()[1], dtype=np.int64)
    original[leaves] = (roots[:, 0].astype(np.int64) << 40) + roots[:, 1]
    return original[vertices]
