"""From a run's history to its next points: the initial design, and then the strategy."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_ext.loop.history import History, Row, Trial, as_table, outcomes, variances
from botorch_ext.loop.sources import promising_points, shortened_design, source_data
from botorch_ext.models.fitting.fit import RefittedGP, WarmStart
from botorch_ext.models.fitting.transfer import Source
from botorch_ext.numerics.outcomes.gaps import (
    filled_with_worst,
    is_due_to_chance,
    is_due_to_place,
    worst_nearby,
)
from botorch_ext.numerics.regions.box import Box
from botorch_ext.space.conversion import Space
from botorch_ext.strategies import Problem, Step, Strategy
from botorch_ext.strategies.base import warn_of_flat_data
from botorch_ext.strategies.model_free import latin_hypercube
from botorch_ext.strategies.search import Search
from botorch_ext.strategies.surrogates import ModelFactory

# The trials as a strategy sees them.

# Comparing places is quadratic in the trials, so only the latest are compared.
_LATEST = slice(-4000, None)


class TrainingData(NamedTuple):
    """The fields of a `Step` that have a row for each trial. In Y, larger is better."""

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


# The choice of a run's next points: from the initial design, and then from the strategy.

# With the seed, these select independent streams of random numbers.
_DESIGN_STREAM = 0
_PROPOSAL_STREAM = 1
_STOPPING_STREAM = 2
# A pool's columns are seldom independent, and may be thousands.
_MOST_COLUMNS_COUNTED = 12


@dataclass
class Proposal:
    """Points that have been chosen but not yet handed out, and the model's new warm start."""

    rows: list[Row]
    warm_start: WarmStart | None = None
    converged: bool = False


def default_design_size(space: Space, budget: int | None, q: int) -> int:
    """d + 4 points, or a third of the budget if that is less, rounded up to whole batches.

    Categories do not count toward d: the model itself goes on to try the choices it has not seen.
    """
    d = space.d - len(space.box.categories)
    if space.pool is not None:
        d = min(d, _MOST_COLUMNS_COUNTED)
    size = d + 4
    if budget is not None:
        size = max(2, min(size, budget // 3))
    return math.ceil(size / q) * q


def initial_design(box: Box, size: int, seed: int) -> Tensor:
    """The Latin hypercube that starts the run of this seed."""
    return latin_hypercube(box, size, box.points(), np.random.default_rng([seed, _DESIGN_STREAM]))


def proposal_generator(seed: int, num_asked: int) -> np.random.Generator:
    """The random numbers of the batch that follows so many points."""
    return np.random.default_rng([seed, _PROPOSAL_STREAM, num_asked])


def num_iterations(budget: int, n_init: int, q: int) -> int:
    """How many batches follow the initial design, for schedules."""
    return max(math.ceil((budget - n_init) / q), 1)


@dataclass(kw_only=True)
class Planner:
    """Chooses a run's points from its seed and history alone, so that resuming repeats them."""

    history: History
    seed: int
    n_init: int
    budget: int | None
    factory: ModelFactory | None
    _has_warned: bool = field(default=False, init=False)

    def plan(
        self,
        q: int,
        batch_size: int,
        strategy: Strategy,
        problem: Problem | None,
        box: Box,
        uses_sources: bool = False,
    ) -> Callable[[], Proposal]:
        """A function that chooses q points from the history as it is now, on any thread.

        Schedules count iterations of `batch_size` points. Before any result there is no problem.
        The box is that of the space, with any columns held.
        """
        history = self.history
        space = history.space
        rng = proposal_generator(self.seed, history.next_id)
        sources = source_data(history, problem) if uses_sources and problem is not None else []
        if problem is not None and sources:
            initial = self._points_from_sources(sources, problem, box, q, rng)
        else:
            initial = self._initial_points(box, q, rng)
        if problem is None or history.m is None or len(initial) == q:
            return lambda: Proposal(space.decode(initial))

        warm_start = history.warm_start
        gp = RefittedGP(space.model_categories, warm_start, problem.expectations)
        step = self._step(problem, self.factory or gp, box, batch_size, rng).after(initial)
        if strategy.uses_model and step.is_flat and len(step.X) >= self.n_init:
            self._warn_once(step)

        def choose() -> Proposal:
            guided = step.with_sources(sources) if strategy.uses_model else step
            chosen = strategy.run(guided, q - len(initial))
            rows = space.decode(space.box.points(initial, chosen))
            new_warm_start = None if gp.warm_start == warm_start else gp.warm_start
            return Proposal(rows, new_warm_start, step.report.converged)

        return choose

    def results_alone(self, problem: Problem) -> Step:
        """The run's own results with a new default GP, whatever the strategy uses."""
        space = self.history.space
        rng = np.random.default_rng([self.seed, _STOPPING_STREAM, len(self.history.trials)])
        return self._step(problem, RefittedGP(space.model_categories), space.box, 1, rng)

    def _warn_once(self, step: Step) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn_of_flat_data(step)

    @cached_property
    def _design(self) -> Tensor:
        return initial_design(self.history.space.box, self.n_init, self.seed)

    def _initial_points(self, box: Box, q: int, rng: np.random.Generator) -> Tensor:
        """Up to q points of the initial design. Until there is a result, others fill it up."""
        history = self.history
        first = history.next_id
        taken = history.taken()
        # A strategy that repeats points may be asked for more than there are new ones.
        num_new = int(min(q, history.num_left(box)))
        X = box.points()
        if first < self.n_init and num_new:
            X = box.distinct(self._design[first : first + num_new], taken, rng)
        # Abandoned and retracted points of the design are made up for.
        size = num_new if history.m is None else min(num_new, self.n_init - history.num_started)
        if len(X) < size:
            X = box.top_up(X, size, taken, rng)
        return X

    def _points_from_sources(
        self,
        sources: list[Source],
        problem: Problem,
        box: Box,
        q: int,
        rng: np.random.Generator,
    ) -> Tensor:
        """In place of `_initial_points`, those that the sources suggest."""
        history = self.history
        size = int(min(q, history.num_left(box)))
        if history.m is not None:
            size = min(size, shortened_design(self.n_init, sources) - history.num_started)
        if size <= 0:
            return box.points()
        search = Search(box, history.taken(), rng)
        X = promising_points(sources, problem, history.space, search, size)
        return box.top_up(X, size, search.taken, rng)

    def _step(
        self,
        problem: Problem,
        source: ModelFactory,
        box: Box,
        batch_size: int,
        rng: np.random.Generator,
    ) -> Step:
        """The strategy's view of the history."""
        history = self.history
        iterations = None
        if self.budget is not None:
            iterations = num_iterations(self.budget, self.n_init, batch_size)
        step = Step(
            source=source,
            **training_data(history, problem)._asdict(),
            problem=problem.to(box.bounds),
            box=box,
            pending=history.space.encode(list(history.pending.values())),
            abandoned=history.space.encode(history.abandoned),
            model_bounds=history.space.box.bounds,
            rng=rng,
            iteration=max(history.num_started - self.n_init, 0) // batch_size,
            iterations=iterations,
            budget=self.budget,
        )
        return step.in_context().in_ordinary_range()
