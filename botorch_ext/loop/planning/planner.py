"""The choice of a run's next points: from the initial design, and then from the strategy."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from torch import Tensor

from botorch_ext.loop.planning.training import training_data
from botorch_ext.loop.recording.history import History
from botorch_ext.loop.recording.records import Row
from botorch_ext.models.fitting.refit import RefittedGP, WarmStart
from botorch_ext.numerics.regions.box import Box
from botorch_ext.space.conversion import Space
from botorch_ext.strategies import Problem, Step, Strategy
from botorch_ext.strategies.core.strategy import warn_of_flat_data
from botorch_ext.strategies.core.surrogates import ModelFactory
from botorch_ext.strategies.model_free import latin_hypercube

# With the seed, these select independent streams of random numbers.
_DESIGN_STREAM = 0
_PROPOSAL_STREAM = 1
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


@dataclass(kw_only=True)
class Planner:
    """Its points depend only on the seed and the history, so a resumed run gives the same ones."""

    history: History
    seed: int
    n_init: int
    budget: int | None
    factory: ModelFactory | None
    _has_warned: bool = field(default=False, init=False)

    def plan(
        self, q: int, batch_size: int, strategy: Strategy, problem: Problem | None, box: Box
    ) -> Callable[[], Proposal]:
        """A function that chooses q points from the history as it is now, on any thread.

        Schedules count iterations of `batch_size` points. Before any result there is no problem.
        The box is that of the space, with any columns held.
        """
        space = self.history.space
        rng = np.random.default_rng([self.seed, _PROPOSAL_STREAM, self.history.next_id])
        initial = self._initial_points(box, q, rng)
        if problem is None or len(initial) == q:
            return lambda: Proposal(space.decode(initial))

        warm_start = self.history.warm_start
        gp = RefittedGP(space.model_categories, warm_start, problem.expectations)
        step = self._step(problem, self.factory or gp, box, batch_size, rng).after(initial)
        if strategy.uses_model and step.is_flat and len(step.X) >= self.n_init:
            self._warn_once(step)

        def choose() -> Proposal:
            chosen = strategy.run(step, q - len(initial))
            rows = space.decode(space.box.points(initial, chosen))
            new_warm_start = None if gp.warm_start == warm_start else gp.warm_start
            return Proposal(rows, new_warm_start, step.report.converged)

        return choose

    def _warn_once(self, step: Step) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn_of_flat_data(step)

    @cached_property
    def _design(self) -> Tensor:
        box = self.history.space.box
        rng = np.random.default_rng([self.seed, _DESIGN_STREAM])
        return latin_hypercube(box, self.n_init, box.points(), rng)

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
            iterations = max(math.ceil((self.budget - self.n_init) / batch_size), 1)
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
