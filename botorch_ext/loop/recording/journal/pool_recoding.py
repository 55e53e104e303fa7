"""A pool's rows in a journal. They hold their own text, so the file needs no list of choices."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, cast

from botorch_ext.loop.recording.journal.recoding import Recoding, with_rows
from botorch_ext.loop.recording.records import Record, Row
from botorch_ext.space.cells import is_time, number_of
from botorch_ext.space.choices import label
from botorch_ext.space.conversion import Space
from botorch_ext.space.former import ChoiceReader, FormerChoices, place_among_numbers
from botorch_ext.space.spellings import differs_in_case
from botorch_ext.space.variables import Categorical


@dataclass(kw_only=True)
class PoolRecoding(Recoding):
    """The file's space never changes. A text that the pool lacks becomes a former choice.

    A column may be text in the file and numbers in the pool, or the other way round, since a
    single row with a word decides that.
    """

    space: Space
    _readers: dict[int, ChoiceReader] = field(default_factory=dict)

    def from_file(self, record: Record) -> Record:
        def translate(row: list[Any]) -> Row:
            if len(row) != self.space.d:
                raise ValueError(f"{row} is not a row of the pool")
            return [self._number(j, cell) for j, cell in enumerate(row)]

        return with_rows(record, translate)

    def _number(self, column: int, cell: Any) -> float:
        variable = self.space.variables[column]
        former = self.space.former.setdefault(column, {})
        if isinstance(variable, Categorical):
            return self._choice_number(column, cell)
        number = number_of(cell)
        if number is not None and math.isfinite(number):
            return number
        if self.stored["space"][column]["type"] == "pool of numbers" and number is not None:
            raise ValueError(f"{cell} is not a finite number")
        return place_among_numbers(cell, variable.low, variable.high, former)

    def _choice_number(self, column: int, cell: Any) -> float:
        if column not in self._readers:
            variable = cast(Categorical, self.space.variables[column])
            self._readers[column] = ChoiceReader(variable, self.space.former[column])
        reader = self._readers[column]
        readings = reader.readings(cell).items()
        # Another case is another text here: the file holds each one as it was recorded.
        numbers = [number for number, choice in readings if not differs_in_case(cell, choice)]
        return float(numbers[0]) if len(numbers) == 1 else reader.admit(cell)

    def admitting(self, former: FormerChoices) -> Recoding:
        return replace(self, former=former or self.space.former)

    def to_file(self, record: Record) -> Record:
        def cell(column: int, x: float) -> Any:
            if x in self.former.get(column, ()):
                return label(self.former[column][x])
            value = self.space.value(column, x)
            return x if is_time(value) else label(value)

        return with_rows(record, lambda row: [cell(j, x) for j, x in enumerate(row)])
