"""Batches from many instances of a criterion, all maximised in one batched search.

They account for pending points by believing the model's predictions there.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.acquisition import LogGeneralizedExpectedImprovement, LogMGFI
from botorch_ext.acquisition.formulas import ConfidenceBound, LogPIAtRisk, WeightedSum
from botorch_ext.models.gaussian.moments import mean_and_sigma
from botorch_ext.numerics.improvement.single_point import log_ei, log_pi
from botorch_ext.optim.search.separation import add_separated
from botorch_ext.strategies.base import Strategy
from botorch_ext.strategies.step import Step


class MultiInstance(Strategy):
    """q copies of a criterion, each with a random parameter.

    Args:
        criterion: "ucb" is μ + λσ with λ ~ Exp(1) (Bischl et al.). "ucb_lognormal" is μ + √β σ, and
            "mgfi" has the temperature t, both log-normal(0, 1) (Wang).
    """

    def __init__(self, criterion: str = "ucb") -> None:
        check.choice("criterion", criterion, ("ucb", "ucb_lognormal", "mgfi"))
        self.criterion = criterion

    def _propose(self, step: Step, q: int) -> Tensor:
        draws = step.box.tensor(
            step.rng.exponential(size=q) if self.criterion == "ucb" else step.rng.lognormal(size=q)
        )
        if self.criterion == "mgfi":
            build = partial(LogMGFI, step.believer, step.believed_best, scale=step.Y.std())
            return step.best_of_each(build, t=draws)
        bound = partial(ConfidenceBound, step.believer)
        return step.best_of_each(bound, weight=draws if self.criterion == "ucb" else draws.sqrt())


class MGEI(Strategy):
    """The best distinct local maxima of GEI at several orders, each divided by its own maximum.

    Args:
        orders: The values of g. Their maxima tie, so they take turns to come first.
    """

    def __init__(self, orders: Sequence[int] = (1, 2, 3, 5, 10)) -> None:
        self.orders = check.parameter("orders", orders, 0, check.MAX_ORDER, whole=True).view(-1)
        check.count("len(orders)", len(self.orders))

    def _propose(self, step: Step, q: int) -> Tensor:
        box, orders = step.box, step.box.tensor(self.orders.roll(-step.iteration))
        build = partial(LogGeneralizedExpectedImprovement, step.believer, step.believed_best)
        peaks, heights = step.peaks_of_each(build, max(4, 4 * q // len(orders)), g=orders)
        peaks, shares = peaks.flatten(0, 1), (heights - heights[:, :1]).flatten()
        shares = shares.masked_fill(~box.is_new(peaks, step.taken), -torch.inf)
        batch = add_separated(
            box, box.points(), peaks, shares, size=q, radius=0.02, least_radius=0.02
        )
        if len(batch) in (0, q):
            return batch if len(batch) else box.farthest(step.taken, q, step.rng)
        # Too few separate peaks: believing those found gives the criteria new ones.
        return box.points(batch, self._propose(step.after(batch), q - len(batch)))


class RandomScalarization(Strategy):
    """q sums of PI, EI, μ and σ, each scaled to a range of 1, with uniform random weights."""

    def _propose(self, step: Step, q: int) -> Tensor:
        model, best = step.believer, step.believed_best
        mean, sigma = mean_and_sigma(model, step.sample().unsqueeze(1))
        terms = (
            log_pi(mean - best, sigma)[0].exp(),
            log_ei(mean - best, sigma)[0].exp(),
            mean,
            sigma,
        )
        weights = {
            name: torch.from_numpy(step.rng.random(q)).to(term)
            / (term.max() - term.min()).clamp_min(1e-100)
            for name, term in zip(("w_pi", "w_ei", "w_mean", "w_sigma"), terms, strict=True)
        }
        return step.best_of_each(partial(WeightedSum, model, best), **weights)


class Portfolio(Strategy):
    """One point for each of q levels of risk, after the IPI of Rehbach et al.

    The paper gives the idea, and the formula is this package's: point i maximises
    log PI − 100 (σ / σ_max − r_i)², with one random level r_i in each q-th of (0, 1).
    """

    def _propose(self, step: Step, q: int) -> Tensor:
        model = step.believer
        unit = mean_and_sigma(model, step.sample().unsqueeze(1))[1].max()
        levels = step.box.tensor((np.arange(q) + step.rng.random(q)) / q)
        build = partial(LogPIAtRisk, model, step.believed_best, max_sigma=unit)
        return step.best_of_each(build, level=levels)
