"""Bischl et al., "MOI-MBO: Multiobjective Infill for Parallel Model-Based Optimization"."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.acquisition.vector import Criteria, as_vector
from botorch_ext.numerics.box import Box
from botorch_ext.numerics.outcomes.dominance import host_ranks, least_contributor, rescale
from botorch_ext.numerics.sampling import Seed, generator
from botorch_ext.optim.evolution import breed
from botorch_ext.optim.generators import FixedFeatures, refuse_constraints
from botorch_ext.optim.scoring import evaluate, score

DISTANCES = ("nn", "nb", None)
SELECTIONS = ("first", "hv")


def optimize_acqf_moi(
    criteria: Criteria,
    bounds: Tensor | Box,
    q: int,
    *,
    distance: str | None = "nn",
    selection: str = "first",
    iterations: int | None = None,
    X_pending: Tensor | None = None,
    fixed_features: FixedFeatures = None,
    seed: Seed = None,
    **constraints: Any,
) -> tuple[Tensor, Tensor]:
    """Evolve q points that trade the criteria off against their distance from each other.

    A (q + 1) evolutionary algorithm. The paper's ten variants take the criteria (mean, σ) or EI
    alone; mean, σ, "nn" and "first" did best there. Children are bred and scored q at a time, and
    then enter the population one by one.

    Args:
        criteria: A vector criterion, a list of single-point criteria, or one.
        bounds: `2 x d`.
        q: How many points.
        distance: A further objective: the distance to the nearest neighbour ("nn"), to the nearest
            one that is better in the first criterion ("nb"), or None.
        selection: Who leaves the worst front: the worst in the first criterion ("first"), or the
            least hypervolume contributor ("hv").
        iterations: How many children. By default 200 d, and at least 30 q.
        X_pending: `k x d` points that count as neighbours.
        fixed_features: Columns to hold at a value, as in `optimize_acqf`.
        seed: Makes the batch repeatable. By default it follows `torch.manual_seed`.

    Returns:
        The `q x d` points and their `q x k` values.
    """
    refuse_constraints("optimize_acqf_moi", constraints)
    distance = None if distance == "none" else distance
    check.choice("distance", distance, DISTANCES)
    check.choice("selection", selection, SELECTIONS)
    vector = as_vector(criteria)
    box = Box.of(bounds).fix(fixed_features)
    rng = generator(seed)
    q = check.batch_size(q)
    iterations = (
        max(200 * box.d, 30 * q) if iterations is None else check.count("iterations", iterations)
    )
    pending = box.points(X_pending)
    # Logs give the same dominance and the same "first", and still differ where values underflow.
    criterion = getattr(vector, "log_values", vector) if selection == "first" else vector

    def describe(unit: np.ndarray) -> list[np.ndarray]:
        X = box.from_unit(box.tensor(unit))
        return [unit, *(t.double().cpu().numpy() for t in (box.features(X), score(criterion, X)))]

    neighbours = box.features(pending).double().cpu().numpy()
    population = describe(rng.random((q, box.d)))
    for _ in range(-(-iterations // q)):
        mothers = rng.integers(q, size=q)
        fathers = (mothers + rng.integers(1, max(q, 2), size=q)) % q
        children = describe(breed(population[0][np.stack([mothers, fathers])], 15, 1.0, box, rng))
        everyone = [np.concatenate(pair) for pair in zip(population, children, strict=True)]
        alive = np.arange(q)
        for child in range(q, 2 * q):
            alive = np.append(alive, child)
            objectives = with_distance(everyone[2][alive], everyone[1][alive], neighbours, distance)
            alive = np.delete(alive, worst(objectives, selection))
        population = [array[alive] for array in everyone]
    X = box.distinct(box.from_unit(box.tensor(population[0])), pending, rng)
    return X, evaluate(vector, X)


def with_distance(
    values: np.ndarray, points: np.ndarray, pending: np.ndarray, distance: str | None
) -> np.ndarray:
    """The criteria and the distance objective. An exact repeat is worst in all of them."""
    gaps = cdist(points, points)
    to_pending = cdist(points, pending).min(1, initial=np.inf)
    repeats = np.tril(gaps < 1e-6, -1).any(1) | (to_pending < 1e-6)
    if distance is not None:
        counts = (
            ~np.eye(len(points), dtype=bool) if distance == "nn" else values[:, :1] < values[:, 0]
        )
        nearest = np.minimum(gaps.min(1, initial=np.inf, where=counts), to_pending)
        values = np.column_stack([values, nearest])
    return np.where(repeats[:, None], -np.inf, values)


def worst(objectives: np.ndarray, selection: str) -> int:
    """Who leaves: a member of the last front."""
    ranks = host_ranks(objectives.clip(-1e300, 1e300))
    last = np.flatnonzero(ranks == ranks.max())
    if selection == "first":
        return last[objectives[last, 0].argmin()]
    return last[least_contributor(rescale(objectives)[last], -1.0)]
