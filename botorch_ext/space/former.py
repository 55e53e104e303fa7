"""Choices that earlier results have and the space does not, and what stands for them in a row."""

import math
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from botorch_ext import _checks as check
from botorch_ext.space.cells import Spellings
from botorch_ext.space.choices import label
from botorch_ext.space.variables import Categorical, Ordinal

# For each column, its former choices by their numbers.
FormerChoices = dict[int, dict[float, Any]]

# Keeps a former level of an `Ordinal` off the position of any other.
_NUDGE = 1e-3


def place_by_size(level: Any, levels: Sequence[Any]) -> float | None:
    """Where a number lies among the positions of an `Ordinal`; None unless all are numbers."""
    if not all(isinstance(x, int | float) and math.isfinite(x) for x in (level, *levels)):
        return None
    return interpolate(level, {size: position for position, size in enumerate(levels)})


def interpolate(key: float, places: dict[Any, int]) -> float:
    """The line through the places of the nearest keys. From a single one, a step either way."""
    keys = sorted(places)
    if len(keys) == 1:
        return places[keys[0]] + math.copysign(1, key - keys[0])
    right = int(np.clip(np.searchsorted(keys, key), 1, len(keys) - 1))
    low, high = keys[right - 1 : right + 1]
    return places[low] + (key - low) / (high - low) * (places[high] - places[low])


def free_place(place: float, num_levels: int, taken: Collection[float]) -> float:
    """The place, or one just beside it that neither a level nor another former one has."""
    # Beyond this a nudge would be lost to rounding.
    place = float(np.clip(place, -1e6, 1e6))
    while place in taken or (0 <= round(place) < num_levels and abs(place - round(place)) < _NUDGE):
        place += _NUDGE
    return place


class ChoiceReader:
    """Finds the number in a row for each told value of one variable.

    Args:
        former: Its former choices, which `admit` adds to.
    """

    def __init__(self, variable: Categorical, former: dict[float, Any]) -> None:
        self.variable = variable
        self.former = former

    def readings(self, value: Any) -> dict[float, Any]:
        """The choices that the value may stand for, by their numbers."""
        choices = self.variable.choices
        position = self.variable.position(value)
        if position is None and check.is_empty(value):
            # pandas stores the choice None as NaN.
            position = self.variable.position(None)
            if position is not None:
                return {position: None}
            return {number: None for number, choice in self.former.items() if choice is None}
        if position is not None:
            return {position: choices[position]}
        found = self._spellings.readings(label(value))
        if not _is_plain(value):
            # Another object with the same `repr` is not that choice.
            found = [i for i in found if i >= len(choices)]
        return dict(self._options[i] for i in found)

    def admit(self, value: Any) -> float:
        """Make the value a former choice, and return its number."""
        choices = self.variable.choices
        if isinstance(value, np.generic):
            value = value.item()
        number = float(len(choices) + len(self.former))
        if isinstance(self.variable, Ordinal):
            levels = list(map(label, choices))
            if isinstance(value, str) and place_by_size(check.number_in(value), levels) is not None:
                value = check.number_in(value)
            place = place_by_size(value, levels)
            if place is not None:
                number = place
            number = free_place(number, len(choices), self.former)
        self._spellings.add(label(value))
        self._options.append((number, value))
        self.former[number] = value
        return number

    @cached_property
    def _options(self) -> list[tuple[float, Any]]:
        return [*enumerate(self.variable.choices), *self.former.items()]

    @cached_property
    def _spellings(self) -> Spellings:
        return Spellings([*self.variable.choices, *map(label, self.former.values())])


def _is_plain(value: Any) -> bool:
    return isinstance(value, str | int | float | np.generic)


def place_among_numbers(word: Any, low: float, high: float, former: dict[float, Any]) -> float:
    """The number for a word in a numeric column of a pool, such as "trace" among doses.

    A new word is added to the column's `former` choices, about a whole range above its numbers.
    """
    known = (number for number, choice in former.items() if choice == word)
    distance = max(high - low, _NUDGE * abs(high)) or 1.0
    # The odd step keeps it off the round numbers that may be told.
    number = next(known, high + distance * (1 + math.pi * _NUDGE * (1 + len(former))))
    former[number] = word
    return number
