"""What a run has asked and been told. It changes only through journal records."""

import math
import traceback
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.loop.lines import Record
from botorch_ext.space.conversion import Space

Row = list[float]
# The numbers, or else the reason for a failure.
Outcome = tuple[Row | None, str | None]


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
        self.next_id = 0
        self.m: int | None = None
        self.memory: dict[str, Any] | None = None

    def apply(self, record: Record) -> None:
        """Take in an "ask" or a "tell" record."""
        if record["type"] == "ask":
            first = check.count("id", record["id"], self.next_id)
            self.pending.update(enumerate(map(self._row, record["x"]), first))
            self.next_id, self.memory = first + len(record["x"]), record["model"] or self.memory
            return
        check.choice("type", record["type"], ("ask", "tell"))
        key, y = record["id"], record["y"]
        if key not in self.pending:
            self.next_id = check.count("id", key, self.next_id) + 1
        if y is not None:
            if len(y) != (self.m or len(y)) or not y or not all(map(math.isfinite, y)):
                raise ValueError(f"`y` must be {self.m or 'some'} finite numbers; got {y}")
            self.m = len(y)
        self.trials.append(Trial(key, self._row(record["x"]), y, record["error"]))
        self.pending.pop(key, None)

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

    def identify(self, rows: list[Row]) -> list[int]:
        """For each row, the id of the pending point that it is up to rounding, or a new id."""
        keys, waiting = (
            list(self.pending),
            np.array(list(self.pending.values())).reshape(-1, self.space.d),
        )
        slack, unclaimed = self.space.rounding(waiting), np.ones(len(keys), dtype=bool)
        ids, new = [], self.next_id
        for row in rows:
            gaps = abs(waiting - row)
            matches = np.flatnonzero(unclaimed & (gaps <= slack).all(1))
            if len(matches):
                nearest = matches[gaps[matches].sum(1).argmin()]
                unclaimed[nearest] = False
                ids.append(keys[nearest])
            else:
                ids.append(new)
                new += 1
        return ids

    def training_data(self, signs: Tensor, constraints: int) -> tuple[Tensor, Tensor]:
        """X and the turned Y, in an order that does not depend on which result came first.

        A failure counts as the worst value seen, and as infeasible, so the search turns away.
        """
        trials = sorted(self.trials, key=lambda trial: trial.id)
        Y = outcomes(trials, len(signs)) * signs
        failed = Y[:, :1].isnan()
        if failed.any() and not failed.all():
            good, objectives = Y[~failed[:, 0]], len(signs) - constraints
            worst = torch.cat([good[:, :objectives].amin(0), good[:, objectives:].abs().amax(0)])
            Y = torch.where(failed, worst, Y)
        return self.space.encode([trial.x for trial in trials]), Y.nan_to_num(0).to(
            self.space.device
        )


def outcomes(trials: list[Trial], m: int) -> Tensor:
    """`n x m`, with NaN for a failure."""
    table = np.array([trial.y or [math.nan] * m for trial in trials], dtype=np.float64)
    return torch.from_numpy(table.reshape(-1, m))


def read_outcome(value: Any) -> Outcome:
    """One result as numbers, or else the reason why it counts as failed."""
    if isinstance(value, BaseException):
        return None, "".join(traceback.format_exception(value)).strip()
    numbers = check.as_double("Y", value).flatten().tolist()
    if isinstance(value, str | bytes) or not numbers:
        raise ValueError(f"`Y` must hold a number, or one for each objective; got {value!r}.")
    if all(map(math.isfinite, numbers)):
        return numbers, None
    return None, f"The result was {None if value is None else numbers}."
