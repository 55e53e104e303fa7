"""Search spaces: a box, named variables or a pool, with constraints between them."""

from botorch_ext.space.constraints import AtMost, Linear
from botorch_ext.space.pool import Pool
from botorch_ext.space.variables import Categorical, Integer, Ordinal, Real

__all__ = ["AtMost", "Categorical", "Integer", "Linear", "Ordinal", "Pool", "Real"]
