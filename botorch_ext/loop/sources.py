"""What a run takes from its sources: data for the model, and the points to start from."""

import math

import numpy as np
import torch
from torch import Tensor

from botorch_ext.acquisition.formulas import ConfidenceBound
from botorch_ext.loop.history import History, outcomes, variances
from botorch_ext.models.fitting.fit import MODELLED_POINTS, RefittedGP
from botorch_ext.models.fitting.transfer import Source
from botorch_ext.models.gaussian.predictions import posterior_mean
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.outcomes.gaps import filled_with_worst
from botorch_ext.numerics.outcomes.scaling import ordinary_magnitudes
from botorch_ext.numerics.outcomes.thinning import informative_rows
from botorch_ext.space.conversion import Space
from botorch_ext.strategies import Problem
from botorch_ext.strategies.search import NUM_INCUMBENTS, Search

# However many results the sources have, the initial design keeps so many points.
_LEAST_DESIGN = 3
# Those are this share of the unit cube's diagonal apart.
_SPACING = 0.15
# Of a large pool, only so many rows are candidates for them.
_MOST_CANDIDATES = 4096


def source_data(history: History, problem: Problem) -> list[Source]:
    """The successes of each source that has any, with larger better.

    Together they have no more distinct points than a strategy's GP is given. A run that has more
    than that of its own has no need of them.
    """
    if history.num_distinct > MODELLED_POINTS:
        return []
    space = history.space
    histories = [source for source in history.sources.values() if source.m is not None]
    found = []
    for source in histories:
        trials = [trial for trial in source.trials if trial.y is not None]
        X = space.encode([trial.x for trial in trials])
        told = problem.turn(outcomes(trials, problem.num_outcomes))
        filled = filled_with_worst(told, problem.num_objectives)
        Y, divisors = ordinary_magnitudes(filled, problem.num_objectives)
        size = max(MODELLED_POINTS // len(histories), _LEAST_DESIGN)
        rows = informative_rows(space.box.features(X).cpu(), Y, problem.num_objectives, None, size)
        Y = Y.masked_fill(told.isnan(), math.nan)
        Yvar = variances(trials, problem.num_outcomes)
        if Yvar is not None:
            Yvar = (Yvar / divisors / divisors)[rows].to(space.device)
        found.append(Source(X[rows.to(X.device)], Y[rows].to(space.device), Yvar))
    return found


def shortened_design(n_init: int, sources: list[Source]) -> int:
    """The size of the initial design, toward which the sources' results count."""
    return max(n_init - sum(len(source.X) for source in sources), min(n_init, _LEAST_DESIGN))


@no_grad_allowing_autograd()
def promising_points(
    sources: list[Source], problem: Problem, space: Space, search: Search, n: int
) -> Tensor:
    """Up to n points that are apart, and best by a GP of the largest source."""
    box = search.box
    source = max(sources, key=lambda source: len(source.X))
    if not source.of_output(0).varies:
        return box.points()
    gp = RefittedGP(space.model_categories)
    if problem.num_outcomes == 1 and source.Yvar is None:
        source, _ = source.warped(gp, space.box.bounds)
    model = gp(source.X, source.Y, space.box.bounds, source.Yvar)

    incumbents = source.X[_best_first(source.Y, problem)[:NUM_INCUMBENTS]]
    X = search.raw_samples(box.snap(incumbents))
    if problem.num_outcomes == 1:
        X, _ = search.candidates(ConfidenceBound(model, weight=box.tensor(0.0)), X)
    X = X[_best_first(posterior_mean(model, X), problem)[:_MOST_CANDIDATES]]

    # Two points that differ in one category are 1 apart.
    spacing = min(_SPACING * math.sqrt(box.num_variables), 0.99)
    chosen = box.points()
    gaps = box.gaps(X, search.taken)
    while len(chosen) < n and (gaps > spacing).any():
        point = X[gaps > spacing][:1]
        chosen = box.points(chosen, point)
        gaps = torch.minimum(gaps, box.gaps(X, point))
    return chosen


def _best_first(Y: Tensor, problem: Problem) -> list[int]:
    """The rows by how many constraints they break, and then by their worst objective's rank."""
    table = filled_with_worst(Y, problem.num_objectives).cpu().numpy()
    objectives, constraints = np.split(table, [problem.num_objectives], 1)
    worst_rank = (-objectives).argsort(0, kind="stable").argsort(0).max(1)
    return np.lexsort((worst_rank, (constraints > 0).sum(1))).tolist()
