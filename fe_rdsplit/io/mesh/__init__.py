"""Mesh files."""

from .reader import read_mesh

__all__ = ["read_mesh"]
