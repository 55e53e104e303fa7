"""Translating rows between a journal's space and the space of the call that opens it."""

import copy
import json
import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, cast

from botorch_ext.loop.history import Record, Row
from botorch_ext.space.cells import differs_in_case, is_time, number_of
from botorch_ext.space.choices import fingerprint, label
from botorch_ext.space.conversion import Space
from botorch_ext.space.former import (
    ChoiceReader,
    FormerChoices,
    free_place,
    interpolate,
    place_among_numbers,
    place_by_size,
)
from botorch_ext.space.variables import Categorical

# The way between a journal's space and that of the call which opens it.
#
# The journal's space only ever grows, so that all its rows keep their meaning. The call's may have
# other bounds, and other choices in another order.


class _Choice(NamedTuple):
    label: Any
    fingerprint: str | None


def _ignoring_set_order(choice: _Choice) -> Hashable:
    """A label in a form that ignores a set's order, which differs from process to process."""
    text = json.dumps(choice.label)
    return text if choice.fingerprint is None else (tuple(sorted(text)), choice.fingerprint)


# Ways to recognise a choice, the surest first.
_KEYS: tuple[Callable[[_Choice], Hashable], ...] = (
    lambda choice: (json.dumps(choice.label), choice.fingerprint),
    _ignoring_set_order,
    lambda choice: json.dumps(choice.label),
    lambda choice: choice.label,
)


@dataclass
class Recoding:
    """Turns the rows of a file into those of this call, and back.

    Attributes:
        stored: The `space` and the `fingerprints` that the file has.
        grown: The same with this call's bounds and choices added.
        numbers: For each column of choices, what stands for each of `grown`'s in this call's rows.
        former: Of those, the ones that this call lacks, with their labels.
        ambiguous: Variables with choices that cannot be told apart, and so are taken in order.
    """

    stored: Record
    grown: Record
    numbers: dict[int, list[float]] = field(default_factory=dict)
    former: FormerChoices = field(default_factory=dict)
    ambiguous: list[str] = field(default_factory=list)

    def from_file(self, record: Record) -> Record:
        """A record with the rows of this call. A `ValueError` if they are not the file's."""

        def translate(row: Row) -> Row:
            variables = self.stored["space"]
            takes = partial(_takes, is_outside=record.get("outside", False))
            if len(row) != len(variables) or not all(map(takes, variables, row)):
                raise ValueError(f"{row} is not a point of the space")
            return [self.numbers[j][int(x)] if j in self.numbers else x for j, x in enumerate(row)]

        return with_rows(record, translate)

    def admitting(self, former: FormerChoices) -> "Recoding":
        """The recoding whose `grown` space also has these choices, which the call's lacks."""
        added = [
            (column, number, choice)
            for column, choices in former.items()
            for number, choice in choices.items()
            if number not in self.former.get(column, ())
        ]
        if not added:
            return self
        # `stored` may be the very same record as `grown`, and must stay as it is.
        recoding = replace(copy.deepcopy(self), stored=self.stored)
        for column, number, choice in added:
            recoding._append_choice(column, number, _Choice(label(choice), fingerprint(choice)))
        return recoding

    def _append_choice(self, column: int, number: float, choice: _Choice) -> None:
        variable = self.grown["space"][column]
        choices = _choices(self.grown, variable)
        self.numbers.setdefault(column, [float(i) for i in range(len(choices))]).append(number)
        self.former.setdefault(column, {})[number] = choice.label
        _set_choices(self.grown, variable, [*choices, choice])

    def to_file(self, record: Record) -> Record:
        """The inverse of `from_file`, for a file that has the `grown` space."""

        def translate(row: Row) -> Row:
            return [
                float(self.numbers[j].index(x)) if j in self.numbers else x
                for j, x in enumerate(row)
            ]

        return with_rows(record, translate)


def with_rows(record: Record, translate: Callable[[Row], Row]) -> Record:
    if record["type"] == "ask":
        return record | {"x": [translate(row) for row in record["x"]]}
    if record["type"] == "tell":
        return record | {"x": translate(record["x"])}
    return record


def _takes(variable: Record, x: float, is_outside: bool) -> bool:
    if "choices" in variable:
        return 0 <= x < len(variable["choices"]) and not x % 1
    if is_outside:
        return math.isfinite(x)
    is_inside = variable["low"] <= x <= variable["high"]
    return is_inside and (variable["type"] == "real" or not x % 1)


def space_of(record: Record) -> Record:
    """The part of a header or of a "space" record that describes the space."""
    return {"space": record["space"], "fingerprints": record.get("fingerprints", {})}


def find_recoding(stored: Record, current: Record) -> Recoding | None:
    """The translation between two spaces; None unless they share variables and some choices."""
    stored = space_of(stored)
    if len(stored["space"]) != len(current["space"]):
        return None
    recoding = Recoding(stored, copy.deepcopy(stored))
    for column, (old, new) in enumerate(zip(stored["space"], current["space"], strict=True)):
        if any(old.get(key) != new.get(key) for key in ("name", "type", "log")):
            return None
        if "choices" not in new:
            grown = recoding.grown["space"][column]
            grown.update(low=min(old["low"], new["low"]), high=max(old["high"], new["high"]))
        elif not _follow_choices(recoding, column, _choices(stored, old), _choices(current, new)):
            return None
    return recoding


def _follow_choices(
    recoding: Recoding, column: int, old: list[_Choice], new: list[_Choice]
) -> bool:
    """Fill in one column of the recoding. False if no old choice is among the new ones."""
    variable = recoding.grown["space"][column]
    found, is_sure = _match(old, new)
    if not found:
        return False
    if not is_sure:
        recoding.ambiguous.append(variable["name"])

    numbers = {position: float(now) for position, now in found.items()}
    former = recoding.former.setdefault(column, {})
    for position in sorted(set(range(len(old))) - set(found)):
        number = float(len(new) + len(former))
        if variable["type"] == "ordinal":
            number = free_place(_place_in_order(position, old, new, found), len(new), former)
        numbers[position] = number
        former[number] = old[position].label

    added = sorted(set(range(len(new))) - set(found.values()))
    in_file = [numbers[position] for position in range(len(old))] + [float(i) for i in added]
    if in_file != list(range(len(in_file))):
        recoding.numbers[column] = in_file
    _set_choices(recoding.grown, variable, old + [new[i] for i in added])
    return True


def _set_choices(header: Record, variable: Record, choices: list[_Choice]) -> None:
    variable["choices"] = [choice.label for choice in choices]
    if any(choice.fingerprint for choice in choices):
        header["fingerprints"][variable["name"]] = [choice.fingerprint for choice in choices]


def _place_in_order(
    position: int, old: list[_Choice], new: list[_Choice], found: dict[int, int]
) -> float:
    """Where a former level lies among the new: by its size if all are numbers, else as listed."""
    place = place_by_size(old[position].label, [choice.label for choice in new])
    return interpolate(position, found) if place is None else place


def _choices(header: Record, variable: Record) -> list[_Choice]:
    labels = variable["choices"]
    digests = header.get("fingerprints", {}).get(variable["name"], [None] * len(labels))
    return [_Choice(*pair) for pair in zip(labels, digests, strict=True)]


def _match(old: list[_Choice], new: list[_Choice]) -> tuple[dict[int, int], bool]:
    """Where old choices stand among the new ones, and whether that is beyond doubt."""
    found: dict[int, int] = {}
    is_sure = True
    for key in _KEYS:
        old_groups = _group(old, key, skip=set(found))
        new_groups = _group(new, key, skip=set(found.values()))
        for value in old_groups.keys() & new_groups.keys():
            found.update(zip(old_groups[value], new_groups[value], strict=False))
            is_sure &= len(old_groups[value]) == len(new_groups[value]) == 1
    return found, is_sure


def _group(
    choices: list[_Choice], key: Callable[[_Choice], Hashable], skip: set[int]
) -> dict[Hashable, list[int]]:
    groups = defaultdict(list)
    for position, choice in enumerate(choices):
        if position not in skip:
            groups[key(choice)].append(position)
    return groups


# A pool's rows in a journal. They hold their own text, so the file needs no list of choices.


@dataclass(kw_only=True)
class PoolRecoding(Recoding):
    """Translates a pool's rows. A text that the pool lacks becomes a former choice.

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
