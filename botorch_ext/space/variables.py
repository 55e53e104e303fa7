"""The kinds of variable that a named space is made of."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from botorch_ext import _checks as check
from botorch_ext.space.choices import equality_key
from botorch_ext.space.descriptors import read_descriptors

# With more steps from 0 than this, floats cannot tell one from the next reliably.
MOST_STEPS = 1e12


@dataclass(frozen=True)
class Real:
    """A number from `low` to `high`.

    With `log=True` it is searched on a log scale. With a `step` it takes only the values `low`,
    `low + step` and so on, each as it would be written: 0.3, not 0.30000000000000004.
    """

    low: float
    high: float
    log: bool = False
    step: float | None = None

    def __post_init__(self) -> None:
        check.parameter("high", self.high, float(check.parameter("low", self.low)))
        _check_log_scale(self)
        if self.step is not None:
            step = float(check.positive("step", self.step))
            if max(abs(self.low), abs(self.high)) > MOST_STEPS * step:
                raise ValueError(f"`step` is too small for these bounds; got {step}. Leave it out.")


@dataclass(frozen=True)
class Integer:
    """A whole number from `low` to `high`, both included, in steps of `step` from `low`.

    With `log=True` it is searched on a log scale.
    """

    low: int
    high: int
    log: bool = False
    step: int = 1

    def __post_init__(self) -> None:
        low = float(check.parameter("low", self.low, -(2**53), 2**53, whole=True))
        check.parameter("high", self.high, low, 2**53, whole=True)
        check.parameter("step", self.step, 1, whole=True)
        _check_log_scale(self)


def _check_log_scale(variable: Real | Integer) -> None:
    if variable.log and variable.low <= 0:
        raise ValueError(f"`low` must be above 0 on a log scale; got {variable.low}.")


@dataclass(frozen=True)
class Categorical:
    """One of `choices`, which have no order and may be any objects. They are told apart by `==`.

    With `descriptors`, alike choices share what is learnt. They are a row of numbers for each
    choice: an array in the choices' order, or a dict or a DataFrame by choice. They need no
    cleaning: scales, gaps, text, and constant or correlated columns are all dealt with.
    """

    choices: Sequence[Any]
    descriptors: Any = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        # A set's order changes from one process to the next, which would scramble a seeded run.
        is_list = isinstance(self.choices, Iterable) and not isinstance(
            self.choices, str | set | frozenset
        )
        choices = tuple(self.choices) if is_list else ()
        if not choices:
            raise ValueError(f"`choices` must be a non-empty list; got {self.choices!r}.")
        object.__setattr__(self, "choices", choices)
        for equal in self._positions_by_key.values():
            if len({type(choices[i]) for i in equal}) < len(equal):
                raise ValueError(
                    f"`choices` must not repeat a value; got {choices[equal[0]]!r} twice."
                )
        if self.descriptors is not None:
            object.__setattr__(self, "descriptors", read_descriptors(self.descriptors, choices))

    def __reduce__(self) -> tuple[Any, ...]:
        # The cached positions hold addresses, which mean nothing in a copy.
        return type(self), (self.choices, self.descriptors)

    @cached_property
    def _positions_by_key(self) -> dict[Hashable, list[int]]:
        positions: dict[Hashable, list[int]] = {}
        for position, choice in enumerate(self.choices):
            positions.setdefault(equality_key(choice), []).append(position)
        return positions

    @cached_property
    def _position_by_address(self) -> dict[int, int]:
        return {id(choice): position for position, choice in enumerate(self.choices)}

    @property
    def low(self) -> int:
        return 0

    @property
    def high(self) -> int:
        return len(self.choices) - 1

    def position(self, value: Any) -> int | None:
        """Where `value` stands among the choices. 1, 1.0 and True may all be choices."""
        # By identity first: the objective may have changed a mutable choice.
        if id(value) in self._position_by_address:
            return self._position_by_address[id(value)]
        equal = self._positions_by_key.get(equality_key(value), [])
        return min(equal, key=lambda i: type(self.choices[i]) is not type(value), default=None)


@dataclass(frozen=True)
class Ordinal(Categorical):
    """One of `choices`, which are listed in their order. The model takes them as evenly spaced."""

    def __post_init__(self) -> None:
        if self.descriptors is not None:
            raise ValueError("An `Ordinal` has its order. For `descriptors`, use `Categorical`.")
        super().__post_init__()


Variable = Real | Integer | Categorical
