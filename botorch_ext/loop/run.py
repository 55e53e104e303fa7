"""The state that `Optimizer` and `minimize` both drive: a problem, its history and its journal."""

import itertools
import math
import os
import secrets
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from botorch_ext import _checks as check
from botorch_ext.loop.history import History, Row
from botorch_ext.loop.journal.file import Journal
from botorch_ext.loop.journal.lines import Record
from botorch_ext.loop.matching import match_pending
from botorch_ext.loop.outcomes import Outcome
from botorch_ext.loop.planner import Planner, Proposal, default_design_size
from botorch_ext.loop.result import Result, summarise
from botorch_ext.space.conversion import Space
from botorch_ext.strategies import Auto, Strategy, Targeted
from botorch_ext.strategies.core.problem import Problem
from botorch_ext.strategies.core.surrogates import ModelFactory

_SEED_BITS = 48


def _tell_record(key: int, row: Row, outcome: Outcome) -> Record:
    y, reason = outcome
    return {"type": "tell", "id": key, "x": row, "y": y, "error": reason}


class Run:
    """Takes the arguments of `Optimizer`, and is ready once `open` has been called."""

    def __init__(
        self,
        space: Any,
        *,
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
        self.space = Space(space, device)
        self._strategy = strategy
        self._factory = factory
        if factory is None and strategy is not None:
            self._factory = strategy.surrogate
        flags = check.as_double("maximize", maximize)
        directions = (check.signs(maximize, flags.numel()) > 0).tolist()
        self._maximize = directions if flags.dim() else directions[0]
        self._target = None if target is None else check.point("target", target, None).cpu()
        self.budget = None if budget is None else check.count("budget", budget)
        self.history = History(self.space)
        self.converged = False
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
            "seed": secrets.randbits(_SEED_BITS),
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
        self.n_init = header["n_init"]
        self._planner = Planner(
            history=self.history,
            seed=header["seed"],
            n_init=self.n_init,
            budget=self.budget,
            factory=self._factory,
        )
        # Asked for before an interruption and never told.
        self.unanswered = [k for k in self.history.pending if k not in self.history.passed_over]
        self._resumed = set(self.unanswered)
        self._told_before = len(self.history.trials)

    def close(self) -> None:
        """Release the journal."""
        if self._journal is not None:
            self._journal.close()

    def _strategy_for(self, m: int) -> Strategy:
        if self._strategy is not None:
            return self._strategy
        return Targeted() if m > 1 else Auto()

    @property
    def strategy(self) -> Strategy:
        """The user's, or the default for as many outcomes as have been seen."""
        return self._strategy_for(self.history.m or 1)

    @property
    def _expected_outcomes(self) -> int:
        """How many numbers an evaluation returns, going by the results or else the arguments."""
        if self.history.m is not None:
            return self.history.m
        if self._target is not None:
            return self.strategy.outcomes(self._target.numel())
        return self.strategy.outcomes(np.size(self._maximize))

    def _problem(self, m: int) -> Problem:
        """The problem, if an evaluation has m outcomes. A `ValueError` if it cannot have."""
        return self._strategy_for(m).define_problem(m, self._maximize, self._target)

    @property
    def room(self) -> float:
        """How many more points the space can give."""
        if self.strategy.repeats_points and self.history.m is not None:
            return math.inf
        return self.history.num_untried

    def plan(self, q: int, batch_size: int, standby: bool = False) -> Callable[[], Proposal]:
        """`Planner.plan` for up to q points. With `standby`, the strategy's filler chooses."""
        self.stop_if_all_failed()
        self._check_size(len(self.history.trials))
        strategy = self.strategy
        if standby and strategy.standby is not None:
            strategy = strategy.standby
        problem = None if self.history.m is None else self._problem(self.history.m)
        return self._planner.plan(int(min(q, self.room)), batch_size, strategy, problem)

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
        first = self.history.next_id
        self.converged = proposal.converged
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
