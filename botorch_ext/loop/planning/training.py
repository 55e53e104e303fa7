"""The trials as a strategy sees them."""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_ext.loop.recording.history import History, Trial, as_table, outcomes, variances
from botorch_ext.numerics.outcomes.gaps import (
    filled_with_worst,
    is_due_to_chance,
    is_due_to_place,
    worst_nearby,
)
from botorch_ext.strategies import Problem

# Comparing places is quadratic in the trials, so only the latest are compared.
_LATEST = slice(-4000, None)


class TrainingData(NamedTuple):
    """The fields of a `Step` that have a row for each trial. Y is turned."""

    X: Tensor
    Y: Tensor
    Yvar: Tensor | None
    is_allowed: Tensor | None
    is_measured: Tensor | None


def training_data(history: History, problem: Problem) -> TrainingData:
    """The trials in an order that does not depend on which result came first.

    What failed counts as the worst value around it, and as infeasible, so the search turns away.
    What was not measured, or failed by chance, is hidden from the model, and its point is not one
    to beat.
    """
    space = history.space
    m = problem.num_outcomes
    trials = sorted(history.trials, key=lambda trial: trial.id)
    X = space.encode([trial.x for trial in trials])
    most_known = problem.turn(as_table([trial.whole or trial.y for trial in trials], m))
    Y = filled_with_worst(most_known, problem.num_objectives)
    is_gap = outcomes(trials, m).isnan()
    is_measured = ~is_gap
    is_allowed = _flags([t.is_allowed and (t.y is None or t.whole is not None) for t in trials])
    if is_gap.any():
        features = space.box.features(X).cpu()
        is_failure = is_gap[_LATEST].all(1)
        by_chance = torch.zeros_like(is_allowed)
        by_chance[_LATEST] = is_due_to_chance(features[_LATEST], is_failure)
        is_allowed &= ~by_chance
        is_measured |= _has_failed(trials, features, most_known.isnan()) & ~by_chance.unsqueeze(1)
        # An outcome that no trial has is modelled as a constant.
        is_measured |= is_gap.all(0)
        objectives = Y[_LATEST, : problem.num_objectives]
        objectives.copy_(_with_local_penalties(objectives, features[_LATEST], is_failure))

    optional = [variances(trials, m), _unless_all(is_allowed), _unless_all(is_measured)]
    Y = Y.to(space.device)
    return TrainingData(X, Y, *(None if t is None else t.to(space.device) for t in optional))


def _unless_all(flags: Tensor) -> Tensor | None:
    return None if flags.all() else flags


def _with_local_penalties(Y: Tensor, features: Tensor, is_failure: Tensor) -> Tensor:
    """The objectives with the worst around each failure, in place of the worst of all."""
    if is_failure.all() or not is_failure.any():
        return Y
    Y = Y.clone()
    Y[is_failure] = worst_nearby(features[is_failure], features[~is_failure], Y[~is_failure])
    return Y


def _has_failed(trials: list[Trial], features: Tensor, is_gap: Tensor) -> Tensor:
    """Which of the `n x m` gaps are failures.

    An outcome that the run's own points keep lacking in one region cannot be had there. Unless that
    is a failure, its GP stays unsure of the region, and the search never leaves it.
    """
    has_failed = is_gap & _flags([t.y is None or t.reason is not None for t in trials]).unsqueeze(1)
    rows = _flags([trial.was_asked and trial.y is not None for trial in trials])
    rows[: _LATEST.start] = False
    for j in range(is_gap.shape[1]):
        has_failed[rows, j] |= is_due_to_place(features[rows], is_gap[rows, j])
    return has_failed


def _flags(values: list[bool]) -> Tensor:
    return torch.tensor(values, dtype=torch.bool, device="cpu")
