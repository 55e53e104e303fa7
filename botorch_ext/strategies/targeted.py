"""The default for several objectives."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext import targeting
from botorch_ext.acquisition.constrained import (
    log_hypervolume_improvement,
    log_probability_of_dominating,
    qLogConstrainedMEI,
)
from botorch_ext.models.gaussian.fantasies import fantasize
from botorch_ext.models.gaussian.moments import posterior_mean
from botorch_ext.models.gaussian.views import select_outputs
from botorch_ext.numerics.outcomes.dominance import non_dominated
from botorch_ext.strategies.base import Strategy
from botorch_ext.strategies.step import Step
from botorch_ext.targeting.reference import worst_margin

# With `widen`, the target is aimed at directly while some point has this chance of meeting it.
_PLAUSIBLE = 1e-3
# How far toward the Nadir the region opens once the search has converged without meeting a target.
_OPENING = 0.2
# With the region in hand, long shots seldom pay, so filling counts this share of σ.
_DOUBT = 0.75


class Targeted(Strategy):
    """Aim at a target, or with none at the centre of the front (Gaudrie et al.).

    It maximises mEI, or greedy q-mEI for batches and pending points, at the moving reference
    point. A target out of reach leads to the nearest part of the front. As in the paper, the
    default model expects no noise, though it learns it from strong evidence.

    Args:
        widen: False is the paper's R/C-mEI, which keeps refining one point of the front. True takes
            the point that is likeliest to meet the target while that is plausible, and once it is
            met fills the target's region by hypervolume improvement. With no target, or one out of
            reach, it fills the region around the point that it has converged to.
        constraints: How many of the outcomes, counted from the last, are constraints that are
            feasible up to 0. `maximize` and `target` cover the objectives only.
        stop: End the run once it has converged.
        tolerance: The line uncertainty below which it has converged.
    """

    most_objectives, expects_no_noise = check.MAX_OBJECTIVES, True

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
        front, target = _feasible_front(step.Y.double().cpu().numpy(), m), step.target
        if not len(front) or m == 1:
            corner = step.box.tensor(front[0]) if len(front) else step.Y[:, :m].amin(0)
            return _reach(step, corner, q)
        met = target is not None and (front >= target.cpu().numpy()).all(1).any()
        if self.widen and target is not None:
            if met:
                if self.stop:
                    self._reference(step, front)
                return _fill(step, target, q)
            chance = log_probability_of_dominating(step.model, target)
            surest = step.maximize(chance, 1, _sample(step, target))
            if chance(surest.unsqueeze(0)).exp() > _PLAUSIBLE:
                # mEI would hold out for a wide margin, and so needs more evaluations to get there.
                first = step.box.points(None if len(step.pending) else surest)
                return step.box.points(first, _reach(step.after(first), target, q - len(first)))
        reference, nadir, converged = self._reference(step, front)
        if target is not None and not met and (reference > target).any():
            # An Ideal that is still a guess would lead the search away from a target not yet met.
            reference = target
        if converged and self.widen:
            return _fill(step, torch.minimum(reference, reference.lerp(nadir, _OPENING)), q)
        return _reach(step, reference, q)

    def _reference(self, step: Step, observed: np.ndarray) -> tuple[Tensor, Tensor, bool]:
        """The moving reference point, the Nadir, and whether the search has converged."""
        front, target = torch.from_numpy(observed), step.target
        limits = step.Y.shape[1] - front.shape[1]
        drawn = targeting.simulate_fronts(step.model, step.box, constraints=limits, seed=step.rng)
        fronts = [Y.cpu().double() for Y in drawn] or [front]
        ideal, nadir = targeting.ideal_and_nadir(fronts)
        reference = targeting.moving_reference(front, ideal, nadir, target)
        # The model may be sure of a front that no evaluation has come near yet.
        margins = [((Y - reference) / (ideal - nadir)).amin(1).max() for Y in (front, *fronts)]
        lag = np.median(margins[1:]) - float(margins[0])
        converged = (
            (self.stop or self.widen)
            and not lag > 10 * self.tolerance
            and (targeting.line_uncertainty(fronts, ideal, nadir, target) < self.tolerance)
        )
        if converged and self.stop:
            step.notes.add("converged")
        return reference.to(step.Y.device), nadir.to(step.Y.device), converged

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
            select_outputs(step.model, kept, ones),
            None if target is None else target[objectives],
        )
        return replace(step, source=model, Y=step.Y[:, kept], signs=ones, target=target), len(
            objectives
        )


def _sample(step: Step, corner: Tensor, leaders: int = 4) -> Tensor:
    """Starts over the box, and around the feasible points that do best toward the corner."""
    Y, m = step.Y.double().cpu().numpy(), len(corner)
    violation = (Y[:, m:].clip(min=0) / (Y[:, m:].std(0) + 1e-300)).sum(1)
    order = np.lexsort((-worst_margin(Y[:, :m], corner.cpu().numpy()), violation))
    return step.sample(step.X[order[:leaders].tolist()])


def _reach(step: Step, corner: Tensor, q: int) -> Tensor:
    if not q:
        return step.box.points()
    return step.maximize(
        qLogConstrainedMEI(step.model, corner, step.pending), q, _sample(step, corner)
    )


def _fill(step: Step, corner: Tensor, q: int) -> Tensor:
    """Hypervolume improvement, believing the prediction at each chosen or pending point."""
    model, Y, sample = step.model, step.Y, _sample(step, corner, 8)
    newest = step.pending
    batch: list[Tensor] = []
    for _ in range(q):
        if len(newest):
            model, Y = fantasize(model, newest), torch.cat([Y, posterior_mean(model, newest)])
        front = _feasible_front(Y.double().cpu().numpy(), len(corner))
        newest = step.after(*batch).maximize(
            log_hypervolume_improvement(model, corner, front, _DOUBT), 1, sample
        )
        batch.append(newest)
    return torch.cat(batch)


def _feasible_front(Y: np.ndarray, m: int) -> np.ndarray:
    values = Y[(Y[:, m:] <= 0).all(1), :m]
    return values[non_dominated(values)]
