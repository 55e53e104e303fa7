"""A pool's rows in a journal. They hold their own text, so the file needs no list of choices."""

import math
from dataclasses import dataclass, replace
from typing import Any

from botorch_ext.loop.recording.journal.recoding import Recoding, with_rows
from botorch_ext.loop.recording.records import Record, Row
from botorch_ext.space.choices import label
from botorch_ext.space.conversion import Space
from botorch_ext.space.former import FormerChoices
from botorch_ext.space.variables import Categorical


@dataclass(kw_only=True)
class PoolRecoding(Recoding):
    """The file's space never changes. A text that the pool lacks becomes a former choice."""

    space: Space

    def from_file(self, record: Record) -> Record:
        def translate(row: list[Any]) -> Row:
            if len(row) != self.space.d:
                raise ValueError(f"{row} is not a row of the pool")
            return [self._number(j, cell) for j, cell in enumerate(row)]

        return with_rows(record, translate)

    def _number(self, column: int, cell: Any) -> float:
        variable = self.space.variables[column]
        if not isinstance(variable, Categorical):
            if not math.isfinite(cell):
                raise ValueError(f"{cell} is not a finite number")
            return float(cell)
        if (position := variable.position(cell)) is not None:
            return float(position)
        former = self.space.former.setdefault(column, {})
        known = (number for number, choice in former.items() if choice == cell)
        number = next(known, float(len(variable.choices) + len(former)))
        former[number] = cell
        return number

    def admitting(self, former: FormerChoices) -> Recoding:
        return replace(self, former=former or self.space.former)

    def to_file(self, record: Record) -> Record:
        def cell(column: int, x: float) -> Any:
            if x in self.former.get(column, ()):
                return label(self.former[column][x])
            return label(self.space.value(column, x))

        return with_rows(record, lambda row: [cell(j, x) for j, x in enumerate(row)])
