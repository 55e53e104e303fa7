"""Surrogates, as BoTorch models."""

from botorch_ext.models.snapshot import freeze

__all__ = ["freeze"]
