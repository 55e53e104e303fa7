"""The state that `Optimizer` and `minimize` both drive: a problem, its history and its journal."""

import itertools
import math
import os
import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.loop.history import History, Row
from botorch_ext.loop.journal.file import Journal
from botorch_ext.loop.journal.lines import Record
from botorch_ext.loop.matching import match_pending
from botorch_ext.loop.outcomes import Outcome
from botorch_ext.loop.result import Result, summarise
from botorch_ext.models.fitting.refit import RefittedGP, WarmStart
from botorch_ext.space.conversion import Space
from botorch_ext.strategies import Auto, Strategy, Targeted
from botorch_ext.strategies.core.problem import Problem
from botorch_ext.strategies.core.step import Step
from botorch_ext.strategies.core.strategy import warn_of_flat_data
from botorch_ext.strategies.core.surrogates import ModelFactory
from botorch_ext.strategies.model_free import latin_hypercube

# With the seed, these select independent streams of random numbers.
_DESIGN_STREAM = 0
_PROPOSAL_STREAM = 1


@dataclass
class Proposal:
    """Points that have been chosen but not yet handed out, and the model's new warm start."""

    rows: list[Row]
    warm_start: WarmStart | None = None
    converged: bool = False


def default_design_size(d: int, budget: int | None, q: int) -> int:
    """d + 4 points, or a third of the budget if that is less, rounded up to whole batches."""
    size = d + 4 if budget is None else max(2, min(d + 4, budget // 3))
    return math.ceil(size / q) * q


def _tell_record(key: int, row: Row, outcome: Outcome) -> Record:
    y, reason = outcome
    return {"type": "tell", "id": key, "x": row, "y": y, "error": reason}


class Run:
    """Takes the arguments of `Optimizer`, and is ready once `open` has been called."""

    def __init__(
        self,
        space: Any,
        maximize: bool | Sequence[bool],
        strategy: Strategy | None,
        target: Any,
        budget: int | None,
        device: torch.device | str | None,
        factory: ModelFactory | None,
    ) -> None:
        if strategy is not None and not isinstance(strategy, Strategy):
            raise TypeError(
                f"`strategy` must be an instance such as `strategies.Auto()`; got {strategy!r}."
            )
        self.space, self._strategy = Space(space, device), strategy
        self._factory = factory or (strategy.surrogate if strategy else None)
        flags = check.as_double("maximize", maximize)
        directions = (check.signs(maximize, flags.numel()) > 0).tolist()
        self._maximize = directions if flags.dim() else directions[0]
        self._target = None if target is None else check.point("target", target, None).cpu()
        self.budget = None if budget is None else check.count("budget", budget)
        self.history, self.converged, self._warned = History(self.space), False, False
        self._journal: Journal | None = None
        self._check_size(self.budget or 0)
        # Refuse now what would otherwise fail after the first expensive evaluation.
        if flags.dim() or target is not None:
            self._problem(self._expected_outcomes)

    def _check_size(self, n: int) -> None:
        if self._factory is None and self.strategy.uses_model and not self.strategy.repeats_points:
            check.observations(n)

    def open(
        self, path: str | os.PathLike[str] | None, seed: int | None, n_init: int | None, q: int = 1
    ) -> None:
        """Start, or resume from the journal at `path`."""
        given = {}
        if seed is not None:
            given["seed"] = check.count("seed", seed, 0)
        if n_init is not None:
            given["n_init"] = check.count("n_init", n_init, high=check.MAX_OBSERVATIONS)
        header: Record = {
            "space": self.space.describe(),
            "maximize": self._maximize,
            "seed": secrets.randbits(48),
            "n_init": default_design_size(self.space.d, self.budget, q),
            **given,
        }
        if path is not None:
            if fingerprints := self.space.fingerprints():
                header["fingerprints"] = fingerprints
            self._journal = Journal(path)
            try:
                header = self._journal.replay(header, self.history.apply) | given
                if self.history.m:
                    self._problem(self.history.m)
            except BaseException:
                self.close()
                raise
        self._seed, self.n_init = header["seed"], header["n_init"]
        # Asked for before an interruption and never told.
        self.unanswered = [k for k in self.history.pending if k not in self.history.passed_over]
        self._resumed = set(self.unanswered)
        self._told_before = len(self.history.trials)

    def close(self) -> None:
        """Release the journal."""
        if self._journal is not None:
            self._journal.close()

    def _strategy_for(self, m: int) -> Strategy:
        return self._strategy or (Targeted() if m > 1 else Auto())

    @property
    def strategy(self) -> Strategy:
        """The user's, or the default for as many outcomes as have been seen."""
        return self._strategy_for(self.history.m or 1)

    @property
    def _expected_outcomes(self) -> int:
        objectives = np.size(self._maximize if self._target is None else self._target.tolist())
        return self.history.m or self.strategy.outcomes(objectives)

    def _problem(self, m: int) -> Problem:
        """The problem, if an evaluation has m outcomes. A `ValueError` if it cannot have."""
        return self._strategy_for(m).define_problem(m, self._maximize, self._target)

    @cached_property
    def _design(self) -> Tensor:
        box, rng = self.space.box, np.random.default_rng([self._seed, _DESIGN_STREAM])
        return latin_hypercube(box, self.n_init, box.points(), rng)

    @property
    def room(self) -> float:
        """How many more points the space can give."""
        return np.inf if self.strategy.repeats_points and self.history.m else self._untried

    @property
    def _untried(self) -> float:
        size = self.space.box.size
        return size if size == np.inf else size - len(set(map(tuple, self.history.known)))

    def plan(self, q: int, batch: int, standby: bool = False) -> Callable[[], Proposal]:
        """A function that chooses q points from the history as it is now, on any thread.

        Schedules count iterations of `batch` points. With `standby`, the strategy's filler chooses.
        """
        self.stop_if_all_failed()
        self._check_size(len(self.history.trials))
        q = int(min(q, self.room))
        rng = np.random.default_rng([self._seed, _PROPOSAL_STREAM, self.history.next_id])
        initial = self._initial_points(q, rng)
        if self.history.m is None or len(initial) == q:
            return lambda: Proposal(self.space.decode(initial))

        strategy = self.strategy
        if standby and strategy.standby is not None:
            strategy = strategy.standby
        problem = self._problem(self.history.m)
        warm_start = self.history.warm_start
        gp = RefittedGP(self.space.box.categories, warm_start, problem.noise_free)
        step = self._step(problem, self._factory or gp, batch, rng).after(initial)
        if strategy.uses_model and step.is_flat and len(step.X) >= self.n_init and not self._warned:
            self._warned = True
            warn_of_flat_data(step)

        def choose() -> Proposal:
            chosen = strategy.run(step, q - len(initial))
            rows = self.space.decode(step.box.points(initial, chosen))
            new_warm_start = None if gp.warm_start == warm_start else gp.warm_start
            return Proposal(rows, new_warm_start, step.report.converged)

        return choose

    def _initial_points(self, q: int, rng: np.random.Generator) -> Tensor:
        """Up to q points of the initial design. Until there is a result, others fill it up."""
        box = self.space.box
        first = self.history.next_id
        taken = self.space.encode(self.history.known)
        # A strategy that repeats points may be asked for more than there are new ones.
        num_new = int(min(q, self._untried))
        X = box.points()
        if first < self.n_init and num_new:
            X = box.distinct(self._design[first : first + num_new], taken, rng)
        if self.history.m is None and len(X) < num_new:
            X = box.top_up(X, num_new, taken, rng)
        return X

    def _step(
        self, problem: Problem, source: ModelFactory, batch: int, rng: np.random.Generator
    ) -> Step:
        """The strategy's view of the history."""
        box = self.space.box
        X, Y = self.history.training_data(problem)
        iterations = None
        if self.budget is not None:
            iterations = max(math.ceil((self.budget - self.n_init) / batch), 1)
        return Step(
            source=source,
            X=X,
            Y=Y,
            problem=problem.to(box.bounds),
            box=box,
            pending=self.space.encode(list(self.history.pending.values())),
            rng=rng,
            iteration=max(self.history.next_id - self.n_init, 0) // batch,
            iterations=iterations,
        ).in_ordinary_range()

    def stop_if_all_failed(self, at_end: bool = False) -> None:
        """Raise once a whole initial design has failed. A resumed run gets another try."""
        new = self.history.trials[self._told_before :]
        if self.history.m is None and new and (at_end or len(new) >= self.n_init):
            raise RuntimeError(
                f"All {len(new)} evaluations failed. The first one's reason:\n\n"
                f"{min(new, key=lambda trial: trial.id).reason}"
            )

    def without_repeats(self, proposal: Proposal) -> Proposal:
        """The points of a proposal that nothing has taken while it waited."""
        known = set() if self.strategy.repeats_points else set(map(tuple, self.history.known))
        return replace(proposal, rows=[row for row in proposal.rows if tuple(row) not in known])

    def hand_out(self, proposal: Proposal) -> list[int]:
        """Make the points pending, and return their ids."""
        first, self.converged = self.history.next_id, proposal.converged
        if proposal.rows:
            self._commit(
                [{"type": "ask", "id": first, "x": proposal.rows, "model": proposal.warm_start}]
            )
        return list(range(first, self.history.next_id))

    def tell(self, table: np.ndarray, outcomes: list[Outcome]) -> None:
        """Take in results at `n x d` points, which need not be pending ones."""
        history = self.history
        offered_again = self._resumed - set(self.unanswered) - history.passed_over
        matches = match_pending(table, history.pending, offered_again, self.space)
        was_asked = np.array([i in matches.same for i in range(len(table))], dtype=bool)
        new_ids = itertools.count(history.next_id)
        records = []
        for i, row in enumerate(self.space.rows(table, was_asked)):
            key = matches.same[i] if was_asked[i] else next(new_ids)
            records.append(_tell_record(key, row, outcomes[i]))
            if i in matches.replaced:
                records[-1]["instead_of"] = matches.replaced[i]
        self._record(records)

    def finish(self, key: int, outcome: Outcome) -> None:
        """Take in the result at a pending point."""
        self._record([_tell_record(key, self.history.pending[key], outcome)])

    def _record(self, records: list[Record]) -> None:
        """Commit all the results, or none if any has the wrong length."""
        history = self.history
        lengths = {len(record["y"]) for record in records if record["y"] is not None}
        if len(lengths | {history.m} - {None}) > 1:
            raise ValueError(
                f"`Y` must have {history.m or 'equally many'} values for each point; got "
                f"{sorted(lengths)}."
            )
        if lengths and history.m is None:
            self._problem(lengths.pop())
        self._commit(records)
        still_open = history.pending.keys() - history.passed_over
        self.unanswered = [key for key in self.unanswered if key in still_open]

    def _commit(self, records: list[Record]) -> None:
        if self._journal is not None:
            self._journal.append(records)
        for record in records:
            self.history.apply(record)

    def result(self, message: str, in_ask_order: bool = False) -> Result:
        """What has been found."""
        trials = self.history.trials
        if in_ask_order:
            trials = sorted(trials, key=lambda trial: trial.id)
        m = self._expected_outcomes
        return summarise(trials, self.space, self._strategy_for(m), self._problem(m), message)
