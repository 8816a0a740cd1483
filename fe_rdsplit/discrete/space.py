"""The degree-1 space on a mesh, with the one set of weights that scheme and diagnostics share."""

import zlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from ..support import internals, marks
from ..support.checks import one_of
from ..support.parallel import Array, global_any, global_max, global_sum
from ..support.processor import compile_for
from .edges import Quadratic, suits

# The vertex rule. On a grid of squares it turns the stiffness matrix into the five-point stencil.
VERTICES: dict[str, Any] = {"scheme": "KMV", "degree": 1}
_ON_AXIS = 1e-12  # the share of the largest radius that is a mesher's rounding of zero
_FLAT = 1e-13  # the volume of a cell, in units of its longest edge, that is rounding
_BATCH = 10_000  # cells that are checked at a time, to keep memory low
SYMMETRIES = ("axial", "spherical")


class Space:
    """Nodal values as NumPy arrays over the nodes that this rank owns.

    Attributes
    ----------
    V
        The Firedrake function space.
    weight
        What the ``symmetry`` makes of a unit of the mesh's measure: ``2 pi r``, ``4 pi r^2``, or 1.
    mass
        The lumped mass, the integral of each basis function. ``mass @ c`` is the exact integral of ``c``.
    """

    def __init__(self, mesh: fd.MeshGeometry, symmetry: str | None = None) -> None:
        if (scalar := np.dtype(PETSc.ScalarType)) != np.float64:
            raise ValueError(
                f"This Firedrake computes in {scalar}, and fe_rdsplit needs real numbers in double precision. "
                "Use Firedrake's default build."
            )
        if not isinstance(mesh, fd.MeshGeometry):
            raise ValueError(f"Expected a Firedrake mesh, not {mesh!r}. Open a file with read_mesh(path).")
        if mesh.extruded:
            raise ValueError("Extruded meshes are not supported. Use hexahedra or tetrahedra.")
        compile_for(mesh.comm)
        check_cells(mesh)
        self.mesh, self.comm, self.periodic = mesh, mesh.comm, internals.is_periodic(mesh)
        self.V = fd.FunctionSpace(mesh, "CG", 1)
        self.test = fd.TestFunction(self.V)
        self.symmetry, self.weight = symmetry, 1 if symmetry is None else _weight(mesh, symmetry)
        self.mass = self.assemble(self.weight * self.test * fd.dx(degree=3 if symmetry is None else 4))
        self.size, self._seen = len(self.mass), self._coordinates()
        self.volume = float(global_sum(self.comm, self.mass.sum()))

    def _coordinates(self) -> tuple[int, int]:
        coordinates = self.mesh.coordinates
        return internals.changes(coordinates), zlib.crc32(coordinates.dat.data_ro.tobytes())

    def moved(self) -> bool:
        """Whether this rank's part of the mesh has moved, which leaves the weights out of date."""
        if internals.changes(self.mesh.coordinates) != self._seen[0]:
            if (now := self._coordinates())[1] != self._seen[1]:
                return True
            self._seen = now
        return False

    @staticmethod
    def assemble(form: ufl.Form) -> Array:
        """Assemble a linear form."""
        return fd.assemble(form).dat.data_ro.copy()

    def lumped(self, integrand: Any) -> ufl.Form:
        """Return the integral by the vertex rule, with the lumped ``mass`` as the weight of each node."""
        dx = fd.dx(**VERTICES)
        density = self.function(self.mass / self.assemble(self.test * dx))  # 1 on straight cells without a symmetry
        return integrand * density * dx

    def interpolate(self, expression: Any) -> Array:
        """Evaluate a continuous expression at the nodes."""
        if self.periodic:
            return self.vertex_mean(expression)()
        return fd.Function(self.V).interpolate(expression).dat.data_ro.copy()

    def vertex_mean(self, expression: Any) -> Callable[[], Array]:
        """Return a function for the present mean of the values that the cells around each node give it.

        A node on a periodic seam has several positions, and the mean favours no rank's choice.
        """
        dx = fd.dx(**VERTICES)
        sums, weights = internals.Assembly(expression * self.test * dx), self.assemble(self.test * dx)
        return lambda: sums() / weights

    def at_centres(self, expression: Any) -> tuple[fd.Function, Callable[[], Array]]:
        """Return a cellwise constant Function, and what sets it to the present values at the cells' centres."""
        cells = (fd.TensorFunctionSpace if expression.ufl_shape else fd.FunctionSpace)(self.mesh, "DG", 0)
        result, test = fd.Function(cells), fd.TestFunction(cells)
        # The one-point rule, with its weight taken out again
        scale = abs(ufl.JacobianDeterminant(self.mesh)) * ufl.classes.QuadratureWeight(self.mesh)
        values = internals.Assembly(ufl.inner(expression, test) / scale * fd.dx(degree=0))

        def evaluate() -> Array:
            result.dat.data_wo[:] = found = values()
            return found

        return result, evaluate

    def function(self, values: Array, name: str | None = None) -> fd.Function:
        """Return a new Function with these values at the nodes."""
        result = fd.Function(self.V, name=name)
        result.dat.data_wo[:] = values
        return result

    def indicator(self, regions: tuple[int, ...]) -> fd.Function:
        """Return a cellwise constant Function that is one in the tagged regions, and zero elsewhere."""
        return marks.region(self.mesh, regions)

    @cached_property
    def points(self) -> Array:
        """The coordinates of the nodes, one row each."""
        vectors = fd.VectorFunctionSpace(self.mesh, "CG", 1)
        points = fd.Function(vectors).interpolate(fd.SpatialCoordinate(self.mesh)).dat.data_ro
        return points.reshape(self.size, self.mesh.geometric_dimension).copy()

    @cached_property
    def quadratic(self) -> Quadratic | None:
        """The fast way to assemble a stiffness matrix again and again, if the mesh allows it."""
        return Quadratic(self.V, self.size) if suits(self.mesh) else None

    def anywhere(self, flagged: NDArray[np.bool_]) -> bool:
        """Whether any node on any rank is flagged."""
        return global_any(self.comm, np.count_nonzero(flagged))

    def locate(self, flagged: NDArray[np.bool_]) -> str:
        """Name the place of one flagged node, on all ranks."""
        return _first(self.comm, self.points, flagged, flagged)[1]

    def locate_largest(self, values: Array) -> str:
        """Name the place at which nodal values have their largest magnitude, or are not finite."""
        magnitude = np.nan_to_num(abs(values), nan=np.inf, posinf=np.inf)
        return self.locate(magnitude == global_max(self.comm, magnitude.max(initial=0)))

    def require(self, label: str, values: Array, *, signed: bool = False) -> None:
        """Raise a ValueError unless all nodal ``values`` are finite, and non-negative or ``signed``."""
        invalid = ~np.isfinite(values) if signed else ~((values >= 0) & (values < np.inf))
        if self.anywhere(invalid):
            value, place = _first(self.comm, self.points, invalid, values)
            raise ValueError(
                f"The {label} must be finite{'' if signed else ' and non-negative'}, but is {value:.6g} at {place}."
            )


def _weight(mesh: fd.MeshGeometry, symmetry: str) -> Any:
    one_of("The symmetry", symmetry, SYMMETRIES)
    dimension, axial = mesh.geometric_dimension, symmetry == "axial"
    if dimension != mesh.topological_dimension or dimension > 1 + axial:
        needs = "an interval or a plane mesh" if axial else "an interval"
        raise ValueError(f"{symmetry.capitalize()} symmetry needs {needs}, with the radius as x.")
    radii = mesh.coordinates.dat.data_ro.reshape(-1, dimension)[:, 0]
    below, above = global_max(mesh.comm, [-radii.min(initial=0), radii.max(initial=0)])
    if below > _ON_AXIS * above:
        raise ValueError(
            f"With {symmetry} symmetry x is the radius, which cannot be negative, but the mesh reaches "
            f"x = {-below:.6g}. Mesh only the part with x >= 0."
        )
    radius = abs(ufl.SpatialCoordinate(mesh)[0])
    if global_any(mesh.comm, ((radii != 0) & (radii <= _ON_AXIS * above)).any()):
        radius = ufl.conditional(radius > fd.Constant(_ON_AXIS * above), radius, 0)
    return 2 * np.pi * radius if axial else 4 * np.pi * radius**2


def check_cells(mesh: fd.MeshGeometry) -> None:
    """Raise a ValueError if a straight cell is flat to rounding error."""
    dimension, cells = mesh.topological_dimension, internals.cell_nodes(mesh.coordinates.function_space())
    points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    flat = [np.empty((0, points.shape[1]))]
    straight = cells.shape[1] == mesh.ufl_cell().num_vertices
    for batch in np.array_split(cells, 1 + len(cells) // _BATCH) if straight else ():
        corners = np.pad(points[batch], [(0, 0), (0, 0), (0, 3 - points.shape[1])])
        if mesh.ufl_cell().is_simplex:
            edges = [corners[:, k + 1] - corners[:, 0] for k in range(dimension)]
        else:  # the mean edge along each axis
            edges = [((np.arange(2**dimension) >> k & 1) * 2.0 - 1) @ corners for k in range(dimension)]
        with np.errstate(invalid="ignore"):
            a, *others = edges / np.linalg.norm(edges, axis=2).max(axis=0)[:, None]
        spanned = np.cross(a, others[0]) if others else a
        volume = abs((spanned * others[1]).sum(axis=1)) if dimension == 3 else np.linalg.norm(spanned, axis=1)
        flat.append(points[batch[~(volume > _FLAT)]].mean(axis=1))
    centres = np.vstack(flat)
    if count := int(global_sum(mesh.comm, len(centres))):
        everyone = np.ones(len(centres), dtype=bool)
        raise ValueError(
            f"The mesh has {count} cell{'s' * (count > 1)} of zero volume, one at "
            f"{_first(mesh.comm, centres, everyone, everyone)[1]}. Remove it, or make the mesh again."
        )


def _first(comm: Any, points: Array, flagged: NDArray[np.bool_], values: NDArray) -> tuple[float, str]:
    """Pick the flagged point with the lowest coordinates, which does not depend on the partition."""
    nodes = np.flatnonzero(flagged)
    nodes = nodes[np.lexsort(points[nodes].T[::-1])[:1]]
    candidates = comm.allgather([(points[i].tolist(), float(values[i])) for i in nodes])
    point, value = min(candidate for own in candidates for candidate in own)
    return value, f"x = ({', '.join(f'{x:.6g}' for x in point)})"
