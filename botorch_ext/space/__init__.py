"""Search spaces: a box, or named variables, with linear constraints between them."""

from botorch_ext.space.constraints import Linear
from botorch_ext.space.variables import Categorical, Integer, Ordinal, Real

__all__ = ["Categorical", "Integer", "Linear", "Ordinal", "Real"]
