"""Run a model file for many values of its parameters."""

from .study import sweep_model

__all__ = ["sweep_model"]
