"""The default for thousands of evaluations: a trust region with a local GP, and restarts.

As in TuRBO (Eriksson et al. 2019), the GP only chooses among candidates near the best points. The
region is an ellipsoid fitted to those points, so it follows a valley in any direction.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_ext.acquisition.formulas import ConfidenceBound
from botorch_ext.models.fitting.fit import MODELLED_POINTS
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.regions.ellipsoid import ELITE, Ellipsoid, start_of_last_search
from botorch_ext.optim.search.local import maximize_continuous
from botorch_ext.optim.search.scoring import best_first, score
from botorch_ext.strategies.step import Step

# A search begins with so many points from anywhere.
_FIRST_POINTS = 2 * ELITE
# The GP is fitted to so many points, the nearest to the centre.
_NEIGHBOURS = 256
# Each point is the best of so many candidates by μ + λσ, with this λ.
_CANDIDATES = 8
_UCB_WEIGHT = 2.0
# In standard deviations of the region: how far its centre may move toward the best prediction.
_REACH = 2.0
_ASCENT_STEPS = 40
# The region's least standard deviation along a discrete variable, in steps.
_LEAST_STEPS = 0.3
# How many of its categories a candidate draws anew, on average.
_REDRAWN_CATEGORIES = 0.5
# Under constraints, candidates are drawn up to so many times.
_ATTEMPTS = 16


def is_long_run(step: Step) -> bool:
    """Whether the run has, or will have, more points than one GP is given, and numbers to vary."""
    is_long = max(len(step.X), step.budget or 0) > MODELLED_POINTS
    is_default = step.default_gp is not None and not step.has_sources and step.box.listing is None
    # The trust region knows only its own context, where the global model learns from the others.
    is_new_context = step.has_other_contexts and step.num_allowed < _FIRST_POINTS
    return is_long and is_default and not is_new_context and bool(_free_numbers(step.box))


def in_trust_region(step: Step, q: int) -> Tensor:
    """q points of the search that is going on, or the first of the next."""
    box = step.box
    columns = _free_numbers(box)
    X, Y = step.allowed
    unit = box.to_unit(X)[:, columns].double().cpu().numpy()
    y = Y[:, 0].double().cpu().numpy()
    start = start_of_last_search(unit, y)
    if len(X) - start < _FIRST_POINTS:
        return step.top_up(box.sample(q, step.rng), q)

    order = start + np.argsort(-y[start:], kind="stable")
    steps = (box.is_discrete / (box.width + 1))[columns].double().cpu().numpy()
    region = _Region(box, columns, Ellipsoid.of(unit[order], _LEAST_STEPS * steps))
    elite = X[order[:ELITE].tolist()]
    model = _local_model(_from_allowed_point_on(step, start), region)
    centre = _best_prediction(model, region, elite[0])

    candidates = _candidates(step, region, centre, elite, _CANDIDATES * q)
    bound = ConfidenceBound(model, weight=box.tensor(_UCB_WEIGHT))
    candidates = candidates[best_first(score(bound, region.whitened(candidates)))]
    num_started = len(step.X) + len(step.pending)
    if (num_started + q) // ELITE > num_started // ELITE:
        # Once for as many points as the elite has, the best prediction is tried itself.
        best = box.settled(region.points(centre[None], elite[:1]))
        candidates = box.points(best[box.contains(best)], candidates)
    candidates = candidates[: 2 * q]
    return step.top_up(candidates[box.is_new(candidates, step.taken)][:q], q)


def _free_numbers(box: Box) -> list[int]:
    return ((box.width > 0) & ~box.is_category).nonzero()[:, 0].tolist()


@dataclass(frozen=True)
class _Region:
    """The ellipsoid in the unit cube of some columns of the box."""

    box: Box
    columns: list[int]
    ellipsoid: Ellipsoid

    def whitened(self, X: Tensor) -> Tensor:
        """The points as the local GP sees them. The other columns stay."""
        unit = self.box.to_unit(X)[:, self.columns].double().cpu().numpy()
        X = X.clone()
        X[:, self.columns] = self.box.tensor(self.ellipsoid.whitened(unit))
        return X

    def points(self, z: np.ndarray, like: Tensor) -> Tensor:
        """The box's points nearest to whitened coordinates, with the other columns of `like`."""
        unit = self.box.to_unit(like)
        unit[:, self.columns] = self.box.tensor(self.ellipsoid.centre + z @ self.ellipsoid.root)
        return self.box.from_unit(unit.clamp(0, 1))


def _from_allowed_point_on(step: Step, start: int) -> Step:
    """The request without earlier searches, whose points would lead back to their optimum."""
    rows = torch.arange(len(step.X), device=step.X.device)
    if start and step.is_allowed is not None and step.is_allowed.any():
        start = int(rows[step.is_allowed][start])
    return step.with_rows(rows[start:])


def _local_model(step: Step, region: _Region) -> Model:
    whitened = region.whitened(step.X)
    rows = whitened[:, region.columns].norm(dim=1).argsort(stable=True)[:_NEIGHBOURS]
    X = whitened[rows]
    bounds = step.fitting_bounds.clone()
    spread = X[:, region.columns].std(0).mean()
    bounds[:, region.columns] = torch.stack([-2 * spread, 2 * spread]).unsqueeze(1)
    return replace(step.with_rows(rows), X=X, model_bounds=bounds).warped().model


def _best_prediction(model: Model, region: _Region, best: Tensor) -> np.ndarray:
    """The whitened point of the highest mean, by ascents from the best point and the centre."""
    starts = region.whitened(best.expand(2, -1))
    starts[1, region.columns] = 0.0
    reach = torch.zeros_like(best)
    reach[region.columns] = _REACH
    starts = starts.unsqueeze(1)
    mean = ConfidenceBound(model, weight=best.new_zeros(()))
    ends, values = maximize_continuous(
        mean, starts, starts - reach, starts + reach, max_iter=_ASCENT_STEPS
    )
    return ends[int(values.argmax()), 0, region.columns].double().cpu().numpy()


def _candidates(step: Step, region: _Region, centre: np.ndarray, elite: Tensor, n: int) -> Tensor:
    """About n points of the region that meet the constraints. Categories come from the elite."""
    box = step.box
    rng = step.rng
    found = box.points()
    for _ in range(_ATTEMPTS):
        like = elite[rng.integers(len(elite), size=n).tolist()]
        if box.categories:
            is_redrawn = box.tensor(rng.random(like.shape)) < _REDRAWN_CATEGORIES / len(
                box.categories
            )
            like = torch.where(is_redrawn, box.from_unit(box.tensor(rng.random(like.shape))), like)
        X = box.project(region.points(centre + rng.standard_normal((n, len(centre))), like))
        found = box.points(found, X[box.contains(X)])
        if len(found) >= n:
            break
    return found if len(found) else box.sample(n, rng)
