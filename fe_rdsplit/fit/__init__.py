"""Fit the parameters of a model file to measured data."""

from .result import Fit
from .search import fit_model

__all__ = ["Fit", "fit_model"]
