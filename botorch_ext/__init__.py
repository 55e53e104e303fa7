"""Fast, tail-exact criteria, batch optimizers and targeting methods for BoTorch."""

from botorch_ext import strategies
from botorch_ext.loop import Optimizer, minimize
from botorch_ext.space import Categorical, Integer, Linear, Ordinal, Pool, Real

__all__ = [
    "Categorical",
    "Integer",
    "Linear",
    "Optimizer",
    "Ordinal",
    "Pool",
    "Real",
    "minimize",
    "strategies",
]
