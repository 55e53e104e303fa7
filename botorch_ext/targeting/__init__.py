"""Where to aim on a Pareto front (Gaudrie et al., 2020, "Targeting Solutions in Bayesian
Multi-Objective Optimization: Sequential and Batch Versions").

Points are in the objectives' own units and signs, and `maximize` is a bool or one for each
objective. No result depends on the units.
"""

from botorch_ext.targeting.reference import (
    front_center,
    ideal_and_nadir,
    line_uncertainty,
    moving_reference,
)
from botorch_ext.targeting.simulation import simulate_fronts

__all__ = [
    "front_center",
    "ideal_and_nadir",
    "line_uncertainty",
    "moving_reference",
    "simulate_fronts",
]
