"""What a run has asked and been told, and which pending point a result answers."""

import math
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.models.fitting.fit import WarmStart
from botorch_ext.numerics.regions.box import Box
from botorch_ext.space.conversion import Space

# The forms in which a run's events are kept.

# One event, as a line of the journal holds it.
Record = dict[str, Any]
# A point: each number's value, and each choice's position.
Row = list[float]
# The name of a source.
Label = str | int | float


# What a run has asked and been told. It changes only through journal records.


@dataclass(frozen=True, kw_only=True)
class Trial:
    """One finished evaluation.

    Attributes:
        id: Counts points in the order in which they first appeared.
        y: None for a failure, and else with None for each outcome that is missing.
        reason: Why it failed, or why its missing outcomes did.
        yvar: The noise variances of y, with None where unknown, if any were told.
        was_asked: Whether the run proposed it.
        is_allowed: Whether x is in the space and meets its constraints, and so may be the result.
        was_outside: Whether it was not allowed even when it was told.
        whole: y with its gaps filled by earlier results at the same point; None if any remain.
    """

    id: int
    x: Row
    y: list[float | None] | None
    reason: str | None
    yvar: list[float | None] | None
    was_asked: bool
    is_allowed: bool
    was_outside: bool
    whole: Row | None = None


class History:
    """The state of a run. Replaying a journal and running live go through the same `apply`.

    Attributes:
        sources: By label, the results of related processes. Each has a history of its own.
    """

    # The dict is replaced and never changed, which lets `all_or_nothing` put it back.
    sources: Mapping[Label, "History"] = MappingProxyType({})
    # The description of the strategy that chose the latest points, if that was recorded.
    strategy: str | None = None

    def __init__(self, space: Space) -> None:
        self.space = space
        self.pending: dict[int, Row] = {}
        # Pending points in whose place another point was told. They are not offered again.
        self.passed_over: set[int] = set()
        self.abandoned: list[Row] = []
        self.num_retracted = 0
        self.next_id = 0
        self._forget_results()

    def _forget_results(self) -> None:
        # This list is only appended to, so a result that holds it stays as it was.
        self.trials: list[Trial] = []
        self.num_failures = 0
        self.has_known_noise = False
        self.m: int | None = None
        self.warm_start: WarmStart | None = None
        # For each evaluated point, the latest value of each outcome that it has, by position.
        self._measured: dict[tuple[float, ...], dict[int, float]] = {}

    @contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """If the block raises, undo the records that it applied, and its new former choices."""
        former = self.space.former
        before = vars(self) | {"pending": dict(self.pending), "passed_over": set(self.passed_over)}
        trials = self.trials
        num_trials = len(trials)
        num_abandoned = len(self.abandoned)
        try:
            with ExitStack() as stack:
                for source in self.sources.values():
                    stack.enter_context(source.all_or_nothing())
                yield
        except BaseException:
            self.space.former = former
            self._forget_results()
            for trial in trials[:num_trials]:
                self._add(trial)
            rebuilt = {"trials": self.trials, "_measured": self._measured}
            vars(self).update({"strategy": None, "sources": {}} | before | rebuilt)
            del self.abandoned[num_abandoned:]
            raise

    def apply(self, record: Record) -> None:
        """Take in an "ask", "tell", "abandon" or "retract" record."""
        if "source" in record:
            self._apply_to_source(record)
            return
        handlers = {
            "ask": self._ask,
            "tell": self._tell,
            "abandon": self._abandon,
            "retract": self._retract,
        }
        check.choice("type", record["type"], handlers)
        handlers[record["type"]](record)

    def _apply_to_source(self, record: Record) -> None:
        check.choice("type", record["type"], ("tell", "retract"))
        source = self.of_source(record["source"])
        source.apply({key: value for key, value in record.items() if key != "source"})
        self.sources = {**self.sources, record["source"]: source}

    def of_source(self, label: Label | None) -> "History":
        """A source's history, which is empty if none was told; for None, the run's own."""
        if label is None:
            return self
        return self.sources[label] if label in self.sources else History(self.space)

    def _ask(self, record: Record) -> None:
        first = check.count("id", record["id"], self.next_id)
        self.pending.update(enumerate(record["x"], first))
        self.warm_start = record["model"] or self.warm_start
        self.strategy = record.get("strategy", self.strategy)
        self.next_id = first + len(record["x"])

    def _tell(self, record: Record) -> None:
        key = record["id"]
        y = record["y"]
        if key not in self.pending:
            self.next_id = check.count("id", key, self.next_id) + 1
        if y is not None:
            numbers = [number for number in y if number is not None]
            if len(y) != (self.m or len(y)) or not numbers or not all(map(math.isfinite, numbers)):
                raise ValueError(f"`y` must be {self.m or 'some'} finite numbers; got {y}")
        yvar = record.get("yvar")
        if yvar is not None and (len(yvar) != len(y) or not all(map(_is_variance, yvar))):
            raise ValueError(f"`yvar` must be a variance or null for each outcome; got {yvar}")

        trial = Trial(
            id=key,
            x=record["x"],
            y=y,
            reason=record["error"],
            yvar=yvar,
            was_asked=key in self.pending,
            is_allowed=self.allows(key, record["x"]),
            was_outside="outside" in record,
        )
        self.pending.pop(key, None)
        self._add(trial)
        if "instead_of" in record:
            self.passed_over.add(record["instead_of"])

    def _add(self, trial: Trial) -> None:
        measured = self._measured.setdefault(tuple(trial.x), {})
        whole = None
        if trial.y is None:
            self.num_failures += 1
        else:
            self.m = len(trial.y)
            measured.update({j: number for j, number in enumerate(trial.y) if number is not None})
            if len(measured) == self.m:
                whole = [measured[j] for j in range(self.m)]
        self.has_known_noise |= trial.yvar is not None
        self.trials.append(replace(trial, whole=whole))

    def repeat_last_result_at(self, x: Row) -> None:
        """Let the model see the latest result at a further point, which cannot be the best."""
        self._add(replace(self.trials[-1], x=x, is_allowed=False))

    def _abandon(self, record: Record) -> None:
        self.abandoned.append(self.pending.pop(record["id"]))

    def _retract(self, record: Record) -> None:
        ids = set(record["ids"])
        kept = [trial for trial in self.trials if trial.id not in ids]
        if len(kept) + len(ids) != len(self.trials):
            raise ValueError(f"`ids` must be those of results; got {record['ids']}")
        self.num_retracted += len(ids)
        # The warm start goes too, as it was fitted to what is withdrawn.
        self._forget_results()
        for trial in kept:
            self._add(trial)

    def allows(self, key: int, x: Row) -> bool:
        """Whether a result at x, for the point of this id, may be the run's result."""
        space = self.space
        if not space.has(x):
            return False
        # A point that met the constraints when it was asked for may have been rounded coarsely.
        asked = self.pending.get(key)
        return space.meets_constraints(x) or (asked is not None and space.meets_constraints(asked))

    @property
    def num_outcomes(self) -> int | None:
        """`m`, or before the run's first success that of its sources."""
        return self.m or next((source.m for source in self.sources.values() if source.m), None)

    @property
    def num_started(self) -> int:
        """How many points there have been, the abandoned and the retracted ones aside."""
        return self.next_id - len(self.abandoned) - self.num_retracted

    @property
    def num_distinct(self) -> int:
        """How many different points have been evaluated."""
        return len(self._measured)

    @property
    def known(self) -> list[Row]:
        """Every evaluated, pending or abandoned point."""
        return [*(trial.x for trial in self.trials), *self.pending.values(), *self.abandoned]

    def taken(self, may_repeat: bool = False) -> Tensor:
        """The known points as the model sees them, without evaluated ones that may repeat."""
        first = len(self.trials) if may_repeat else 0
        return self.space.encode(self.known[first:])

    def num_left(self, box: Box, may_repeat: bool = False) -> float:
        """How many points of a box are not taken."""
        if box.size == math.inf:
            return math.inf
        return box.size - box.count(self.taken(may_repeat))


def _is_variance(value: float | None) -> bool:
    return value is None or 0 <= value < math.inf


def outcomes(trials: list[Trial], m: int) -> Tensor:
    """The trials' outcomes, `n x m`, with NaN for what is missing."""
    return as_table([trial.y for trial in trials], m)


def variances(trials: list[Trial], m: int) -> Tensor | None:
    """The trials' noise variances, `n x m`, with NaN where unknown; None if all are unknown."""
    if not any(trial.yvar for trial in trials):
        return None
    return as_table([trial.yvar for trial in trials], m)


def as_table(rows: Sequence[Sequence[float | None] | None], m: int) -> Tensor:
    """Lists of m numbers as an `n x m` tensor, with NaN for each None."""
    table = np.array([row or [None] * m for row in rows], dtype=np.float64)
    return torch.from_numpy(table.reshape(-1, m))


# Which pending point a told point answers.

# A told point this near a pending one, as a share of each range, was run in its place.
_NEAR = 0.1


@dataclass(frozen=True)
class Matches:
    """Ids of pending points, by the row of the told point.

    Attributes:
        same: Those that the told point equals, up to rounding.
        replaced: For other told points, those that they seem to have been run in place of.
    """

    same: dict[int, int]
    replaced: dict[int, int]


def match_pending(
    told: np.ndarray, pending: dict[int, list[float]], offered_again: Set[int], space: Space
) -> Matches:
    """Pair `n x d` told points with pending ones, the nearest pairs first."""
    ids = list(pending)
    waiting = np.array(list(pending.values())).reshape(-1, space.d)
    widths = space.rounding.widths
    slack = space.rounding.by_hand(told)
    reach = np.tile(_NEAR * widths * space.rounding.is_real, (len(told), 1))
    if space.pool is not None:
        # A candidate stands for itself, however like another it is.
        slack[space.pool.has(told)] = reach[space.pool.has(told)] = 0
    was_repeated = np.array([key in offered_again for key in ids], dtype=bool)

    same = []
    replaced = []
    for row, point in enumerate(told):
        gaps = abs(waiting - point)
        distances = (gaps / np.where(widths > 0, widths, 1.0)).sum(1)
        is_same = (gaps <= slack[row]).all(1)
        # A point that is offered twice and answered with another would come back for ever.
        is_replaced = (gaps <= reach[row]).all(1) | was_repeated
        same += [(distances[i], row, ids[i]) for i in np.flatnonzero(is_same)]
        replaced += [(distances[i], row, ids[i]) for i in np.flatnonzero(is_replaced)]

    exact = _nearest_first(same, taken={})
    return Matches(exact, _nearest_first(replaced, taken=exact))


def _nearest_first(pairs: list[tuple[float, int, int]], taken: dict[int, int]) -> dict[int, int]:
    """Match each row with an id from (distance, row, id) triples, using none twice."""
    chosen: dict[int, int] = {}
    used = set(taken.values())
    for _, row, key in sorted(pairs):
        if row not in taken and row not in chosen and key not in used:
            chosen[row] = key
            used.add(key)
    return chosen
