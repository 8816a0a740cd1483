"""SBML files."""

from .reader import SBMLModel, read_sbml

__all__ = ["SBMLModel", "read_sbml"]
