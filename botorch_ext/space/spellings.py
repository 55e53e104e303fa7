"""Recognising a name or a choice as it was typed, or as a spreadsheet saved it."""

import math
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from botorch.exceptions import InputDataWarning

from botorch_ext import _checks as check


class Spellings:
    """Options, indexed by the ways in which each may be written."""

    def __init__(self, options: Iterable[Any]) -> None:
        self._positions: dict[Hashable, list[int]] = defaultdict(list)
        self._size = 0
        for option in options:
            self.add(option)

    def add(self, option: Any) -> None:
        """Append an option."""
        for key in [*_text_keys(option), _number_key(option, isinstance(option, str))]:
            self._positions[key].append(self._size)
        self._size += 1

    def readings(self, typed: Any) -> list[int]:
        """The positions of the options that fit, by the strictest likeness under which any does."""
        if not isinstance(typed, str | int | float | np.number | np.bool_):
            return []
        # In a CSV file 45.0 and "45" are the same, but the texts "3.1" and "3.10" are not.
        groups = [[key] for key in _text_keys(typed)] + [[_number_key(typed, False)]]
        if not isinstance(typed, str):
            groups[-1].append(_number_key(typed, True))
        for keys in groups:
            found = [i for key in keys if key is not None for i in self._positions.get(key, ())]
            if found:
                return found
        return []


def tidied(text: str) -> str:
    """The text without stray spaces, and in one Unicode form."""
    normal = unicodedata.normalize("NFKC", text)
    # Such as a byte-order mark, or a space of no width.
    visible = "".join(c for c in normal if unicodedata.category(c) != "Cf")
    return " ".join(visible.split())


def differs_in_case(typed: Any, option: Any) -> bool:
    """Whether two texts are the same only if case is ignored."""
    if not (isinstance(typed, str) and isinstance(option, str)) or typed == option:
        return False
    first, second = map(tidied, (typed, option))
    return first != second and first.casefold() == second.casefold()


def warn_of_case(argument: str, meanings: Mapping[str, str], stacklevel: int) -> None:
    """One warning for all the texts that were matched to a choice by ignoring their case."""
    if not meanings:
        return
    pairs = check.listed(meanings.items(), lambda pair: f"{pair[0]!r} as {pair[1]!r}")
    warnings.warn(
        f"`{argument}` was read by ignoring case: {pairs}. Case has a meaning in SMILES and in "
        "units. If these are other things, give them choices of their own; if not, write them "
        "exactly.",
        InputDataWarning,
        stacklevel=stacklevel + 1,
    )


def _text_keys(value: Any) -> list[Hashable]:
    """The text as it is, tidied, and tidied in small letters."""
    text = str(value)
    tidy = tidied(text)
    return [("exact", text), ("tidy", tidy), ("caseless", tidy.casefold())]


def _number_key(value: Any, of_text: bool) -> Hashable:
    """A whole number, or any other to the six digits that float32 and most files keep."""
    if isinstance(value, str):
        value = check.number_in(value)
    if isinstance(value, np.number):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    if isinstance(value, float) and math.isfinite(value) and value % 1:
        value = float(f"{value:.6g}")
    return "number", of_text, value


def find_labels(names: Sequence[str], labels: Sequence[Any], argument: str) -> list[int | None]:
    """For each name, where its column stands among the labels; None if it has none."""
    # A label that is exactly one of the names is no slip for another.
    exact = set(names)
    spellings = Spellings(labels)
    found: list[int | None] = []
    for name in names:
        fits = [i for i in spellings.readings(name) if labels[i] == name or labels[i] not in exact]
        if len(fits) > 1:
            raise ValueError(
                f"`{argument}` has {[labels[i] for i in fits]}, which could each mean {name!r}. "
                "Keep one, or rename the others."
            )
        if fits and fits[0] in found:
            raise ValueError(
                f"`{argument}` has {labels[fits[0]]!r}, which could mean "
                f"{names[found.index(fits[0])]!r} or {name!r}. Write it exactly."
            )
        found.append(next(iter(fits), None))
    return found
