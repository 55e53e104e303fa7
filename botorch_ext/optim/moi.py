"""MOI-MBO: a batch as the population of a multi-objective EA (Bischl et al., 2014)."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.acquisition.vector import PIEI, Criteria, as_vector
from botorch_ext.numerics.outcomes.dominance import least_contributor, rescale
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.regions.geometry import SAME_POINT
from botorch_ext.numerics.sampling import Seed, generator
from botorch_ext.optim.evolutionary import CHILDREN_PER_INPUT, breed, members, random_pairs
from botorch_ext.optim.generators.arguments import FixedFeatures, refuse_constraints
from botorch_ext.optim.search.scoring import evaluate, score

DISTANCES = ("nn", "nb", None)
SELECTIONS = ("first", "hv")
# By default there are at least so many children for each point.
_CHILDREN_PER_POINT = 30


class _Population(NamedTuple):
    """Individuals, `p x (R) x ...`: their place in the unit cube, for distances, and criteria."""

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
        iterations = max(CHILDREN_PER_INPUT * box.d, _CHILDREN_PER_POINT * q)
    brood = q if brood is None else check.count("brood", brood)
    generations = math.ceil(check.count("iterations", iterations) / brood)
    pending = box.points(X_pending)
    # Logs give the same dominance and the same "first", and still differ where values underflow.
    acqf = vector.log_values if isinstance(vector, PIEI) and selection == "first" else vector

    def scored(unit: np.ndarray) -> _Population:
        X = box.from_unit(box.tensor(unit))
        features = box.features(X).double().cpu().numpy()
        return _Population(unit, features, score(acqf, X).cpu().numpy())

    pending_features = box.features(pending).double().cpu().numpy()
    population = scored(rng.random((q, box.d)))
    for _ in range(generations):
        children = scored(breed(random_pairs(population.unit, brood, rng), 1.0, box, rng))
        everyone = _Population(*map(np.concatenate, zip(population, children, strict=True)))
        survivors = _survivors(everyone, q, pending_features, distance, selection)
        population = _Population(*(members(column, survivors) for column in everyone))

    X = box.distinct(box.from_unit(box.tensor(population.unit)), pending, rng)
    return X, evaluate(vector, X)


def _survivors(
    everyone: _Population, q: int, pending: np.ndarray, distance: str | None, selection: str
) -> np.ndarray:
    """The `q x (R)` rows that are left once each child, in turn, has joined the first q."""
    values, features, pending = (
        table[None] if table.ndim == 2 else table.swapaxes(0, 1)
        for table in (everyone.values, everyone.features, pending)
    )
    gaps = np.stack([cdist(own, own) for own in features])
    to_pending = np.stack(
        [cdist(*pair).min(1, initial=np.inf) for pair in zip(features, pending, strict=True)]
    )
    problems = np.arange(len(values))[:, None]
    places = np.arange(q + 1)
    alive = np.tile(places, (len(values), 1))
    for child in range(q, values.shape[1]):
        alive[:, q] = child
        objectives = with_distance(
            values[problems, alive],
            gaps[problems[..., None], alive[..., None], alive[:, None]],
            to_pending[problems, alive],
            distance,
        )
        stays = places != worst(objectives, selection)[:, None]
        alive[:, :q] = alive[stays].reshape(-1, q)
    return alive[:, :q].T.reshape(q, *everyone.unit.shape[1:-1])


def with_distance(
    values: np.ndarray, gaps: np.ndarray, to_pending: np.ndarray, distance: str | None
) -> np.ndarray:
    """The criteria and the distance objective. An exact repeat is worst in all of them.

    Args:
        values: The `R x p x k` criteria of the members.
        gaps: The `R x p x p` distances between them.
        to_pending: The `R x p` distances to the nearest pending point.
        distance: As in `optimize_acqf_moi`.
    """
    places = np.arange(values.shape[1])
    is_earlier = places[:, None] > places
    is_repeat = ((gaps < SAME_POINT) & is_earlier).any(-1) | (to_pending < SAME_POINT)
    if distance is not None:
        is_better = values[..., :1] < values[:, None, :, 0]
        is_neighbour = places[:, None] != places if distance == "nn" else is_better
        to_nearest = np.minimum(np.where(is_neighbour, gaps, np.inf).min(-1), to_pending)
        values = np.concatenate([values, to_nearest[..., None]], -1)
    return np.where(is_repeat[..., None], -np.inf, values)


def worst(objectives: np.ndarray, selection: str) -> np.ndarray:
    """For `R x p x k` objectives, the member of each problem's last front that leaves."""
    is_last = _last_front(objectives)
    if selection == "first":
        first = objectives[..., 0].clip(max=1e300)
        return np.where(is_last, first, np.inf).argmin(1)
    leaving = is_last.argmax(1)
    for r in np.flatnonzero(is_last.sum(1) > 1):
        last = np.flatnonzero(is_last[r])
        leaving[r] = last[least_contributor(rescale(objectives[r])[last], -1.0)]
    return leaving


def _last_front(objectives: np.ndarray) -> np.ndarray:
    """Which members, `R x p`, are left when non-dominated layers are peeled off down to one."""
    is_no_better = np.logical_and.reduce(
        [column[..., None] <= column[:, None] for column in objectives.transpose(2, 0, 1)]
    )
    is_dominated_by = is_no_better & ~is_no_better.swapaxes(1, 2)
    is_left = np.ones(objectives.shape[:2], dtype=bool)
    while (is_deeper := (is_dominated_by & is_left[:, None]).any(-1) & is_left).any():
        is_left = np.where(is_deeper.any(1, keepdims=True), is_deeper, is_left)
    return is_left
