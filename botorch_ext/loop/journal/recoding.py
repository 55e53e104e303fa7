"""Following categorical choices that are listed in another order than when a journal was begun."""

import json
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from botorch_ext.loop.journal.lines import Record


class _Choice(NamedTuple):
    label: Any
    fingerprint: str | None


def _ignoring_set_order(choice: _Choice) -> Hashable:
    """The `repr` of a set lists its items in another order in each process."""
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
    """The way between the categories' positions in a file and in the space of this call.

    Attributes:
        positions: For each categorical column, where each of the file's choices stands now.
        ambiguous: Variables with choices that cannot be told apart, and so are taken in order.
    """

    positions: dict[int, list[int]] = field(default_factory=dict)
    ambiguous: list[str] = field(default_factory=list)

    def from_file(self, record: Record) -> Record:
        """An "ask" or a "tell" record with the positions of this call."""
        return self._translate(record, lambda positions, old: positions[old])

    def to_file(self, record: Record) -> Record:
        """The inverse of `from_file`."""
        return self._translate(record, list.index)

    def _translate(self, record: Record, look_up: Callable[[list[int], int], int]) -> Record:
        def translate(row: list[float]) -> list[float]:
            row = list(row)
            for column, positions in self.positions.items():
                if row[column] not in range(len(positions)):
                    raise ValueError(f"{row} is not a point of the space")
                row[column] = float(look_up(positions, int(row[column])))
            return row

        if not self.positions:
            return record
        if record["type"] == "ask":
            return record | {"x": [translate(row) for row in record["x"]]}
        return record | {"x": translate(record["x"])}


def find_recoding(stored: Record, current: Record) -> Recoding | None:
    """The recoding between the spaces of two headers; None if more than an order differs."""
    if len(stored["space"]) != len(current["space"]):
        return None
    recoding = Recoding()
    for column, (old, new) in enumerate(zip(stored["space"], current["space"], strict=True)):
        if {**old, "choices": None} != {**new, "choices": None}:
            return None
        if "choices" not in new:
            continue
        match = _match(_choices(stored, old), _choices(current, new))
        if match is None:
            return None
        positions, is_sure = match
        if positions != sorted(positions):
            recoding.positions[column] = positions
        if not is_sure:
            recoding.ambiguous.append(new["name"])
    return recoding


def _choices(header: Record, variable: Record) -> list[_Choice]:
    labels = variable["choices"]
    digests = header.get("fingerprints", {}).get(variable["name"], [None] * len(labels))
    return [_Choice(*pair) for pair in zip(labels, digests, strict=True)]


def _match(old: list[_Choice], new: list[_Choice]) -> tuple[list[int], bool] | None:
    """Where each old choice stands among the new ones, and whether that is beyond doubt."""
    if len(old) != len(new):
        return None
    found: dict[int, int] = {}
    is_sure = True
    for key in _KEYS:
        old_groups = _group(old, key, skip=set(found))
        new_groups = _group(new, key, skip=set(found.values()))
        for value in old_groups.keys() & new_groups.keys():
            found.update(zip(old_groups[value], new_groups[value], strict=False))
            is_sure &= len(old_groups[value]) == len(new_groups[value]) == 1
    if len(found) < len(old):
        return None
    return [found[position] for position in range(len(old))], is_sure


def _group(
    choices: list[_Choice], key: Callable[[_Choice], Hashable], skip: set[int]
) -> dict[Hashable, list[int]]:
    groups = defaultdict(list)
    for position, choice in enumerate(choices):
        if position not in skip:
            groups[key(choice)].append(position)
    return groups
