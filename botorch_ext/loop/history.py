"""What a run has asked and been told. It changes only through journal records."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.loop.journal.lines import Record
from botorch_ext.models.fitting.refit import WarmStart
from botorch_ext.numerics.box import Box
from botorch_ext.space.conversion import Space
from botorch_ext.strategies.core.problem import Problem

Row = list[float]


@dataclass(frozen=True)
class Trial:
    """One finished evaluation.

    Attributes:
        id: Counts points in the order in which they first appeared.
        y: None for a failure, which has a `reason`.
        yvar: The noise variances of y, with None where unknown, if any were told.
        is_allowed: Whether x is in the space and meets its constraints, and so may be the result.
    """

    id: int
    x: Row
    y: Row | None
    reason: str | None
    yvar: list[float | None] | None = None
    is_allowed: bool = True


class TrainingData(NamedTuple):
    """The fields of a `Step` that have a row for each trial. Y is turned."""

    X: Tensor
    Y: Tensor
    Yvar: Tensor | None
    is_allowed: Tensor | None


class History:
    """The state of a run. Replaying a journal and running live go through the same `apply`."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.trials: list[Trial] = []
        self.pending: dict[int, Row] = {}
        # Pending points in whose place another point was told. They are not offered again.
        self.passed_over: set[int] = set()
        self.abandoned: list[Row] = []
        self.num_failures = 0
        self.has_known_noise = False
        self.next_id = 0
        self.m: int | None = None
        self.warm_start: WarmStart | None = None

    def apply(self, record: Record) -> None:
        """Take in an "ask", a "tell" or an "abandon" record."""
        handlers = {"ask": self._ask, "tell": self._tell, "abandon": self._abandon}
        check.choice("type", record["type"], handlers)
        handlers[record["type"]](record)

    def _ask(self, record: Record) -> None:
        first = check.count("id", record["id"], self.next_id)
        self.pending.update(enumerate(record["x"], first))
        self.warm_start = record["model"] or self.warm_start
        self.next_id = first + len(record["x"])

    def _tell(self, record: Record) -> None:
        key = record["id"]
        y = record["y"]
        if key not in self.pending:
            self.next_id = check.count("id", key, self.next_id) + 1
        if y is not None:
            if len(y) != (self.m or len(y)) or not y or not all(map(math.isfinite, y)):
                raise ValueError(f"`y` must be {self.m or 'some'} finite numbers; got {y}")
            self.m = len(y)
        yvar = record.get("yvar")
        if yvar is not None:
            if len(yvar) != len(y) or not all(v is None or 0 <= v < math.inf for v in yvar):
                raise ValueError(f"`yvar` must be a variance or null for each outcome; got {yvar}")
            self.has_known_noise = True
        self.num_failures += y is None

        x = record["x"]
        # Rounding by hand may have broken a constraint that the point met when it was asked for.
        asked = self.pending.pop(key, x)
        is_allowed = self.space.has(x) and any(map(self.space.meets_constraints, (asked, x)))
        self.trials.append(Trial(key, x, y, record["error"], yvar, is_allowed))
        if "instead_of" in record:
            self.passed_over.add(record["instead_of"])

    def _abandon(self, record: Record) -> None:
        self.abandoned.append(self.pending.pop(record["id"]))

    @property
    def num_started(self) -> int:
        """How many points there have been, the abandoned ones aside."""
        return self.next_id - len(self.abandoned)

    @property
    def unevaluated(self) -> list[Row]:
        """The pending and the abandoned points."""
        return [*self.pending.values(), *self.abandoned]

    @property
    def known(self) -> list[Row]:
        """Every evaluated, pending or abandoned point."""
        return [trial.x for trial in self.trials] + self.unevaluated

    def num_left(self, box: Box, may_repeat: bool = False) -> float:
        """How many points of a box are neither pending, abandoned nor, as a rule, evaluated."""
        if box.size == math.inf:
            return math.inf
        taken = self.unevaluated if may_repeat else self.known
        return box.size - box.count(self.space.encode(taken))

    def training_data(self, problem: Problem) -> TrainingData:
        """The trials in an order that does not depend on which result came first.

        A failure counts as the worst value seen, and as infeasible, so the search turns away.
        """
        trials = sorted(self.trials, key=lambda trial: trial.id)
        device = self.space.device
        X = self.space.encode([trial.x for trial in trials])
        Y = problem.turn(outcomes(trials, problem.num_outcomes))
        failed = Y[:, :1].isnan()
        if failed.any() and not failed.all():
            observed = Y[~failed[:, 0]]
            worst_objectives = observed[:, : problem.num_objectives].amin(0)
            violations = observed[:, problem.num_objectives :].abs().amax(0)
            Y = torch.where(failed, torch.cat([worst_objectives, violations]), Y)
        Yvar = variances(trials, problem.num_outcomes)
        flags = [trial.is_allowed for trial in trials]
        if Yvar is not None:
            Yvar = Yvar.to(device)
        is_allowed = None if all(flags) else torch.tensor(flags, device="cpu").to(device)
        return TrainingData(
            X,
            Y.nan_to_num(0).to(device),
            Yvar,
            is_allowed,
        )


def outcomes(trials: list[Trial], m: int) -> Tensor:
    """`n x m`, with NaN for a failure."""
    table = np.array([trial.y or [math.nan] * m for trial in trials], dtype=np.float64)
    return torch.from_numpy(table.reshape(-1, m))


def variances(trials: list[Trial], m: int) -> Tensor | None:
    """`n x m`, with NaN where the noise is unknown; None if it is unknown throughout."""
    if not any(trial.yvar for trial in trials):
        return None
    return torch.from_numpy(np.array([t.yvar or [None] * m for t in trials], dtype=np.float64))
