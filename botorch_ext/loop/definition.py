"""What a run optimises and by which strategy, once the number of outcomes is known."""

from collections.abc import Sequence
from dataclasses import is_dataclass, replace
from typing import Any

import numpy as np

from botorch_ext import _checks as check
from botorch_ext.loop.history import Record
from botorch_ext.space.choices import label
from botorch_ext.strategies import Auto, Problem, Strategy, Targeted

_DEFAULT = "the default"


def check_strategy(strategy: object) -> None:
    """Raise unless the argument is a strategy or None."""
    if strategy is not None and not isinstance(strategy, Strategy):
        raise TypeError(
            f"`strategy` must be an instance such as `strategies.Auto()`; got {strategy!r}."
        )


def _described(value: Any) -> str:
    """A strategy, or one of its settings, as text that is the same in every process."""
    if isinstance(value, Strategy):
        settings = sorted(item for item in vars(value).items() if not item[0].startswith("_"))
        inside = ", ".join(f"{name}={_described(setting)}" for name, setting in settings)
        return f"{type(value).__name__}({inside})"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_described, value))}]"
    is_plain = isinstance(value, str | int | float | None) or is_dataclass(value)
    return str(label(value)) if is_plain else type(value).__name__


def _checked_tolerance(tolerance: float, strategy: Strategy | None) -> float:
    number = check.parameter("tolerance", tolerance, 0)
    if number.numel() != 1 or not number > 0:
        raise ValueError(f"`tolerance` must be one number above 0; got {tolerance!r}.")
    if strategy is not None and strategy.repeats_points:
        raise ValueError(
            f"`tolerance` cannot be used with {type(strategy).__name__}, which has its own way to "
            "choose the result. Use `noisy=True` with the default strategy."
        )
    return float(number)


class Definition:
    """The arguments of `Optimizer` that say what the outcomes mean, checked."""

    # The default serves a definition that an earlier release pickled.
    tolerance: float | None = None

    def __init__(
        self,
        *,
        maximize: bool | Sequence[bool],
        strategy: Strategy | None,
        target: Any,
        constraints: int,
        noisy: bool,
        tolerance: float | None = None,
    ) -> None:
        check_strategy(strategy)
        if not isinstance(constraints, int | np.integer):
            raise ValueError(
                "`constraints` must be how many of the outcomes, counted from the last, are "
                f"constraints; got {constraints!r}. Those on the inputs go in `input_constraints`."
            )
        check.choice("noisy", noisy, (False, True))
        self.noisy = bool(noisy)
        self._constraints = check.count("constraints", constraints, 0)
        self._strategy = None if strategy is None else strategy.with_constraints(self._constraints)
        flags = check.as_double("maximize", maximize)
        directions = (check.signs(maximize, flags.numel()) > 0).tolist()
        self._maximize = directions if flags.dim() else directions[0]
        self._target = None if target is None else check.point("target", target, None).cpu()
        if tolerance is not None:
            self.tolerance = _checked_tolerance(tolerance, strategy)
        # Refuse now what would otherwise fail after the first expensive evaluation.
        if flags.dim() or target is not None:
            self.problem(self.expected_outcomes)

    def describe(self) -> Record:
        """The settings that a journal must agree on."""
        record: Record = {"maximize": self._maximize}
        if self._constraints:
            record["constraints"] = self._constraints
        return record

    def strategy(self, m: int | None) -> Strategy:
        """The user's strategy, or the default for m outcomes."""
        return self._default_strategy(m) if self._strategy is None else self._strategy

    def _default_strategy(self, m: int | None) -> Strategy:
        has_several_objectives = m is not None and m - self._constraints > 1
        default = Targeted() if has_several_objectives else Auto()
        return default.with_constraints(self._constraints)

    def describe_strategy(self) -> str:
        """The strategy's class and plain settings, for a journal to tell it from another."""
        return _DEFAULT if self._strategy is None else _described(self._strategy)

    def has_strategy(self, description: str, m: int | None) -> bool:
        """Whether a description is of the strategy that this run has for m outcomes."""
        if description == _DEFAULT:
            description = _described(self._default_strategy(m))
        return description == _described(self.strategy(m))

    @property
    def expected_outcomes(self) -> int:
        """How many numbers an evaluation returns, going by the arguments."""
        objectives = np.size(self._maximize) if self._target is None else self._target.numel()
        return self.strategy(None).outcomes(objectives)

    def problem(self, m: int, has_known_noise: bool = False) -> Problem:
        """The problem, if an evaluation has m outcomes. A `ValueError` if it cannot have."""
        problem = self.strategy(m).define_problem(m, self._maximize, self._target)
        if self.tolerance is not None and problem.num_objectives > 1:
            raise ValueError(
                f"`tolerance` is for one objective; got {problem.num_objectives}. To stop once a "
                "`target` is met, read `target_met` in a `callback`."
            )
        if self.noisy or has_known_noise:
            return replace(problem, noisy=True, noise_free=False, smooth=False)
        return problem
