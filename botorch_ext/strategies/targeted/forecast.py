"""What the model expects of the front, and whether the search has got there."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from botorch_ext import targeting
from botorch_ext.strategies.core.step import Step
from botorch_ext.targeting.reference import edge_of_dominated

# How many tolerances the observed front may lag behind the simulated ones at convergence.
_LAG_IN_TOLERANCES = 10


@dataclass(frozen=True, kw_only=True)
class FrontForecast:
    """Estimates from fronts that are simulated by the model. All tensors are on the CPU.

    Attributes:
        observed: The `k x objectives` feasible front of the data.
        simulated: The fronts of the model's draws.
        ideal: The estimated Ideal point.
        nadir: The estimated Nadir point.
        target: The user's, if any.
        ref_point: The moving reference point.
    """

    observed: Tensor
    simulated: list[Tensor]
    ideal: Tensor
    nadir: Tensor
    target: Tensor | None
    ref_point: Tensor

    def has_converged(self, tolerance: float) -> bool:
        """Whether the model is sure of the front near the target, and the data have reached it."""
        simulated_margin = np.median([self._best_margin(front) for front in self.simulated])
        lag = float(simulated_margin) - self._best_margin(self.observed)
        if lag > _LAG_IN_TOLERANCES * tolerance:
            return False
        uncertainty = targeting.line_uncertainty(
            self.simulated, self.ideal, self.nadir, self.target
        )
        return uncertainty < tolerance

    def with_attainable_centre(self) -> "FrontForecast":
        """The same, with the reference point where the Nadir–Ideal line leaves what is dominated.

        The paper's point is a projection, which lies beyond a concave front. There mEI can only
        hope for a surprise. This one can be beaten until the centre itself has been evaluated.
        """
        return replace(self, ref_point=edge_of_dominated(self.observed, self.ideal, self.nadir))

    def _best_margin(self, front: Tensor) -> float:
        """By how much the front beats the reference point, in ranges from Nadir to Ideal."""
        margins = (front - self.ref_point) / (self.ideal - self.nadir)
        return float(margins.amin(1).max())


def forecast_front(step: Step, front: np.ndarray, safeguards: bool) -> FrontForecast:
    """Simulate the front, given the observed one. `safeguards` is as in `Targeted`."""
    observed = torch.from_numpy(front)
    target = step.problem.target
    if target is not None:
        target = target.cpu()
    draws = targeting.simulate_fronts(
        step.model,
        step.box,
        constraints=step.problem.num_constraints,
        trim=safeguards,
        seed=step.rng,
    )
    simulated = [draw.cpu().double() for draw in draws] or [observed]
    ideal, nadir = targeting.ideal_and_nadir(simulated)
    return FrontForecast(
        observed=observed,
        simulated=simulated,
        ideal=ideal,
        nadir=nadir,
        target=target,
        ref_point=targeting.moving_reference(observed, ideal, nadir, target, scaled=safeguards),
    )
