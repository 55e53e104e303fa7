"""Questions to ask of an `Optimizer`: can its model be trusted, and which variables matter."""

from botorch_ext.diagnostics.effects import importance
from botorch_ext.diagnostics.figures import contour, slices
from botorch_ext.diagnostics.validation import CrossValidation, cross_validate

__all__ = ["CrossValidation", "contour", "cross_validate", "importance", "slices"]
