"""Acquisition functions, as BoTorch acquisition functions. Larger is better."""

from botorch_ext.acquisition import input_constructors  # noqa: F401  (registers them)
from botorch_ext.acquisition.analytic import (
    MGFI,
    GeneralizedExpectedImprovement,
    LogGeneralizedExpectedImprovement,
    LogMGFI,
    LogWeightedExpectedImprovement,
    WeightedExpectedImprovement,
)
from botorch_ext.acquisition.base import ClosedFormCriterion, ImprovementCriterion
from botorch_ext.acquisition.batch.q_hypervolume import qLogHypervolumeGain
from botorch_ext.acquisition.batch.q_improvement import qLogGeneralizedExpectedImprovement, qLogMGFI
from botorch_ext.acquisition.batch.q_multiplied import (
    MultipliedqExpectedImprovement,
    qLogMultipliedExpectedImprovement,
    qMultipliedExpectedImprovement,
)
from botorch_ext.acquisition.multiplied import (
    LogMultipliedExpectedImprovement,
    MultipliedExpectedImprovement,
)
from botorch_ext.acquisition.niching import NichingAcquisition
from botorch_ext.acquisition.vector import PIEI, StackedCriteria, qCriteriaHypervolume

__all__ = [
    "MGFI",
    "PIEI",
    "ClosedFormCriterion",
    "GeneralizedExpectedImprovement",
    "ImprovementCriterion",
    "LogGeneralizedExpectedImprovement",
    "LogMGFI",
    "LogMultipliedExpectedImprovement",
    "LogWeightedExpectedImprovement",
    "MultipliedExpectedImprovement",
    "MultipliedqExpectedImprovement",
    "NichingAcquisition",
    "StackedCriteria",
    "WeightedExpectedImprovement",
    "qCriteriaHypervolume",
    "qLogGeneralizedExpectedImprovement",
    "qLogHypervolumeGain",
    "qLogMGFI",
    "qLogMultipliedExpectedImprovement",
    "qMultipliedExpectedImprovement",
]
