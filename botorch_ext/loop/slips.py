"""Finding a result that is far from what all the others predict, as a typing slip is.

A real narrow peak, a cliff or a steep wall surprises a GP just as much. So a result is suspected
only if it is grossly off, far worse than the others, or contradicted by results close to it.
"""

import math
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from botorch.exceptions import InputDataWarning
from torch import Tensor

from botorch_ext.loop.history import outcomes, variances
from botorch_ext.loop.outcomes import outcome_names
from botorch_ext.loop.summary import Reporter
from botorch_ext.models.fitting.fit import RefittedGP
from botorch_ext.models.fitting.transfer import Source
from botorch_ext.models.gaussian.predictions import mixture_moments
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.outcomes.scaling import (
    has_ordinary_magnitudes,
    likeliest_offset,
    log_warp,
)
from botorch_ext.space.conversion import Space
from botorch_ext.space.points import column_names
from botorch_ext.strategies import Problem

_LEAST_RESULTS = 10
# So many of the latest results are examined.
_MOST_RESULTS = 1024
# A result is compared with the range of so many nearest ones, and predicted from so many.
_NEIGHBOURS = 5
_FITTED_NEIGHBOURS = 256
# So many later results give the search time to confirm a peak.
_TIME_TO_CONFIRM = 8
# How far beyond its neighbours a suspect lies, in ranges of all other results.
_GROSS = 4.0
_LARGE = 1.0
_CONTRADICTED = 0.25
# In the unit cube. Two results within the first contradict a suspect; within the second, test it.
_BESIDE = 0.02
_NEAR = 0.1
# By how many standard deviations it misses its prediction. A merely large one needs the second.
_SURPRISE = 8.0
_GREAT_SURPRISE = 25.0


class SlipFinder:
    """Examines a run's results as they grow. It reports each suspect once."""

    def __init__(self, reporter: Reporter) -> None:
        self.reporter = reporter
        # The ids of trials, with the outcome; for those that were cleared, their neighbours too.
        self._reported: set[tuple[int, int]] = set()
        self._cleared: set[tuple[int, ...]] = set()

    def warn(self, may_wait: bool, stacklevel: int) -> None:
        """Warn of the suspects that were not reported before.

        Args:
            may_wait: Whether the search goes on, and so will soon test a surprisingly good result.
        """
        problem = self.reporter.problem
        variables = column_names(self.reporter.history.space)
        names = outcome_names(problem.num_objectives, problem.num_outcomes, variables)
        for column, name in enumerate(names):
            for row, told, predicted in self._new_slips(problem, column, may_wait):
                warnings.warn(
                    f"The result in row {row} of `result().to_frame()` has {name} = {told:g}, "
                    f"where all the others predict about {predicted:g}. It is kept. If it is a "
                    f"slip, call `retract({row})` and tell the right value. If in doubt, run that "
                    "point again.",
                    InputDataWarning,
                    stacklevel=stacklevel + 1,
                )

    def _new_slips(
        self, problem: Problem, column: int, may_wait: bool
    ) -> Iterator[tuple[int, float, float]]:
        """For one outcome, each new suspect's row, its value, and what the others predict."""
        history = self.reporter.history
        measured = (i for i, t in enumerate(history.trials) if t.y and t.y[column] is not None)
        rows = list(measured)[-_MOST_RESULTS:]
        if len(rows) < _LEAST_RESULTS:
            return
        trials = [history.trials[row] for row in rows]
        X = history.space.encode([trial.x for trial in trials])
        m = problem.num_outcomes
        Yvar = variances(trials, m)
        data = Source(X, outcomes(trials, m).to(X), None if Yvar is None else Yvar.to(X))
        data = data.of_output(column)
        y = data.Y[:, 0].cpu().numpy()
        better = float(problem.signs[column]) if column < problem.num_objectives else 0.0
        is_recent = np.array([may_wait and trial.was_asked for trial in trials])
        is_recent[:-_TIME_TO_CONFIRM] = False

        features = history.space.box.features(X).cpu()
        for i, neighbours, least_z in _suspects(features, y, better, is_recent):
            suspect = trials[i].id, column
            among = (*suspect, *(trials[k].id for k in neighbours[:_NEIGHBOURS]))
            if suspect in self._reported or among in self._cleared:
                continue
            predicted, z = _surprise(data, i, neighbours.tolist(), history.space)
            if z >= least_z:
                self._reported.add(suspect)
                yield rows[i], float(y[i]), predicted
            else:
                self._cleared.add(among)


def _suspects(
    features: Tensor, y: np.ndarray, better: float, is_recent: np.ndarray
) -> Iterator[tuple[int, np.ndarray, float]]:
    """The rows that stand out from their neighbours, found without a model.

    With each come the other rows, nearest first, and the z-score that would confirm it.

    Args:
        better: +1 or −1 for the direction in which y improves, or 0 if it has none.
        is_recent: The rows that the search has yet to confirm, if they are good.
    """
    y = y / (np.abs(y).max() or 1.0)
    distances = torch.cdist(features, features).fill_diagonal_(math.inf)
    gaps, nearest = (t.numpy() for t in distances.topk(_NEIGHBOURS, largest=False))
    above, below = y - y[nearest].max(1), y[nearest].min(1) - y
    excess = np.maximum(above, below)
    lowest, second_lowest, second_highest, highest = np.sort(y)[[0, 1, -2, -1]]
    highest_other = np.where(y < highest, float(highest), float(second_highest))
    range_of_others = highest_other - np.where(y > lowest, float(lowest), float(second_lowest))

    is_worse = better * (below - above) > 0
    is_contradicted = (gaps[:, 1] <= _BESIDE) & (excess > _CONTRADICTED * range_of_others)
    is_gross = (excess > _GROSS * range_of_others) & (is_worse | ~is_recent)
    rows = np.arange(len(y))
    was_tested = (gaps[:, 1] <= _NEAR) & (nearest[:, :2].min(1) > rows)
    was_tested[-_TIME_TO_CONFIRM:] = False
    is_large = (excess > _LARGE * range_of_others) & (is_worse | was_tested)
    stands_out = (excess > np.ptp(y[nearest], axis=1)) & (range_of_others > 0)
    for i in rows[stands_out & (is_contradicted | is_gross | is_large)]:
        others = distances[i].argsort(stable=True)[:-1].numpy()
        # A bad result farther out than all others may be on a wall that they do not show.
        low, high = features[others].aminmax(dim=0)
        may_be_wall = is_worse[i] and ((features[i] < low) | (features[i] > high)).any()
        is_telling = is_contradicted[i] or (is_gross[i] and not may_be_wall)
        least_z = _SURPRISE if is_telling else _GREAT_SURPRISE
        yield int(i), others[:_FITTED_NEIGHBOURS], least_z


@no_grad_allowing_autograd()
def _surprise(data: Source, i: int, others: list[int], space: Space) -> tuple[float, float]:
    """The prediction of result i by a GP of some others, and the size of its z-score.

    That GP is fitted without the result, which would inflate its noise. The z-score is the lesser
    of two, the second after the likeliest logarithm that compresses the result's side.
    """
    X, Y, bounds = data.X[others], data.Y[others], space.box.bounds
    if not has_ordinary_magnitudes(Y) or Y.max() == Y.min():
        return math.nan, 0.0
    known = 0.0 if data.Yvar is None else float(data.Yvar[i].nan_to_num(0.0))

    def predict(gp: RefittedGP, Y: Tensor, Yvar: Tensor | None) -> tuple[float, float]:
        model = gp(X, Y, bounds, Yvar)
        mean, sigma = mixture_moments(model, data.X[i].view(1, 1, -1))
        noise = model.state.noise * model.state.outcome_scale.square()
        return float(mean), float((sigma.square() + noise.view(())).sqrt())

    gp = RefittedGP(space.model_categories)
    mean, std = predict(gp, Y, None if data.Yvar is None else data.Yvar[others])
    error = float(data.Y[i]) - mean
    side = math.copysign(1.0, error)
    heights = side * data.Y - (side * Y).min()
    offset = likeliest_offset(heights[others], partial(gp.whiten, X, Y, bounds))
    warped = log_warp(heights.clamp_min(0), offset)
    warped_mean, warped_std = predict(gp.fresh(), warped[others], None)
    z = abs(error) / math.hypot(std, known**0.5)
    return mean, min(z, (warped_mean - float(warped[i])) / warped_std)
