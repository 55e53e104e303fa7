"""Search spaces: a box, or named variables."""

from botorch_ext.space.variables import Categorical, Integer, Real

__all__ = ["Categorical", "Integer", "Real"]
