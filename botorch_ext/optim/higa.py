"""HIGA-MO: gradient ascent of the hypervolume (Wang, 2018, section 4.2)."""

import math
from collections.abc import Callable
from typing import Any

import moocore
import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import is_log
from botorch_ext._versions import MultiOutputAcquisitionFunctionWrapper
from botorch_ext.acquisition.vector import PIEI, Criteria, StackedCriteria, as_vector
from botorch_ext.numerics.ascent.derivative_free import central_differences
from botorch_ext.numerics.axes import host_tables, take_host_rows
from botorch_ext.numerics.gp.kernels import distances_within
from botorch_ext.numerics.outcomes.dominance import best_subset, host_ranks, layer_weights
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.sampling import Seed, generator
from botorch_ext.optim.generators.arguments import FixedFeatures, refuse_constraints
from botorch_ext.optim.search.scoring import evaluate, gradient_of_sum, score

# Maps `b x 1 x d` points to the logs of k criteria's heights above the reference point.
LogValues = Callable[[Tensor], Tensor]

_ROUNDS = 3
# The first step of the first round, in the unit cube, and how much shorter each later round's is.
_FIRST_STEP = 0.05
_STEP_DECAY = 3
# The least size of the archive and of the first population. A first population larger than q finds
# parts of the front that q points would pass by, but only up to a size is that worth its cost.
_LEAST_ARCHIVE = 32
_LEAST_FIRST_POPULATION = 16
_LARGEST_DOUBLED_Q = 32
# The step size follows the agreement p of successive gradients: p ← 0.8 p + 0.2 ⟨g, g_previous⟩,
# and σ ← σ exp(0.7 p). It stays below a share of the distance to the nearest neighbour.
_OLD_AGREEMENT = 0.8
_NEW_AGREEMENT = 0.2
_ADAPTATION = 0.7
_NEIGHBOUR_SHARE = 0.4
_LEAST_STEP_LIMIT = 1e-5
# A plain criterion is measured from this share of its range below its worst sampled value.
_MARGIN = 0.1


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

    Each point follows the gradient of the hypervolume of its own non-dominated layer, with its own
    step size. The volume is measured from 0 for `PIEI` and for the quantity behind a log criterion,
    and from just below the worst sampled value otherwise. The ascent works in logs, so it moves
    where they underflow. It runs in three rounds, each from the best q of all the points met
    before.

    Args:
        criteria: A vector criterion, or a list of two or more single-point criteria.
        bounds: `2 x d`, or a `Box` with discrete columns.
        q: How many points.
        iterations: Gradient steps in all.
        raw_samples: Quasi-random points from which the first population is chosen.
        extra_starts: Further `k x d` points to choose it from.
        X_pending: `k x d` points that must not be returned.
        fixed_features: Columns to hold at a value, as in `optimize_acqf`.
        seed: Makes the batch repeatable. By default it follows `torch.manual_seed`.
        **constraints: BoTorch's constraints on the inputs, which are refused.

    Returns:
        The `q x d` points and their `q x k` values.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_ext.acquisition import PIEI
        >>> from botorch_ext.optim import optimize_acqf_higa
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> acqf = PIEI(SingleTaskGP(X, Y), Y.max())
        >>> optimize_acqf_higa(acqf, bounds, q=3, iterations=30)[0].shape
        torch.Size([3, 2])

    Source:
        Wang (2018), "Stochastic and deterministic algorithms for continuous black-box
        optimization", section 4.2.
    """
    refuse_constraints("optimize_acqf_higa", constraints)
    vector = as_vector(criteria)
    box = Box.of(bounds).fix(fixed_features)
    rng = generator(seed)
    q = check.batch_size(q)
    steps = math.ceil(check.count("iterations", iterations) / _ROUNDS)
    num_samples = max(check.count("raw_samples", raw_samples), q)
    samples = box.points(box.sample(num_samples, rng), box.snap(box.points(extra_starts)))
    log_values = _in_logs(vector, samples)
    pending = box.points(X_pending)

    archive = _select(log_values, samples, max(4 * q, _LEAST_ARCHIVE))
    is_repeat = torch.zeros_like(archive[..., 0], dtype=torch.bool)
    first_size = max(2 * q, _LEAST_FIRST_POPULATION) if q <= _LARGEST_DOUBLED_Q else q
    for round_, size in enumerate([first_size] + [q] * (_ROUNDS - 1)):
        starts = _select(log_values, archive, size, is_repeat)
        first_step = _FIRST_STEP / _STEP_DECAY**round_
        population = _ascend(log_values, box, starts, steps, first_step, rng)
        is_repeat = is_repeat | ~box.is_new(archive, population)
        is_repeat = torch.cat([is_repeat.new_zeros(population.shape[:-1]), is_repeat])
        archive = box.points(population, archive)

    # Thinning the archive is greedy, so it can lose to the last population as it stands.
    top = score(log_values, archive).amax(0)
    thinned = _select(log_values, archive, len(population), is_repeat)
    volumes = [_hypervolumes(score(log_values, X) - top) for X in (thinned, population)]
    X = torch.where((box.tensor(volumes[0] - volumes[1]) >= 0).unsqueeze(-1), thinned, population)
    X = box.distinct(box.points(X, box.missing(q - len(X))), pending, rng)
    return X, evaluate(vector, X)


def _select(log_values: LogValues, X: Tensor, size: int, is_repeat: Tensor | None = None) -> Tensor:
    """Each problem's best points by non-dominated layer, and then by hypervolume contribution."""
    logs = score(log_values, X).clamp_min(-1e300)
    if logs.shape[-1] < 2:
        raise ValueError("`criteria` must hold two or more; maximise one with `optimize_acqf`.")
    if is_repeat is not None:
        logs = logs.masked_fill(is_repeat.unsqueeze(-1), -2e300)
    rows = [
        best_subset(host_ranks(own), np.exp(own - own.max(0)), size, reference=0.0)
        for own in host_tables(logs)
    ]
    return take_host_rows(X, rows)


def _hypervolumes(logs: Tensor) -> np.ndarray:
    """The hypervolume of each problem's `q x (R) x k` log-values."""
    origin = np.zeros(logs.shape[-1])
    each = [moocore.hypervolume(own, ref=origin, maximise=True) for own in host_tables(logs.exp())]
    return np.reshape(each, logs.shape[1:-1])


def _in_logs(vector: AcquisitionFunction, samples: Tensor) -> LogValues:
    if isinstance(vector, PIEI):
        return vector.log_values
    parts: list[Any] = [vector]
    if isinstance(vector, StackedCriteria):
        parts = list(vector.criteria)
    elif isinstance(vector, MultiOutputAcquisitionFunctionWrapper):
        parts = vector.acqfs
    sampled = score(vector, samples)
    is_log_already = sampled.new_tensor([is_log(part) for part in parts]) > 0
    worst = sampled.nan_to_num(neginf=math.inf).amin(0)
    margin = (_MARGIN * (sampled.amax(0) - worst)).clamp_min(1e-300)

    def log_values(X: Tensor) -> Tensor:
        values = vector(X).double()
        heights = ((values - worst) / margin + 1).clamp_min(1e-9)
        return torch.where(is_log_already, values, heights.log())

    return log_values


def _ascend(
    log_values: LogValues,
    box: Box,
    X: Tensor,
    steps: int,
    first_step: float,
    rng: np.random.Generator,
) -> Tensor:
    """One round. A point that has no gradient starts again at a random place."""
    unit = box.to_unit(X)
    step_size = torch.full_like(unit[..., :1], first_step)
    agreement = torch.zeros_like(step_size)
    previous_direction = torch.zeros_like(unit)
    restart_points = box.tensor(rng.random((steps, len(unit), box.d)))
    to_unit_gradient = box.width * ~box.is_category
    _, probe = gradient_of_sum(log_values, X.unsqueeze(-2))
    has_gradient = bool(probe.isfinite().all() and probe.any())

    for step in range(steps):
        X = box.from_unit(unit).unsqueeze(-2)
        if has_gradient:
            _, gradient = gradient_of_sum(log_values, X, _layer_weights)
        else:
            gradient = _differenced_gradient(log_values, box, X, step_size)
        gradient = (gradient.squeeze(-2).double() * to_unit_gradient).nan_to_num(0, 0, 0)
        is_stuck = gradient.abs().amax(-1, keepdim=True) == 0
        has_room = torch.where(gradient > 0, unit < 1, unit > 0)
        direction = torch.nn.functional.normalize(gradient * has_room, dim=-1, eps=1e-300).to(
            unit.dtype
        )

        cosine = (direction * previous_direction).sum(-1, keepdim=True)
        agreement = _OLD_AGREEMENT * agreement + _NEW_AGREEMENT * cosine
        to_nearest = distances_within(unit, diagonal=1.0).amin(-1, keepdim=True)
        limit = (_NEIGHBOUR_SHARE * to_nearest).clamp_min(_LEAST_STEP_LIMIT)
        step_size = torch.minimum(step_size * (_ADAPTATION * agreement).exp(), limit)
        unit = torch.addcmul(unit, step_size, direction).clamp(0, 1)
        previous_direction = direction
        if step < steps - 1:
            unit = torch.where(is_stuck, restart_points[step], unit)
            step_size = step_size.masked_fill(is_stuck, first_step)
    return box.from_unit(unit)


def _layer_weights(logs: Tensor) -> Tensor:
    """`layer_weights` of `q x (R) x k` log-values."""
    return layer_weights(logs.double().movedim(0, -2)).movedim(-2, 0)


def _differenced_gradient(log_values: LogValues, box: Box, X: Tensor, step_size: Tensor) -> Tensor:
    """The hypervolume's gradient at `q x (R) x 1 x d` points, over steps of their own sizes."""
    weights = _layer_weights(score(log_values, X.squeeze(-2)))
    x = X.reshape(len(X), -1, box.d)

    def weighted(trials: Tensor) -> Tensor:
        logs = score(log_values, trials.reshape(-1, *box.problems, box.d))
        return (logs.view(len(trials), *weights.shape) * weights).sum(-1).view(trials.shape[:-1])

    _, gradient = central_differences(
        weighted, box.lower, box.upper, step_size.view(len(X), -1, 1)
    )(x)
    return gradient.reshape(X.shape)
