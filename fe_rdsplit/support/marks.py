"""Find the cells and the facets where a condition holds, and give them a new tag."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import avg, classes
from ufl.algorithms.analysis import extract_type
from ufl.domain import extract_domains

from .parallel import global_any, global_max

_ROUNDING = 1e-11  # of the largest coordinate


def cells(mesh: fd.MeshGeometry, condition: Any) -> tuple[fd.Function, bool]:
    """Return one in the cells at whose centre a condition holds, and whether its border cuts through any cell."""
    holds, space = _holds(mesh, condition), fd.FunctionSpace(mesh, "DG", 0)
    marks = fd.Function(space).interpolate(holds)
    missed = fd.assemble(abs(holds - marks) * fd.TestFunction(space) * fd.dx(degree=2)).dat.data_ro
    return marks, global_any(mesh.comm, missed.any())


def region(mesh: fd.MeshGeometry, numbers: tuple[int, ...]) -> fd.Function:
    """Return one in the tagged cells."""
    return _positive(fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)) * fd.dx(numbers))


def facets(
    mesh: fd.MeshGeometry, condition: Any, between: list[fd.Function], outer: Any, inner: Any
) -> tuple[fd.Function, bool]:
    """Return one on the facets at whose centre a condition holds, and whether they enclose a single cell.

    They are taken from the ``outer`` and the ``inner`` ones, each a subdomain or None, and lie ``between`` two regions
    if these are given.
    """
    cell = mesh.ufl_cell()
    element = {"interval": ("CG", 1), "hexahedron": ("Q", 2)}.get(cell.cellname, ("HDiv Trace", 0))
    test, holds = fd.TestFunction(fd.FunctionSpace(mesh, *element)), _holds(mesh, condition)

    degree = 2 if cell.cellname == "hexahedron" else 1  # there, Firedrake cannot compile one point on inner facets

    def over(outside: Any, inside: Any) -> Any:
        parts = [outside * fd.ds(outer, degree=degree)] if outer and not between else []
        return sum([*parts, inside * fd.dS(inner, degree=degree)] if inner else parts)

    parted = ufl.max_value(-(between[0] - between[1])("+") * (between[0] - between[1])("-"), 0) if between else 1
    if not (form := over(holds * test, parted * avg(holds * test))):
        return fd.Function(test.function_space()), False
    marks = _positive(form)
    if between or outer != "everywhere" or not inner:
        return marks, False
    own = fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))
    unmarked = fd.assemble(over((1 - holds) * own, (1 - avg(holds)) * avg(own))).dat.data_ro
    return marks, global_any(mesh.comm, not unmarked.all())


def tag(mesh: fd.MeshGeometry, marks: fd.Function, label: str, number: int, *, of_facets: bool) -> None:
    """Add a tag to the mesh itself, so that all that was made on it stays valid."""
    mesh.mark_entities(marks, number, label)
    for kind in (mesh.exterior_facets, mesh.interior_facets) if of_facets else ():  # each keeps a list of the tags
        kind.unique_markers = np.union1d(kind.unique_markers, [number]).astype(np.int32)


def _positive(form: ufl.Form) -> fd.Function:
    result = fd.Function(form.arguments()[0].function_space())
    result.dat.data_wo[:] = fd.assemble(form).dat.data_ro > 0
    return result


def _holds(mesh: fd.MeshGeometry, condition: Any) -> Any:
    """Return 1 or 0. Rounding in the coordinates decides no comparison, so ``x == 0.3`` finds that plane."""
    condition = ufl.as_ufl(condition)
    if condition.ufl_shape or any(domain is not mesh for domain in extract_domains(condition)):
        raise ValueError("its condition must be a scalar on this mesh")
    if not isinstance(condition, classes.Condition):
        condition = ufl.ne(condition, 0)
    reach = fd.Constant(_ROUNDING * float(global_max(mesh.comm, abs(mesh.coordinates.dat.data_ro).max(initial=0))))
    result, tolerant = ufl.conditional(condition, 1.0, 0.0), {}
    for relation in extract_type(result, (classes.EQ, classes.LT, classes.LE, classes.GT, classes.GE)):
        gap = relation.ufl_operands[0] - relation.ufl_operands[1]
        if extract_type(gap, classes.SpatialCoordinate) and not extract_type(gap, classes.Condition):
            near = abs(gap) <= reach * ufl.sqrt(ufl.inner(ufl.grad(gap), ufl.grad(gap)))
            strict = isinstance(relation, classes.LT | classes.GT)
            tolerant[relation] = ufl.And(relation, ufl.Not(near)) if strict else ufl.Or(relation, near)
    return ufl.replace(result, tolerant) if tolerant else result
