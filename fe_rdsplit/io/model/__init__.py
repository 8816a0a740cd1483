"""Model files, in TOML."""

from .reader import Model, read_model

__all__ = ["Model", "read_model"]
