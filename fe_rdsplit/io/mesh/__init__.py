"""Mesh files, grids and refinement."""

from .grids import graded_mesh
from .parallel import write_mesh
from .reader import read_mesh
from .refinement import refine

__all__ = ["graded_mesh", "read_mesh", "refine", "write_mesh"]
