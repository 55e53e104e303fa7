"""Criteria, as BoTorch acquisition functions. Larger is better."""

from botorch_ext.acquisition.analytic import (
    MGFI,
    GeneralizedExpectedImprovement,
    LogGeneralizedExpectedImprovement,
    LogMGFI,
    LogWeightedExpectedImprovement,
    WeightedExpectedImprovement,
)
from botorch_ext.acquisition.multiplied import (
    LogMultipliedExpectedImprovement,
    MultipliedExpectedImprovement,
    MultipliedqExpectedImprovement,
    qLogMultipliedExpectedImprovement,
    qMultipliedExpectedImprovement,
)

__all__ = [
    "MGFI",
    "GeneralizedExpectedImprovement",
    "LogGeneralizedExpectedImprovement",
    "LogMGFI",
    "LogMultipliedExpectedImprovement",
    "LogWeightedExpectedImprovement",
    "MultipliedExpectedImprovement",
    "MultipliedqExpectedImprovement",
    "WeightedExpectedImprovement",
    "qLogMultipliedExpectedImprovement",
    "qMultipliedExpectedImprovement",
]
