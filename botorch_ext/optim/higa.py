"""HIGA-MO: gradient ascent of the hypervolume (Wang's thesis, section 4.2)."""

import math
from collections.abc import Callable
from typing import Any

import moocore
import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.acquisition.vector import Criteria, StackedCriteria, as_vector
from botorch_ext.numerics.ascent.derivative_free import central_differences
from botorch_ext.numerics.box import Box
from botorch_ext.numerics.gp.kernels import distances
from botorch_ext.numerics.outcomes.dominance import best_subset, host_ranks, layer_weights
from botorch_ext.numerics.sampling import Seed, generator
from botorch_ext.optim.generators import FixedFeatures, refuse_constraints
from botorch_ext.optim.scoring import evaluate, gradient_of_sum, score

LogValues = Callable[[Tensor], Tensor]
_ROUNDS = 3


def optimize_acqf_higa(
    criteria: Criteria,
    bounds: Tensor | Box,
    q: int,
    *,
    iterations: int = 120,
    raw_samples: int = 2048,
    extra_starts: Tensor | None = None,
    X_pending: Tensor | None = None,
    fixed_features: FixedFeatures = None,
    seed: Seed = None,
    **constraints: Any,
) -> tuple[Tensor, Tensor]:
    """Spread q points over the Pareto front of several criteria, such as `PIEI`.

    Each point climbs the hypervolume of its own non-dominated layer, with its own step size. The
    volume is measured from 0 for `PIEI` and for the quantity behind a log criterion, and from just
    below the worst sampled value otherwise. The ascent works in logs, so it moves where they
    underflow. It runs in three rounds, each from the best q of all the points met before.

    Args:
        criteria: A vector criterion, or a list of two or more single-point criteria.
        bounds: `2 x d`.
        q: How many points.
        iterations: Gradient steps in all.
        raw_samples: Quasi-random points from which the first population is chosen.
        extra_starts: Further `k x d` points to choose it from.
        X_pending: `k x d` points that must not be returned.
        fixed_features: Columns to hold at a value, as in `optimize_acqf`.
        seed: Makes the batch repeatable. By default it follows `torch.manual_seed`.

    Returns:
        The `q x d` points and their `q x k` values.
    """
    refuse_constraints("optimize_acqf_higa", constraints)
    vector = as_vector(criteria)
    box = Box.of(bounds).fix(fixed_features)
    rng = generator(seed)
    q = check.batch_size(q)
    steps = -(-check.count("iterations", iterations) // _ROUNDS)
    sample = box.sample(max(check.count("raw_samples", raw_samples), q), rng)
    pool = box.points(sample, box.snap(box.points(extra_starts)))
    log_values, pending = _in_logs(vector, pool), box.points(X_pending)

    def select(size: int, X: Tensor) -> Tensor:
        logs = score(log_values, X).clamp_min(-1e300).cpu().numpy()
        if logs.shape[1] < 2:
            raise ValueError("`criteria` must hold two or more; maximise one with `optimize_acqf`.")
        chosen = best_subset(host_ranks(logs), np.exp(logs - logs.max(0)), size, 0.0)
        return X[chosen.tolist()]

    archive = select(max(4 * q, 32), pool)
    # A larger first population finds parts of the front that q points would pass by.
    sizes = [max(2 * q, 16) if q <= 32 else q] + [q] * (_ROUNDS - 1)
    for turn, size in enumerate(sizes):
        climbed = _ascend(log_values, box, select(size, archive), steps, 0.05 / 3**turn, rng)
        archive = box.points(climbed, archive[box.is_new(archive, climbed)])
    # Thinning the archive is greedy, so it can lose to the last population as it stands.
    top = score(log_values, archive).amax(0)
    X = max(select(q, archive), climbed, key=lambda X: _volume(score(log_values, X) - top))
    X = box.distinct(box.points(X, box.farthest(X, q - len(X), rng)), pending, rng)
    return X, evaluate(vector, X)


def _volume(logs: Tensor) -> float:
    values = logs.exp().cpu().numpy()
    return moocore.hypervolume(values, ref=np.zeros(values.shape[1]), maximise=True)


def _in_logs(vector: AcquisitionFunction, sample: Tensor) -> LogValues:
    """The logs of the criteria's heights above the reference point."""
    if hasattr(vector, "log_values"):
        return vector.log_values  # type: ignore[return-value]
    values = score(vector, sample)
    parts = (
        vector.criteria
        if isinstance(vector, StackedCriteria)
        else getattr(vector, "acqfs", [vector])
    )
    is_log = values.new_tensor([getattr(part, "_log", False) for part in parts]) > 0
    low = values.nan_to_num(neginf=math.inf).amin(0)
    margin = (0.1 * (values.amax(0) - low)).clamp_min(1e-300)

    def log_values(X: Tensor) -> Tensor:
        values = vector(X).double()
        return torch.where(is_log, values, ((values - low) / margin + 1).clamp_min(1e-9).log())

    return log_values


def _ascend(
    log_values: LogValues,
    box: Box,
    X: Tensor,
    steps: int,
    first_step: float,
    rng: np.random.Generator,
) -> Tensor:
    unit = box.to_unit(X)
    size, trend = torch.full_like(unit[:, :1], first_step), torch.zeros_like(unit[:, :1])
    previous, fresh = torch.zeros_like(unit), box.tensor(rng.random((steps, *unit.shape)))
    itself = torch.eye(len(X), dtype=X.dtype, device=X.device) > 0
    scale = box.width * ~box.is_category
    probe = gradient_of_sum(log_values, X.unsqueeze(1))[1]
    has_gradient = bool(probe.isfinite().all() and probe.any())
    for step in range(steps):
        X = box.from_unit(unit).unsqueeze(1)
        if has_gradient:
            gradient = gradient_of_sum(log_values, X, lambda logs: layer_weights(logs.double()))[1]
        else:
            gradient = _differenced_gradient(log_values, box, X, size)
        gradient = (gradient.squeeze(1).double() * scale).nan_to_num(0, 0, 0)
        lost = gradient.abs().amax(1, keepdim=True) == 0
        gradient = gradient * torch.where(gradient > 0, unit < 1, unit > 0)
        direction = torch.nn.functional.normalize(gradient, eps=1e-300).to(unit.dtype)
        trend = 0.8 * trend + 0.2 * (direction * previous).sum(1, keepdim=True)
        nearest = distances(unit, unit).masked_fill(itself, 1.0).amin(1, keepdim=True)
        size = torch.minimum(size * (0.7 * trend).exp(), (0.4 * nearest).clamp_min(1e-5))
        unit, previous = torch.addcmul(unit, size, direction).clamp(0, 1), direction
        if step < steps - 1:
            unit, size = torch.where(lost, fresh[step], unit), size.masked_fill(lost, first_step)
    return box.from_unit(unit)


def _differenced_gradient(log_values: LogValues, box: Box, X: Tensor, size: Tensor) -> Tensor:
    """The hypervolume's gradient at `q x 1 x d` points, over steps of each point's own size."""
    weights = layer_weights(score(log_values, X.squeeze(1)))

    def weighted(trials: Tensor) -> Tensor:
        logs = score(log_values, trials.reshape(-1, box.d))
        return (logs.view(len(trials), *weights.shape) * weights).sum(-1)

    return central_differences(weighted, box.lower, box.upper, size.unsqueeze(1))(X)[1]
