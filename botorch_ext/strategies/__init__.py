"""Whole methods: data and a model in, q points out. `Strategy.propose` is their one entry."""

from botorch_ext.strategies.auto import Auto
from botorch_ext.strategies.base import Strategy
from botorch_ext.strategies.front import Front
from botorch_ext.strategies.hybrid import SMBOEA
from botorch_ext.strategies.instances import MGEI, MultiInstance, Portfolio, RandomScalarization
from botorch_ext.strategies.model_free import Evolution, LatinHypercube, RandomSearch
from botorch_ext.strategies.mspot import MSPOT
from botorch_ext.strategies.noisy import OCBA, Robust
from botorch_ext.strategies.own_acqf import Data
from botorch_ext.strategies.populations import MOIMBO, PIEI, Niching
from botorch_ext.strategies.problem import Problem
from botorch_ext.strategies.schedules import Exponential, Linear, Logarithmic, Stepwise
from botorch_ext.strategies.single import ConstantLiar, KrigingBeliever, SingleCriterion
from botorch_ext.strategies.step import Step
from botorch_ext.strategies.targeted import Targeted

__all__ = [
    "MGEI",
    "MOIMBO",
    "MSPOT",
    "OCBA",
    "PIEI",
    "SMBOEA",
    "Auto",
    "ConstantLiar",
    "Data",
    "Evolution",
    "Exponential",
    "Front",
    "KrigingBeliever",
    "LatinHypercube",
    "Linear",
    "Logarithmic",
    "MultiInstance",
    "Niching",
    "Portfolio",
    "Problem",
    "RandomScalarization",
    "RandomSearch",
    "Robust",
    "SingleCriterion",
    "Step",
    "Stepwise",
    "Strategy",
    "Targeted",
]
