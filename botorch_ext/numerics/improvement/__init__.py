"""The improvement of a Gaussian prediction: its moments, and formulas that are built from them."""

# The manual of the first release imports this from here.
from botorch_ext.numerics.improvement.single_point import log_pi

__all__ = ["log_pi"]
