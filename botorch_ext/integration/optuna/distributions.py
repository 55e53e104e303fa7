"""Optuna's distributions as this package's variables."""

from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import FrozenTrial

from botorch_ext.space.conversion import Space
from botorch_ext.space.variables import MOST_STEPS, Categorical, Integer, Real, Variable

Distributions = dict[str, BaseDistribution]


def all_distributions(trials: Iterable[FrozenTrial]) -> Distributions:
    """Every parameter that any trial has and that can vary, over the widest range it has had."""
    found: Distributions = {}
    for trial in trials:
        for name, distribution in trial.distributions.items():
            found[name] = _widest(found.get(name, distribution), distribution)
    return {name: found[name] for name in sorted(found) if not found[name].single()}


def _widest(earlier: Any, later: Any) -> BaseDistribution:
    """One range that covers both; or the later one, if their steps do not line up."""
    if earlier == later or isinstance(later, CategoricalDistribution):
        return later
    if type(earlier) is not type(later) or (earlier.log, earlier.step) != (later.log, later.step):
        return later
    if later.step is not None and round((later.low - earlier.low) / later.step, 9) % 1:
        return later
    low = min(earlier.low, later.low)
    high = max(earlier.high, later.high)
    return type(later)(low, high, log=later.log, step=later.step)


def space_of(distributions: Mapping[str, BaseDistribution]) -> Space:
    """The space whose rows hold the parameters in Optuna's internal form."""
    return Space({name: _variable(d) for name, d in distributions.items()}, "cpu")


def _variable(distribution: BaseDistribution) -> Variable:
    if isinstance(distribution, CategoricalDistribution):
        return Categorical(range(len(distribution.choices)))
    if not isinstance(distribution, IntDistribution | FloatDistribution):
        raise TypeError(f"The sampler does not know {type(distribution).__name__}.")
    if not _has_countable_steps(distribution):
        return Real(float(distribution.low), float(distribution.high), distribution.log)
    if isinstance(distribution, IntDistribution):
        return Integer(distribution.low, distribution.high, distribution.log, distribution.step)
    return Real(distribution.low, distribution.high, distribution.log, distribution.step)


def _has_countable_steps(distribution: IntDistribution | FloatDistribution) -> bool:
    """Whether floats tell a distribution's values apart. Those of a 63-bit seed they do not."""
    size = max(abs(distribution.low), abs(distribution.high))
    if isinstance(distribution, IntDistribution) and size > 2**53:
        return False
    return distribution.step is not None and size <= MOST_STEPS * distribution.step


def external_value(distribution: BaseDistribution, x: float) -> Any:
    """The parameter for a number of a row. Steps that the search did not count are taken here."""
    if not isinstance(distribution, IntDistribution | FloatDistribution):
        return distribution.to_external_repr(x)
    if distribution.step is None or _has_countable_steps(distribution):
        return distribution.to_external_repr(x)
    low, high, step = map(Fraction, (distribution.low, distribution.high, distribution.step))
    value = low + step * round((Fraction(x) - low) / step)
    return type(distribution.low)(min(max(value, low), high))


def contains(distribution: BaseDistribution, x: float) -> bool:
    """Whether a number of a row lies within a distribution's range."""
    if not isinstance(distribution, IntDistribution | FloatDistribution):
        return True
    return distribution.low <= x <= distribution.high
