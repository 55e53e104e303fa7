"""MOI-MBO: a batch as the population of a multi-objective EA (Bischl et al., 2014)."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.acquisition.vector import PIEI, Criteria, as_vector
from botorch_ext.numerics.outcomes.dominance import host_ranks, least_contributor, rescale
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.regions.geometry import SAME_POINT
from botorch_ext.numerics.sampling import Seed, generator
from botorch_ext.optim.evolutionary import breed
from botorch_ext.optim.generators.arguments import FixedFeatures, refuse_constraints
from botorch_ext.optim.search.scoring import evaluate, score

DISTANCES = ("nn", "nb", None)
SELECTIONS = ("first", "hv")
# The default number of children: so many for each input, and at least so many for each point.
_CHILDREN_PER_INPUT = 200
_CHILDREN_PER_POINT = 30


class _Population(NamedTuple):
    """One row for each individual: its place in the unit cube, for distances, and its criteria."""

    unit: np.ndarray
    features: np.ndarray
    values: np.ndarray


def optimize_acqf_moi(
    criteria: Criteria,
    bounds: Tensor | Box,
    q: int,
    *,
    distance: str | None = "nn",
    selection: str = "first",
    iterations: int | None = None,
    brood: int | None = None,
    X_pending: Tensor | None = None,
    fixed_features: FixedFeatures = None,
    seed: Seed = None,
    **constraints: Any,
) -> tuple[Tensor, Tensor]:
    """Evolve q points that trade the criteria off against their distance from each other.

    A (q + 1) evolutionary algorithm: a child enters, and a member of the last non-dominated front
    leaves. The paper's ten variants take the criteria (mean, σ) or EI alone; mean, σ, "nn" and
    "first" did best there.

    Args:
        criteria: A vector criterion, a list of single-point criteria, or one.
        bounds: `2 x d`, or a `Box` with discrete columns.
        q: How many points.
        distance: A further objective: the distance to the nearest neighbour ("nn"), to the nearest
            one that is better in the first criterion ("nb"), or None.
        selection: Who leaves the last front: the worst in the first criterion ("first"), or the
            least hypervolume contributor ("hv").
        iterations: How many children. By default 200 d, and at least 30 q.
        brood: How many children are bred and scored together, before they enter one by one. By
            default q, which is faster than the paper's 1.
        X_pending: `k x d` points that count as neighbours.
        fixed_features: Columns to hold at a value, as in `optimize_acqf`.
        seed: Makes the batch repeatable. By default it follows `torch.manual_seed`.
        **constraints: BoTorch's constraints on the inputs, which are refused.

    Returns:
        The `q x d` points and their `q x k` values.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_ext.acquisition import PIEI
        >>> from botorch_ext.optim import optimize_acqf_moi
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> acqf = PIEI(SingleTaskGP(X, Y), Y.max())
        >>> optimize_acqf_moi(acqf, bounds, q=3, iterations=30)[0].shape
        torch.Size([3, 2])

    Source:
        Bischl et al. (2014), "MOI-MBO: Multiobjective Infill for Parallel Model-Based
        Optimization".
    """
    refuse_constraints("optimize_acqf_moi", constraints)
    distance = None if distance == "none" else distance
    check.choice("distance", distance, DISTANCES)
    check.choice("selection", selection, SELECTIONS)
    vector = as_vector(criteria)
    box = Box.of(bounds).fix(fixed_features)
    rng = generator(seed)
    q = check.batch_size(q)
    if iterations is None:
        iterations = max(_CHILDREN_PER_INPUT * box.d, _CHILDREN_PER_POINT * q)
    brood = q if brood is None else check.count("brood", brood)
    generations = math.ceil(check.count("iterations", iterations) / brood)
    pending = box.points(X_pending)
    pending_features = box.features(pending).double().cpu().numpy()
    # Logs give the same dominance and the same "first", and still differ where values underflow.
    acqf = vector.log_values if isinstance(vector, PIEI) and selection == "first" else vector

    def scored(unit: np.ndarray) -> _Population:
        X = box.from_unit(box.tensor(unit))
        features = box.features(X).double().cpu().numpy()
        return _Population(unit, features, score(acqf, X).cpu().numpy())

    population = scored(rng.random((q, box.d)))
    for _ in range(generations):
        mothers = rng.integers(q, size=brood)
        fathers = (mothers + rng.integers(1, max(q, 2), size=brood)) % q
        parents = population.unit[np.stack([mothers, fathers])]
        children = scored(breed(parents, 1.0, box, rng))
        everyone = _Population(*map(np.concatenate, zip(population, children, strict=True)))
        alive = np.arange(q)
        for child in range(q, q + brood):
            alive = np.append(alive, child)
            objectives = with_distance(
                everyone.values[alive], everyone.features[alive], pending_features, distance
            )
            alive = np.delete(alive, worst(objectives, selection))
        population = _Population(*(column[alive] for column in everyone))

    X = box.distinct(box.from_unit(box.tensor(population.unit)), pending, rng)
    return X, evaluate(vector, X)


def with_distance(
    values: np.ndarray, points: np.ndarray, pending: np.ndarray, distance: str | None
) -> np.ndarray:
    """The criteria and the distance objective. An exact repeat is worst in all of them."""
    gaps = cdist(points, points)
    to_pending = cdist(points, pending).min(1, initial=np.inf)
    is_repeat = np.tril(gaps < SAME_POINT, -1).any(1) | (to_pending < SAME_POINT)
    if distance is not None:
        is_other = ~np.eye(len(points), dtype=bool)
        is_better = values[:, :1] < values[:, 0]
        is_neighbour = is_other if distance == "nn" else is_better
        to_nearest = np.minimum(gaps.min(1, initial=np.inf, where=is_neighbour), to_pending)
        values = np.column_stack([values, to_nearest])
    return np.where(is_repeat[:, None], -np.inf, values)


def worst(objectives: np.ndarray, selection: str) -> int:
    """The individual that leaves the population: a member of the last front."""
    ranks = host_ranks(objectives.clip(-1e300, 1e300))
    last = np.flatnonzero(ranks == ranks.max())
    if selection == "first":
        return last[objectives[last, 0].argmin()]
    return last[least_contributor(rescale(objectives)[last], -1.0)]
