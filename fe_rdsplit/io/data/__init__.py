"""Measured data: fields from pictures, arrays, meshes and earlier runs, and values in time from CSV files."""

from .field import read_field
from .series import read_series

__all__ = ["read_field", "read_series"]
