"""Building a run's result from its trials, at little cost for each new one."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_ext.loop.definition import Definition
from botorch_ext.loop.history import History, Row, Trial, as_table, outcomes, variances
from botorch_ext.loop.prediction import Predictor
from botorch_ext.loop.result import Failure, Result
from botorch_ext.loop.sources import source_data
from botorch_ext.numerics.outcomes.dominance import non_dominated
from botorch_ext.space.conversion import Space
from botorch_ext.strategies.base import Strategy
from botorch_ext.strategies.problem import Problem
from botorch_ext.strategies.surrogates import ModelFactory
from botorch_ext.targeting.reference import worst_margin

# Building a result from the trials, each part only when it is read.


class FeasibleFront(NamedTuple):
    """The k trials on the feasible Pareto front, and their `k x objectives` estimates.

    Attributes:
        values: In the user's signs.
        signed: The estimates with minimised objectives negated.
        std: Their standard deviations, if they are a model's.
    """

    trials: list[Trial]
    values: Tensor
    signed: Tensor
    std: Tensor | None = None


class _Compared(NamedTuple):
    """k trials, their `k x m` outcomes, and if those are predictions their standard deviations."""

    trials: list[Trial]
    Y: Tensor
    std: Tensor | None


def eligible_trials(trials: list[Trial]) -> list[Trial]:
    """The trials inside the space with every outcome measured, which could be the result."""
    return [trial for trial in trials if trial.whole is not None and trial.is_allowed]


def _whole_outcomes(trials: list[Trial], problem: Problem) -> Tensor:
    return as_table([trial.whole for trial in trials], problem.num_outcomes)


def observed_front(trials: list[Trial], problem: Problem) -> FeasibleFront:
    """The front of the outcomes as they were told."""
    trials = eligible_trials(trials)
    Y = _whole_outcomes(trials, problem)
    return _front(trials, Y, problem.signs, problem.num_constraints)


def _front(
    trials: list[Trial],
    estimates: Tensor,
    signs: Tensor,
    constraints: int,
    std: Tensor | None = None,
) -> FeasibleFront:
    num_objectives = len(signs) - constraints
    values = estimates[:, :num_objectives]
    signed = values * signs[:num_objectives]
    rows = (estimates[:, num_objectives:] <= 0).all(1).nonzero()[:, 0]
    rows = rows[torch.from_numpy(non_dominated(signed[rows].numpy()))]
    if std is not None:
        std = std[rows, :num_objectives]
    return FeasibleFront([trials[i] for i in rows.tolist()], values[rows], signed[rows], std)


@dataclass(kw_only=True)
class Summary:
    """The first `size` of a run's trials, with an attribute for each field of `Result`.

    Attributes:
        observed: Their observed front, which the run keeps up to date.
        predictor: Gives the model of so many trials.
        fixed: The numbers, by column, that the best point and the front must have.
    """

    all_trials: list[Trial]
    size: int
    in_ask_order: bool
    observed: FeasibleFront
    predictor: Callable[[int], Predictor]
    space: Space
    strategy: Strategy
    problem: Problem
    why: str
    fixed: dict[int, float]

    @cached_property
    def _trials(self) -> list[Trial]:
        trials = self.all_trials[: self.size]
        return sorted(trials, key=lambda trial: trial.id) if self.in_ask_order else trials

    @cached_property
    def _in_context(self) -> list[Trial]:
        """The trials that have the fixed values, up to the digits that a file keeps."""
        if not self.fixed:
            return self._trials
        columns = list(self.fixed)
        table = np.array([trial.x for trial in self._trials]).reshape(-1, self.space.d)
        errors = self.space.rounding.of_storage(table)[:, columns]
        has_values = (abs(table[:, columns] - list(self.fixed.values())) <= errors).all(1)
        return list(itertools.compress(self._trials, has_values))

    @property
    def _has_own_estimates(self) -> bool:
        return type(self.strategy).estimates is not Strategy.estimates

    @cached_property
    def _compared(self) -> _Compared:
        """The trials that could be the result, with their outcomes, or under noise predictions."""
        trials = eligible_trials(self._in_context)
        if self._has_own_estimates or not (self.problem.noisy and trials):
            return _Compared(trials, _whole_outcomes(trials, self.problem), None)
        predictor = self.predictor(self.size)
        modelled = {trial.id for trial in predictor.trials}
        trials = [trial for trial in trials if trial.id in modelled] or trials
        mean, std = predictor([trial.x for trial in trials])
        return _Compared(trials, mean.cpu(), std.cpu())

    @property
    def _compared_Y(self) -> Tensor:
        rows = {trial.id: row for row, trial in enumerate(self._trials)}
        table = as_table([None] * len(rows), self.problem.num_outcomes)
        table[[rows[trial.id] for trial in self._compared.trials]] = self._compared.Y.to(table)
        return table

    @cached_property
    def _front(self) -> FeasibleFront:
        problem = self.problem
        if not (self._has_own_estimates or problem.noisy or self.fixed):
            return self.observed
        trials, Y, std = self._compared
        if not self._has_own_estimates:
            return _front(trials, Y, problem.signs, problem.num_constraints, std)
        # The estimates may be of other quantities than the outcomes, such as their deviation.
        X = self.space.encode([trial.x for trial in trials]).cpu()
        indices, values, signs = self.strategy.estimates(X, Y, problem.signs)
        chosen = [trials[i] for i in indices.tolist()]
        return _front(chosen, values, signs, problem.num_constraints)

    @cached_property
    def _best(self) -> int | None:
        if not self.feasible:
            return None
        target = None if self.problem.target is None else self.problem.target.numpy()
        return int(worst_margin(self._front.signed.numpy(), target).argmax())

    def _at_best(self, table: Tensor | None) -> Any:
        if self._best is None or table is None:
            return None
        values = table[self._best].clone()
        return values.numpy() if len(values) > 1 else values.item()

    @property
    def feasible(self) -> bool:
        return bool(self._front.trials)

    @property
    def best_row(self) -> Row | None:
        """The row of `x`."""
        return None if self._best is None else self._front.trials[self._best].x

    @property
    def x(self) -> Any:
        return None if self.best_row is None else self.space.point(self.best_row)

    @property
    def fun(self) -> Any:
        return self._at_best(self._front.values)

    @property
    def std(self) -> Any:
        return self._at_best(self._front.std)

    @property
    def X(self) -> Any:
        return self.space.points([trial.x for trial in self._trials])

    @property
    def Y(self) -> Tensor:
        return outcomes(self._trials, self.problem.num_outcomes).to(self.space.device)

    @property
    def Yvar(self) -> Tensor | None:
        Yvar = variances(self._trials, self.problem.num_outcomes)
        return None if Yvar is None else Yvar.to(self.space.device)

    @property
    def pareto_X(self) -> Any:
        return self.space.points([trial.x for trial in self._front.trials])

    @property
    def pareto_Y(self) -> Tensor:
        return self._front.values.clone().to(self.space.device)

    @property
    def failures(self) -> list[Failure]:
        return [
            Failure(index, self.space.point(trial.x), trial.reason or "")
            for index, trial in enumerate(self._trials)
            if trial.y is None
        ]

    @property
    def target_met(self) -> bool | None:
        if self.problem.target is None:
            return None
        return bool((self._front.signed >= self.problem.target).all(1).any())

    @property
    def message(self) -> str:
        message = self.why
        successes = [trial for trial in self._in_context if trial.y is not None]
        if self.fixed:
            message += f" {len(successes)} results have the fixed values."
        if successes and not eligible_trials(successes):
            message += " No point within the space has all its outcomes measured."
        elif self.problem.num_constraints and not self.feasible:
            message += " No feasible point was found."
        if self.target_met is not None:
            message += " The target was met." if self.target_met else " The target was not met."
        return message

    @property
    def maximize(self) -> list[bool]:
        return self.problem.maximize

    @property
    def names(self) -> list[str] | None:
        return None if self.space.names is None else list(self.space.names)

    def result(self) -> Result:
        """The whole result."""
        return Result(**{field.name: getattr(self, field.name) for field in fields(Result)})

    def lazy_result(self) -> Result:
        """A result that computes each field when it is first read."""
        result = object.__new__(_LazyResult)
        vars(result)["_summary"] = self
        return result


class _LazyResult(Result):
    """A result that reads its fields from a summary. One from `dataclasses.replace` has none."""

    def __getattribute__(self, name: str) -> Any:
        known = object.__getattribute__(self, "__dict__")
        if name in Result.__dataclass_fields__ and name not in known:
            known[name] = getattr(known["_summary"], name)
        return object.__getattribute__(self, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return Result, tuple(getattr(self, field.name) for field in fields(Result))


# What a run tells its user, kept up to date at little cost for each new result.


class Reporter:
    """Results, predictions and the observed front of a history."""

    def __init__(
        self, history: History, definition: Definition, factory: ModelFactory | None
    ) -> None:
        self.history = history
        self.definition = definition
        self.factory = factory
        self.reset()

    def reset(self) -> None:
        """Forget all cached values, as when a trial is withdrawn or a source has changed."""
        # The trials on the observed front of the first so many.
        self._on_front: list[Trial] = []
        self._num_seen = 0
        self._predictors: dict[int, Predictor] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_predictors": {}}

    @property
    def problem(self) -> Problem:
        """The run's problem; before any result, the one that the arguments imply."""
        m = self.history.num_outcomes or self.definition.expected_outcomes
        return self.definition.problem(m, self.history.has_known_noise)

    def observed_front(self, in_ask_order: bool = False) -> FeasibleFront:
        """A point that has left the front never comes back, so only the new ones are looked at."""
        trials = self._on_front + self.history.trials[self._num_seen :]
        if in_ask_order:
            trials.sort(key=lambda trial: trial.id)
        front = observed_front(trials, self.problem)
        self._on_front = front.trials
        self._num_seen = len(self.history.trials)
        return front

    def predictor(self, size: int) -> Predictor:
        """The model of the first `size` trials. The latest one is kept."""
        if size not in self._predictors:
            trials = self.history.trials[:size]
            sources = source_data(self.history, self.problem)
            predictor = Predictor(trials, self.history.space, self.problem, self.factory, sources)
            self._predictors = {size: predictor}
        return self._predictors[size]

    def summary(
        self, why: str, in_ask_order: bool = False, fixed: dict[int, float] | None = None
    ) -> Summary:
        """The run as it is now. `why` begins the result's message."""
        problem = self.problem
        return Summary(
            all_trials=self.history.trials,
            size=len(self.history.trials),
            in_ask_order=in_ask_order,
            observed=self.observed_front(in_ask_order),
            predictor=self.predictor,
            space=self.history.space,
            strategy=self.definition.strategy(problem.num_outcomes),
            problem=problem,
            why=why,
            fixed=fixed or {},
        )
