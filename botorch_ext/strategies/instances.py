"""Batches from many instances of a criterion, all maximised in one batched search.

They account for pending points by the kriging believer.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.acquisition import LogGeneralizedExpectedImprovement, LogMGFI
from botorch_ext.acquisition.formulas import ConfidenceBound, LogPIAtRisk, WeightedSum
from botorch_ext.models.gaussian.predictions import mean_and_sigma
from botorch_ext.numerics.improvement.single_point import log_ei, log_pi
from botorch_ext.optim.search.multistart import add_separated, local_maxima_of_each
from botorch_ext.strategies.base import Strategy, always
from botorch_ext.strategies.schedules import Scale, Schedule, checked_scale, scale_at
from botorch_ext.strategies.search import RESTARTS_PER_INSTANCE, SEARCHES
from botorch_ext.strategies.step import Step

# In the unit cube: maxima of generalised EI that are closer than this count as one.
_SAME_MAXIMUM = 0.02
# Keeps the weight of a constant term finite.
_LEAST_RANGE = 1e-100


class MultiInstance(Strategy):
    """q copies of a criterion, each with a random parameter.

    Args:
        criterion: "ucb" is μ + λσ with λ ~ Exp(1), as Bischl et al. use it. "ucb_lognormal" is μ +
            √β σ, and "mgfi" has the temperature t, both log-normal(0, 1), as in Wang's thesis.
        scale: MGFI's unit of improvement, as in `SingleCriterion`.
        cooling: A number or a schedule, by which every λ, √β or t is multiplied. With
            `Exponential()`, the median temperature falls from 2 to 0.1 over the run.
        search: As in `SingleCriterion`.

    Example:
        >>> from botorch_ext import minimize
        >>> from botorch_ext.strategies import MultiInstance
        >>> def f(x):
        ...     return ((x - 0.3) ** 2).sum()
        >>> strategy = MultiInstance("mgfi")
        >>> minimize(f, [(0, 1)] * 2, 9, q=3, strategy=strategy).Y.shape
        torch.Size([9, 1])

    Source:
        Bischl et al. (2014), "MOI-MBO: Multiobjective Infill for Parallel Model-Based
        Optimization"; Wang (2018), "Stochastic and deterministic algorithms for continuous
        black-box optimization"
    """

    # For subclasses whose constructor does not call this one.
    scale: Scale = "std"
    cooling: float | Schedule = 1.0
    search = "gradient"
    runs_in_lockstep = always

    def __init__(
        self,
        criterion: str = "ucb",
        *,
        scale: Scale = "std",
        cooling: float | Schedule = 1.0,
        search: str = "gradient",
    ) -> None:
        check.choice("criterion", criterion, ("ucb", "ucb_lognormal", "mgfi"))
        check.choice("search", search, SEARCHES)
        self.criterion = criterion
        self.scale = checked_scale(scale, criterion)
        self.cooling = cooling
        self.search = search
        self._factor_at(0, None)

    def _factor_at(self, iteration: int, iterations: int | None) -> float:
        factor = self.cooling(iteration, iterations) if callable(self.cooling) else self.cooling
        return float(check.parameter("cooling", factor, 0))

    def choose(self, step: Step, q: int) -> Tensor:
        """The maximum of each copy."""
        step = step.searched_by(self.search)
        draw = step.rng.exponential if self.criterion == "ucb" else step.rng.lognormal
        draws = step.box.tensor(draw(size=q))
        if self.criterion == "ucb_lognormal":
            draws = draws.sqrt()
        parameters = draws * self._factor_at(step.iteration, step.iterations)
        if self.criterion != "mgfi":
            return step.best_of_each(partial(ConfidenceBound, step.believer), weight=parameters)
        scale = scale_at(self.scale, step)
        build = partial(LogMGFI, step.believer, step.believed_best, scale=scale)
        return step.best_of_each(build, t=parameters)


class MGEI(Strategy):
    """The best distinct local maxima of GEI at several orders, each divided by its own maximum.

    Args:
        orders: The values of g. Their maxima tie, so they take turns to come first.

    Example:
        >>> from botorch_ext import minimize
        >>> from botorch_ext.strategies import MGEI
        >>> def f(x):
        ...     return ((x - 0.3) ** 2).sum()
        >>> strategy = MGEI()
        >>> minimize(f, [(0, 1)] * 2, 9, q=3, strategy=strategy).Y.shape
        torch.Size([9, 1])

    Source:
        Wang (2018), "Stochastic and deterministic algorithms for continuous black-box optimization"
    """

    def __init__(self, orders: Sequence[int] = (1, 2, 3, 5, 10)) -> None:
        self.orders = check.parameter("orders", orders, 0, check.MAX_ORDER, whole=True).view(-1)
        check.count("len(orders)", len(self.orders))

    def choose(self, step: Step, q: int) -> Tensor:
        """The q maxima with the highest share of their order's best."""
        batch = self._distinct_maxima(step, q)
        if len(batch) == q:
            return batch
        if not len(batch):
            return step.top_up(batch, q)
        # Believing the points that were found gives the criteria new maxima.
        rest = self.choose(step.after(batch), q - len(batch))
        return step.box.points(batch, rest)

    def _distinct_maxima(self, step: Step, q: int) -> Tensor:
        """Up to q distinct local maxima."""
        box = step.box
        orders = box.tensor(self.orders.roll(-step.iteration))
        build = partial(LogGeneralizedExpectedImprovement, step.believer, step.believed_best)
        num_restarts = max(RESTARTS_PER_INSTANCE, RESTARTS_PER_INSTANCE * q // len(orders))
        maxima, logs = local_maxima_of_each(build, {"g": orders}, box, step.sample(), num_restarts)

        candidates = maxima.flatten(0, 1)
        log_shares = (logs - logs[:, :1]).flatten()
        log_shares = log_shares.masked_fill(~box.is_new(candidates, step.taken), -math.inf)
        batch = add_separated(
            box,
            box.points(),
            candidates,
            log_shares,
            size=q,
            radius=_SAME_MAXIMUM,
            least_radius=_SAME_MAXIMUM,
        )
        return batch[batch.isfinite().all(-1)]


class RandomScalarization(Strategy):
    """q sums of PI, EI, μ and σ, each scaled to a range of 1, with uniform random weights.

    Example:
        >>> from botorch_ext import minimize
        >>> from botorch_ext.strategies import RandomScalarization
        >>> def f(x):
        ...     return ((x - 0.3) ** 2).sum()
        >>> strategy = RandomScalarization()
        >>> minimize(f, [(0, 1)] * 2, 9, q=3, strategy=strategy).Y.shape
        torch.Size([9, 1])

    Source:
        Wang (2018), "Stochastic and deterministic algorithms for continuous black-box optimization"
    """

    runs_in_lockstep = always

    def choose(self, step: Step, q: int) -> Tensor:
        """The maximum of each sum."""
        model = step.believer
        best_f = step.believed_best
        mean, sigma = _at_raw_samples(model, step)
        terms = {
            "w_pi": log_pi(mean - best_f, sigma)[0].exp(),
            "w_ei": log_ei(mean - best_f, sigma)[0].exp(),
            "w_mean": mean,
            "w_sigma": sigma,
        }
        weights = {}
        for name, term in terms.items():
            term_range = (term.amax(0) - term.amin(0)).clamp_min(_LEAST_RANGE)
            weights[name] = torch.from_numpy(step.rng.random(q)).to(term) / term_range
        return step.best_of_each(partial(WeightedSum, model, best_f), **weights)


class Portfolio(Strategy):
    """One point for each of q levels of risk, after the investment portfolio improvement (IPI).

    The paper gives the idea, and the formula is this package's: point i maximises log PI − 100 (σ /
    σ_max − r_i)², with one random level r_i in each q-th of (0, 1).

    Example:
        >>> from botorch_ext import minimize
        >>> from botorch_ext.strategies import Portfolio
        >>> def f(x):
        ...     return ((x - 0.3) ** 2).sum()
        >>> strategy = Portfolio()
        >>> minimize(f, [(0, 1)] * 2, 9, q=3, strategy=strategy).Y.shape
        torch.Size([9, 1])

    Source:
        Rehbach et al. (2018), "Comparison of Parallel Surrogate-Assisted Optimization Approaches"
    """

    runs_in_lockstep = always

    def choose(self, step: Step, q: int) -> Tensor:
        """The maximum at each level."""
        model = step.believer
        _, sigma = _at_raw_samples(model, step)
        levels = step.box.tensor((np.arange(q) + step.rng.random(q).T).T / q)
        build = partial(LogPIAtRisk, model, step.believed_best, max_sigma=sigma.amax(0))
        return step.best_of_each(build, level=levels)


def _at_raw_samples(model: Model, step: Step) -> tuple[Tensor, Tensor]:
    """μ and σ, `N x (R)`, at raw samples. The members of an ensemble count as further samples."""
    mean, sigma = mean_and_sigma(model, step.sample().unsqueeze(-2))
    return mean.reshape(-1, *step.box.problems), sigma.reshape(-1, *step.box.problems)
