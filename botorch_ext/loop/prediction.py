"""The model that a user sees: of the outcomes as they were told, without the failures."""

import math
from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from botorch_ext.loop.history import Trial, outcomes, variances
from botorch_ext.models.fitting.fit import RefittedGP
from botorch_ext.models.frozen.tiers import freeze_if_possible
from botorch_ext.models.gaussian.predictions import mixture_moments
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.outcomes.gaps import filled_with_worst
from botorch_ext.numerics.outcomes.scaling import ordinary_magnitudes
from botorch_ext.numerics.outcomes.thinning import informative_rows
from botorch_ext.space.conversion import Space
from botorch_ext.strategies import Problem
from botorch_ext.strategies.surrogates import ModelFactory, fitted_model

# A GP cannot tell noise from structure that is finer than its lengthscale. This share of the
# variance that it learns as noise is taken to be such structure: kriging's nugget effect.
NUGGET_SHARE = 0.1
# The default GP is given no more distinct points than this.
MOST_POINTS = 1024

Point = tuple[float, ...]


class Predictor:
    """The model behind `predict`. It is fitted apart, so it changes none of a run's points.

    Attributes:
        trials: Those that it was fitted to: the successes, or in a long run a subset of them.
    """

    def __init__(
        self, trials: list[Trial], space: Space, problem: Problem, factory: ModelFactory | None
    ) -> None:
        successes = sorted((t for t in trials if t.y is not None), key=lambda trial: trial.id)
        if not successes:
            raise RuntimeError("There is nothing to predict from yet. Tell a result first.")
        self.space = space
        if factory is None and len(successes) > MOST_POINTS:
            successes = _thinned(successes, space, problem)
        self.trials = successes
        m = problem.num_outcomes
        Y = outcomes(successes, m)
        filled = filled_with_worst(problem.turn(Y), problem.num_objectives)
        signed, divisors = ordinary_magnitudes(filled, problem.num_objectives)
        # Of an outcome that no trial has, a constant is modelled and NaN predicted.
        is_unknown = Y.isnan().all(0)
        signed = signed.masked_fill(Y.isnan() & ~is_unknown, math.nan)
        self.units = divisors.masked_fill(is_unknown, math.nan).to(space.device)
        Yvar = variances(successes, m)
        if Yvar is not None:
            Yvar = (Yvar / divisors / divisors).to(space.device)
        with no_grad_allowing_autograd():
            model = fitted_model(
                factory or RefittedGP(space.model_categories),
                space.encode([trial.x for trial in successes]),
                problem.turn(signed).to(space.device),
                space.box.bounds,
                np.random.default_rng(0),
                Yvar,
            )
            self.model = freeze_if_possible(model)
        self.nuggets: dict[Point, Tensor] = {}
        if problem.noisy and factory is None and Yvar is None:
            self.nuggets = self._nuggets(successes, Y.to(space.device))

    def __call__(self, rows: np.ndarray | list[list[float]]) -> tuple[Tensor, Tensor]:
        """The means and the standard deviations of the noise-free outcomes, `n x m`."""
        mean, sigma = self._posterior(rows)
        for index, row in enumerate(rows):
            if tuple(row) in self.nuggets:
                mean[index] += self.nuggets[tuple(row)]
        return mean, sigma

    def _nuggets(self, trials: list[Trial], Y: Tensor) -> dict[Point, Tensor]:
        """The part of each point's residuals that another run of it would show again."""
        mean, _ = self._posterior([trial.x for trial in trials])
        residuals: dict[Point, list[Tensor]] = defaultdict(list)
        for trial, residual in zip(trials, Y - mean, strict=True):
            residuals[tuple(trial.x)].append(residual)
        noise_to_nugget = (1 - NUGGET_SHARE) / NUGGET_SHARE
        nuggets = {}
        for point, repeats in residuals.items():
            table = torch.stack(repeats)
            nuggets[point] = table.nansum(0) / ((~table.isnan()).sum(0) + noise_to_nugget)
        return nuggets

    def _posterior(self, rows: np.ndarray | list[list[float]]) -> tuple[Tensor, Tensor]:
        X = self.space.encode(rows)
        if not len(X):
            return X.new_zeros(0, len(self.units)), X.new_zeros(0, len(self.units))
        with torch.no_grad():
            mean, sigma = mixture_moments(self.model, X.unsqueeze(1))
        return mean * self.units, sigma * self.units


def _thinned(trials: list[Trial], space: Space, problem: Problem) -> list[Trial]:
    features = space.box.features(space.encode([trial.x for trial in trials])).cpu()
    Y = problem.turn(outcomes(trials, problem.num_outcomes))
    Y = filled_with_worst(Y, problem.num_objectives)
    is_allowed = torch.tensor([trial.is_allowed for trial in trials], device="cpu")
    rows = informative_rows(features, Y, problem.num_objectives, is_allowed, MOST_POINTS)
    return [trials[i] for i in rows.tolist()]
