"""The state that `Optimizer` and `minimize` both drive: a problem, its history and its journal."""

import itertools
import math
import os
import secrets
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np
from botorch.exceptions import InputDataWarning

from botorch_ext import _checks as check
from botorch_ext.loop.definition import Definition
from botorch_ext.loop.history import History, Label, Record, Row, Trial, match_pending
from botorch_ext.loop.journal.file import Journal
from botorch_ext.loop.outcomes import Outcome, Variances
from botorch_ext.loop.planning import Planner, Proposal, default_design_size
from botorch_ext.loop.slips import SlipFinder
from botorch_ext.loop.stopping import StoppingRule
from botorch_ext.loop.summary import Reporter
from botorch_ext.numerics.regions.box import Box
from botorch_ext.space.conversion import Space
from botorch_ext.space.former import FormerChoices
from botorch_ext.space.points import column_names, undo_storage
from botorch_ext.strategies import Strategy
from botorch_ext.strategies.surrogates import ModelFactory, takes_noise

# The warning about results that lie outside the space, or break its constraints.


def warn_of_outside(
    space: Space, rows: dict[int, Row], stacklevel: int, source: Label | None = None
) -> None:
    """Warn once of results outside the space, naming their positions in the result."""
    if not rows:
        return
    table = np.array(list(rows.values()))
    is_off = table != space.nearest(table)
    positions = np.array(list(rows))
    causes: dict[str, list[int]] = defaultdict(list)
    for j in np.flatnonzero(is_off.any(0)).tolist():
        numbers = dict.fromkeys(table[is_off[:, j], j].tolist())
        values = check.listed(space.value(j, x) for x in numbers)
        causes[f"{column_names(space)[j]!r} is {values}"] += positions[is_off[:, j]].tolist()
    for position in positions[~is_off.any(1)].tolist():
        cause = "`input_constraints` are broken by more than rounding"
        if space.pool is not None and not space.pool.has(np.array([rows[position]]))[0]:
            cause = "the pool has no such row"
        causes[cause].append(position)

    details = "; ".join(f"{cause} (rows {check.listed(where)})" for cause, where in causes.items())
    table_name = "result.to_frame()" if source is None else f"result(source={source!r}).to_frame()"
    warnings.warn(
        f"{len(rows)} of the results lie outside the space: {details}. The model learns from them, "
        "but they are never proposed or reported as the best. If one is a slip or in the wrong "
        f"unit, `retract` its row of `{table_name}`.",
        InputDataWarning,
        stacklevel=stacklevel + 1,
    )


# The run

_SEED_BITS = 48


def _tell_record(key: int, row: Row, outcome: Outcome, yvar: Variances | None = None) -> Record:
    y, reason = outcome
    record = {"type": "tell", "id": key, "x": row, "y": y, "error": reason}
    if y is not None and yvar is not None:
        record["yvar"] = yvar
    return record


def _naming(source: Label | None) -> Record:
    """The field by which a record belongs to a source."""
    return {} if source is None else {"source": source}


class Run:
    """One optimisation with its history and journal. Call `open` before anything else."""

    # The default serves a run that an earlier release pickled.
    _strategy_description: str | None = None

    def __init__(
        self, space: Space, definition: Definition, budget: int | None, factory: ModelFactory | None
    ) -> None:
        self.space = space
        self.definition = definition
        self.budget = None if budget is None else check.count("budget", budget)
        self.history = History(space)
        self.converged = False
        # Taken now, since a strategy of the user's may keep state in its attributes.
        self._strategy_description = definition.describe_strategy()
        self._factory = self.strategy.surrogate if factory is None else factory
        self.reporter = Reporter(self.history, definition, factory)
        self._journal: Journal | None = None

    def _check_size(self, to_come: int = 0) -> None:
        """Refuse more distinct points than the loop is made for, with so many evaluations more."""
        if (
            self._factory is not None
            or not self.strategy.uses_model
            or self.strategy.repeats_points
        ):
            return
        num_distinct = self.history.num_distinct
        size = int(max(num_distinct, min(num_distinct + to_come, self.space.box.size)))
        if size > check.MAX_POINTS:
            raise ValueError(
                f"{size} distinct points are above the limit of {check.MAX_POINTS} for a run."
            )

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
            **self.definition.describe(),
            "seed": secrets.randbits(_SEED_BITS),
            "n_init": default_design_size(self.space, self.budget, q),
            **given,
        }
        if path is None or not os.path.exists(path):
            self._check_size(self.budget or 0)
        if path is not None:
            if fingerprints := self.space.fingerprints():
                header["fingerprints"] = fingerprints
            if self.space.tests:
                header["functions"] = len(self.space.tests)
            self._journal = Journal(path)
            try:
                header = self._journal.replay(header, self.history) | given
                if m := self.history.num_outcomes:
                    self.definition.problem(m)
                if self.history.sources:
                    self._warn_if_sources_are_unused(3)
                if self.budget is not None:
                    self._check_size(self.budget - len(self.history.trials))
                trials = enumerate(self.history.trials)
                self._warn_of_outside(((i, t) for i, t in trials if not t.was_outside), 3)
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
        self.unanswered = [
            key
            for key, row in self.history.pending.items()
            if key not in self.history.passed_over
            and self.space.has(row)
            and self.space.meets_constraints(row, as_written=False)
        ]
        self._resumed = set(self.unanswered)
        self._told_before = len(self.history.trials)

    def warn_if_spent_by_another_strategy(self) -> None:
        """Say so if a resumed run can only hand back the results of some other strategy."""
        history = self.history
        if self.budget is None or len(history.trials) < self.budget or history.strategy is None:
            return
        if not self.definition.has_strategy(history.strategy, history.m):
            warnings.warn(
                f"The journal already holds the whole budget of {self.budget} evaluations, and "
                f"their strategy was {history.strategy}. They come back unchanged, and "
                f"{self._strategy_description} chooses nothing. To try it, choose another path or "
                "raise `budget`.",
                RuntimeWarning,
                stacklevel=3,
            )

    def close(self) -> None:
        """Release the journal."""
        if self._journal is not None:
            self._journal.close()

    @property
    def strategy(self) -> Strategy:
        """The user's strategy, or the default for as many outcomes as have been seen."""
        return self.definition.strategy(self.history.m)

    @property
    def _may_repeat(self) -> bool:
        """Whether an evaluated point may be proposed again."""
        is_noisy = self.definition.noisy or self.history.has_known_noise
        return is_noisy and self.history.m is not None

    @cached_property
    def stopping_rule(self) -> StoppingRule:
        """What tells whether the results meet the tolerance."""
        return StoppingRule(self.reporter, self._planner)

    def room(self, box: Box | None = None) -> float:
        """How many more points the space, or a part of it, can give at once."""
        if self.strategy.repeats_points and self.history.m is not None:
            return math.inf
        return self.history.num_left(box or self.space.box, self._may_repeat)

    def plan(
        self, q: int, batch_size: int, standby: bool = False, fixed: dict[int, float] | None = None
    ) -> Callable[[], Proposal]:
        """`Planner.plan` for up to q points. With `standby`, the strategy's filler chooses."""
        history = self.history
        box = self.space.holding(fixed or {})
        self.stop_if_all_failed()
        self._check_size()
        strategy = self.strategy
        if standby and strategy.standby is not None:
            strategy = strategy.standby
        problem = None
        if m := history.num_outcomes:
            problem = self.definition.problem(m, history.has_known_noise)
        q = int(min(q, self.room(box)))
        return self._planner.plan(q, batch_size, strategy, problem, box, self._uses_sources)

    def ask(self, q: int, fixed: dict[int, float]) -> list[Row]:
        """Up to q points with the `fixed` numbers: unanswered ones, and then new ones."""
        pending = self.history.pending
        keys = [k for k in self.unanswered if all(pending[k][j] == fixed[j] for j in fixed)][:q]
        if len(keys) < q:
            proposal = self.plan(q - len(keys), batch_size=q, fixed=fixed)()
            # A value may not survive the trip to a log scale and back.
            rows = [[fixed.get(j, x) for j, x in enumerate(row)] for row in proposal.rows]
            keys += self.hand_out(replace(proposal, rows=rows))
        self.unanswered = [key for key in self.unanswered if key not in keys]
        return [self.history.pending[key] for key in keys]

    def start_with(self, rows: list[Row]) -> None:
        """Offer these points before all others, except those that the journal has already."""
        known = Counter(map(tuple, self.history.known))
        new = []
        for row in rows:
            known[tuple(row)] -= 1
            if known[tuple(row)] < 0:
                new.append(row)
        self.unanswered = self.hand_out(Proposal(new)) + self.unanswered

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
        if self.strategy.repeats_points or not proposal.rows:
            return proposal
        taken = self.history.taken(self._may_repeat)
        is_new = self.space.box.is_new(self.space.encode(proposal.rows), taken).tolist()
        return replace(proposal, rows=list(itertools.compress(proposal.rows, is_new)))

    def hand_out(self, proposal: Proposal) -> list[int]:
        """Make the points pending, and return their ids."""
        first = self.history.next_id
        if proposal.rows:
            record = {"type": "ask", "id": first, "x": proposal.rows, "model": proposal.warm_start}
            if self._strategy_description != self.history.strategy:
                record["strategy"] = self._strategy_description
            self._commit([record])
        self.converged = proposal.converged
        return list(range(first, self.history.next_id))

    def tell(
        self,
        table: np.ndarray,
        outcomes: list[Outcome],
        variances: list[Variances | None],
        former: FormerChoices,
        source: Label | None = None,
    ) -> None:
        """Take in results at `n x d` points, which may be outside and have `former` choices."""
        history = self.history.of_source(source)
        offered_again = self._resumed - set(self.unanswered) - history.passed_over
        matches = match_pending(table, history.pending, offered_again, self.space)
        new_ids = itertools.count(history.next_id)
        records = []
        for i, row in enumerate(undo_storage(self.space, table).tolist()):
            key = matches.same[i] if i in matches.same else next(new_ids)
            if i in matches.same:
                row = self._as_run(row, history.pending[key])
            record = _tell_record(key, row, outcomes[i], variances[i])
            if i in matches.replaced:
                record["instead_of"] = matches.replaced[i]
            if not history.allows(key, row):
                record["outside"] = True
            records.append(record | _naming(source))
        if source is not None:
            self._warn_if_sources_are_unused(3)
        elif any(variances) and self._factory is not None and not takes_noise(self._factory):
            warnings.warn(
                "The model takes no `Yvar`, so it is recorded but not used. Use the default model, "
                "or give `model_factory` a parameter `Yvar`.",
                InputDataWarning,
                stacklevel=3,
            )
        self._check_lengths(records)
        first = len(history.trials)
        with self._committing(records, former):
            # A warning may be raised as an error, which must undo the results too.
            told = self.history.of_source(source).trials[first:]
            self._warn_of_outside(enumerate(told, first), 3, source)
        if source is not None:
            self.reporter.reset()

    @property
    def _uses_sources(self) -> bool:
        strategy = self.strategy
        return self._factory is None and strategy.uses_model and not strategy.repeats_points

    def _warn_if_sources_are_unused(self, stacklevel: int) -> None:
        if not self._uses_sources:
            culprit = "a `model_factory`" if self.reporter.factory else type(self.strategy).__name__
            warnings.warn(
                f"The results of a `source` are recorded, but with {culprit} they do not guide the "
                "search. Use the default model and the default strategy.",
                InputDataWarning,
                stacklevel=stacklevel + 1,
            )

    def _as_run(self, told: Row, asked: Row) -> Row:
        """The row to record for a pending point that has come back rounded."""
        if self.space.pool is not None or not self.space.has(asked):
            # It is a candidate, or was asked for before the space was narrowed.
            return asked
        table = np.array([told])
        # Rounding may have crossed a bound, or left 0 of a small number on a log scale.
        (row,) = np.where(self.space.lacks_log(table), asked, self.space.nearest(table)).tolist()
        return row

    def _warn_of_outside(
        self, trials: Iterable[tuple[int, Trial]], stacklevel: int, source: Label | None = None
    ) -> None:
        """Warn of those among some results, given with their positions, that lie outside."""
        rows = {i: trial.x for i, trial in trials if not trial.is_allowed}
        warn_of_outside(self.space, rows, stacklevel + 1, source)

    @cached_property
    def slips(self) -> SlipFinder:
        """What warns of results that look mistyped."""
        return SlipFinder(self.reporter)

    def abandon(self, table: np.ndarray) -> None:
        """Give up `n x d` pending points, or none if any is not pending."""
        same = match_pending(table, self.history.pending, set(), self.space).same
        for i in set(range(len(table))) - set(same):
            raise ValueError(
                f"Point {i} of `X` is not pending, so it cannot be abandoned. `pending` lists "
                "those that are."
            )
        self._commit([{"type": "abandon", "id": key} for key in sorted(same.values())])

    def retract(self, positions: list[int], source: Label | None = None) -> None:
        """Withdraw the trials at these distinct positions."""
        if not positions:
            return
        trials = self.history.of_source(source).trials
        ids = [trials[i].id for i in positions]
        self._commit([{"type": "retract", "ids": ids, **_naming(source)}])
        if source is None:
            self._told_before -= sum(i < self._told_before for i in positions)
        self.reporter.reset()

    def finish(self, key: int, outcome: Outcome) -> None:
        """Take in the result at a pending point."""
        records = [_tell_record(key, self.history.pending[key], outcome)]
        self._check_lengths(records)
        try:
            self._commit(records)
        except KeyboardInterrupt:
            # The interruption has undone the record, and nobody else holds this evaluation.
            if key in self.history.pending:
                self._commit(records)
            raise

    def _check_lengths(self, records: list[Record]) -> None:
        """Refuse results that have the wrong number of outcomes."""
        m = self.history.num_outcomes
        lengths = {len(record["y"]) for record in records if record["y"] is not None}
        if len(lengths | {m} - {None}) > 1:
            hint = ""
            if self.history.sources or "source" in records[0]:
                hint = " The campaign and its sources need the same outcomes; NaN marks a gap."
            raise ValueError(
                f"`Y` must have {m or 'equally many'} values for each point; got "
                f"{sorted(lengths)}.{hint}"
            )
        if lengths and m is None:
            self.definition.problem(lengths.pop())

    def _commit(self, records: list[Record]) -> None:
        with self._committing(records):
            pass

    @contextmanager
    def _committing(
        self, records: list[Record], former: FormerChoices | None = None
    ) -> Iterator[None]:
        """Apply records before the block and write them after it. Any error undoes them all."""
        with self.history.all_or_nothing():
            if former is not None:
                self.space.former = former
            for record in records:
                self.history.apply(record)
            yield
            if self._journal is not None:
                self._journal.append(records, former)
        still_open = self.history.pending.keys() - self.history.passed_over
        self.unanswered = [key for key in self.unanswered if key in still_open]
