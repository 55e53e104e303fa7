"""Optuna's distributions as this package's variables."""

from collections.abc import Iterable, Mapping
from typing import Any

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import FrozenTrial

from botorch_ext.space.conversion import Space
from botorch_ext.space.variables import Categorical, Integer, Real, Variable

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
    if isinstance(distribution, IntDistribution):
        return Integer(distribution.low, distribution.high, distribution.log, distribution.step)
    if isinstance(distribution, FloatDistribution):
        return Real(distribution.low, distribution.high, distribution.log, distribution.step)
    raise TypeError(f"The sampler does not know {type(distribution).__name__}.")
