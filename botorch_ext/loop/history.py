"""What a run has asked and been told. It changes only through journal records."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.loop.journal.lines import Record
from botorch_ext.models.fitting.refit import WarmStart
from botorch_ext.space.conversion import Space
from botorch_ext.strategies.core.problem import Problem

Row = list[float]


@dataclass(frozen=True)
class Trial:
    """One finished evaluation. `id` counts points in the order in which they first appeared."""

    id: int
    x: Row
    y: Row | None
    reason: str | None


class History:
    """The state of a run. Replaying a journal and running live go through the same `apply`."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.trials: list[Trial] = []
        self.pending: dict[int, Row] = {}
        # Pending points in whose place another point was told. They are not offered again.
        self.passed_over: set[int] = set()
        self.next_id = 0
        self.m: int | None = None
        self.warm_start: WarmStart | None = None

    def apply(self, record: Record) -> None:
        """Take in an "ask" or a "tell" record."""
        check.choice("type", record["type"], ("ask", "tell"))
        if record["type"] == "ask":
            self._ask(record)
        else:
            self._tell(record)

    def _ask(self, record: Record) -> None:
        first = check.count("id", record["id"], self.next_id)
        self.pending.update(enumerate(map(self._row, record["x"]), first))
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
        self.trials.append(Trial(key, self._row(record["x"]), y, record["error"]))
        self.pending.pop(key, None)
        if "instead_of" in record:
            self.passed_over.add(record["instead_of"])

    def _row(self, row: Row) -> Row:
        low, high = self.space.limits
        is_inside = len(row) == self.space.d and ((low <= row) & (row <= high)).all()
        if not is_inside or any(row[j] % 1 for j in self.space.box.discrete):
            raise ValueError(f"{row} is not a point of the space")
        return row

    @property
    def known(self) -> list[Row]:
        """Every evaluated or pending point."""
        return [trial.x for trial in self.trials] + list(self.pending.values())

    @property
    def num_untried(self) -> float:
        """How many points of the space are neither evaluated nor pending."""
        size = self.space.box.size
        if size == math.inf:
            return size
        return size - len(set(map(tuple, self.known)))

    def training_data(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """X and the turned Y, in an order that does not depend on which result came first.

        A failure counts as the worst value seen, and as infeasible, so the search turns away.
        """
        trials = sorted(self.trials, key=lambda trial: trial.id)
        X = self.space.encode([trial.x for trial in trials])
        Y = problem.turn(outcomes(trials, problem.num_outcomes))
        failed = Y[:, :1].isnan()
        if failed.any() and not failed.all():
            observed = Y[~failed[:, 0]]
            worst_objectives = observed[:, : problem.num_objectives].amin(0)
            violations = observed[:, problem.num_objectives :].abs().amax(0)
            Y = torch.where(failed, torch.cat([worst_objectives, violations]), Y)
        return X, Y.nan_to_num(0).to(self.space.device)


def outcomes(trials: list[Trial], m: int) -> Tensor:
    """`n x m`, with NaN for a failure."""
    table = np.array([trial.y or [math.nan] * m for trial in trials], dtype=np.float64)
    return torch.from_numpy(table.reshape(-1, m))
