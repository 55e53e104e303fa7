"""The default for several objectives."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext import targeting
from botorch_ext.acquisition.region import ReachRegion, fill_region
from botorch_ext.models.gaussian import pooled_mean
from botorch_ext.models.views import orient, tell
from botorch_ext.strategies.base import Strategy
from botorch_ext.strategies.step import Step
from botorch_ext.targeting.reference import closeness, non_dominated

# With `widen`, the target is aimed at directly while this share of simulated fronts reaches it.
_PLAUSIBLE = 0.1
# How far toward the Nadir the region opens once the search has converged without meeting a target.
_OPENING = 0.2


class Targeted(Strategy):
    """Aim at a target, or with none at the centre of the front (Gaudrie et al.).

    It maximises mEI, or greedy q-mEI for batches and pending points, at the moving reference
    point. A target out of reach leads to the nearest part of the front.

    Args:
        widen: False is the paper's R/C-mEI, which keeps refining one point of the front. True aims
            at the target itself while that is plausible, and once it is met fills the target's
            region by hypervolume improvement. With no target, or one out of reach, it fills the
            region around the point that it has converged to.
        constraints: How many of the outcomes, counted from the last, are constraints that are
            feasible up to 0. `maximize` and `target` cover the objectives only.
        stop: End the run once it has converged.
        tolerance: The line uncertainty below which it has converged.
    """

    most_objectives = check.MAX_OBJECTIVES

    def __init__(
        self,
        widen: bool = True,
        *,
        constraints: int = 0,
        stop: bool = False,
        tolerance: float = 1e-3,
    ) -> None:
        self.widen, self.stop = widen, stop
        self.constraints = check.count("constraints", constraints, 0)
        self.tolerance = float(check.positive("tolerance", tolerance))

    def _propose(self, step: Step, q: int) -> Tensor:
        step, m = self._without_constants(step)
        Y = step.Y.double().cpu().numpy()
        corner, filling = self._aim(step, m, _feasible_front(Y, m))
        step.notes["reference"] = corner
        violation = (Y[:, m:].clip(min=0) / (Y[:, m:].std(0) + 1e-300)).sum(1)
        order = np.lexsort((-closeness(Y[:, :m], corner.cpu().numpy()), violation))
        sample = step.sample(step.X[order[: 8 if filling else 4].tolist()])
        if not filling:
            return step.maximize(ReachRegion(step.model, corner, step.pending), q, sample)

        model, newest, batch = step.model, step.pending, []
        for _ in range(q):
            if len(newest):
                believed = pooled_mean(model, newest)
                model, Y = tell(model, newest), np.vstack([Y, believed.cpu().numpy()])
            criterion = fill_region(model, corner, _feasible_front(Y, m))
            newest = step.after(*batch).maximize(criterion, 1, sample)
            batch.append(newest)
        return torch.cat(batch)

    def _without_constants(self, step: Step) -> tuple[Step, int]:
        """The request without outcomes that cannot guide it, and how many objectives are left."""
        total = step.Y.shape[1]
        m, low, high = total - self.constraints, step.Y.amin(0).tolist(), step.Y.amax(0).tolist()
        objectives = [j for j in range(m) if high[j] > low[j]] or [0]
        kept = objectives + [j for j in range(m, total) if high[j] > low[j] or low[j] > 0]
        if len(kept) == total:
            return step, m
        ones, target = torch.ones_like(step.signs[kept]), step.target
        model, target = (
            orient(step.model, ones, kept),
            None if target is None else target[objectives],
        )
        return replace(step, source=model, Y=step.Y[:, kept], signs=ones, target=target), len(
            objectives
        )

    def _aim(self, step: Step, m: int, observed: np.ndarray) -> tuple[Tensor, bool]:
        """The corner of the region to aim at, and whether to fill the region or just to reach it."""
        target, front = step.target, torch.from_numpy(observed).to(step.Y.device)
        if not len(front):
            return step.Y[:, :m].amin(0), False
        if m == 1:
            return front[0], False
        met = target is not None and bool((front >= target).all(1).any())
        if target is not None and self.widen and met and not self.stop:
            return target, True

        drawn = targeting.simulate_fronts(
            step.model, step.box, constraints=step.Y.shape[1] - m, seed=step.rng
        )
        fronts = [Y.cpu().double() for Y in drawn] or [front.cpu()]
        ideal, nadir = targeting.ideal_and_nadir(fronts)
        reaching = (
            0 if target is None else np.mean([(target.cpu() <= Y).all(1).any() for Y in fronts])
        )
        direct = self.widen and (met or reaching >= _PLAUSIBLE)
        converged = (self.stop or (self.widen and not direct)) and (
            targeting.line_uncertainty(fronts, ideal, nadir, target) < self.tolerance
        )
        # The model may be sure of a front that no evaluation has come near yet.
        reference = targeting.moving_reference(front, ideal, nadir, target)
        lag = np.median([((Y - reference.cpu()) / (ideal - nadir)).amin(1).max() for Y in fronts])
        converged = converged and not lag > 10 * self.tolerance
        if converged and self.stop and (met or not direct):
            step.notes["converged"] = True
        if target is not None and direct:
            return target, met
        if converged and self.widen:
            return torch.minimum(reference, reference.lerp(nadir.to(reference), _OPENING)), True
        return reference, False


def _feasible_front(Y: np.ndarray, m: int) -> np.ndarray:
    values = Y[(Y[:, m:] <= 0).all(1), :m]
    return values[non_dominated(values)]
