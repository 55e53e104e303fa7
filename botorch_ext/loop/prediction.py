"""The model that a user sees: of the outcomes as they were told, without the failures."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_ext.loop.history import Trial, outcomes, variances
from botorch_ext.models.fitting.fit import RefittedGP
from botorch_ext.models.fitting.transfer import Source, TransferGP, with_useful_sources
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
# Cross-validation takes its folds in turn, and ends once so many results have been predicted.
_FOLDS = 5
_ENOUGH_HELD_OUT = 200
# One outlier must not make every interval useless.
_MOST_WIDENING = 3.0

Point = tuple[float, ...]


class Predictor:
    """The model behind `predict`. It is fitted apart, so it changes none of a run's points.

    Args:
        sources: With larger better. Only the default model uses them.

    Attributes:
        trials: Those that it was fitted to: the successes, or in a long run a subset of them.
        widening: For each outcome, what the model's standard deviations are multiplied by.
    """

    def __init__(
        self,
        trials: list[Trial],
        space: Space,
        problem: Problem,
        factory: ModelFactory | None,
        sources: Sequence[Source] = (),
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
        X = space.encode([trial.x for trial in successes])
        data = X, problem.turn(signed).to(space.device), space.box.bounds
        self.widening = X.new_ones(m)
        with no_grad_allowing_autograd():
            if factory is None:
                kernels = candidate_kernels(problem.noisy, m, space)
                gps = [RefittedGP(space.model_categories, kernel=name) for name in kernels]
                signed_back = [source._replace(Y=problem.turn(source.Y)) for source in sources]
                own = Source(X, data[1], Yvar)
                transfer = with_useful_sources(gps[0], signed_back, own, space.box.bounds)
                if isinstance(transfer, TransferGP):
                    gps = [transfer]
                fits = {gp: gp(*data, Yvar) for gp in gps}
                likeliest = max(gps, key=lambda gp: gp.log_posterior)
                self.model: Model = fits[likeliest]
                self.widening = _overconfidence(likeliest, *data, Yvar)
            else:
                model = fitted_model(factory, *data, np.random.default_rng(0), Yvar)
                self.model = freeze_if_possible(model)
        self.nuggets: dict[Point, Tensor] = {}
        if problem.noisy and factory is None and Yvar is None:
            self.nuggets = self._nuggets(successes, Y.to(space.device))

    def __call__(self, rows: np.ndarray | list[list[float]]) -> tuple[Tensor, Tensor]:
        """The means and the standard deviations of the noise-free outcomes, `n x m`."""
        mean, sigma = self.smooth(rows)
        for index, row in enumerate(rows):
            if tuple(row) in self.nuggets:
                mean[index] += self.nuggets[tuple(row)]
        return mean, sigma

    def _nuggets(self, trials: list[Trial], Y: Tensor) -> dict[Point, Tensor]:
        """The part of each point's residuals that another run of it would show again."""
        mean, _ = self.smooth([trial.x for trial in trials])
        residuals: dict[Point, list[Tensor]] = defaultdict(list)
        for trial, residual in zip(trials, Y - mean, strict=True):
            residuals[tuple(trial.x)].append(residual)
        noise_to_nugget = (1 - NUGGET_SHARE) / NUGGET_SHARE
        nuggets = {}
        for point, repeats in residuals.items():
            table = torch.stack(repeats)
            nuggets[point] = table.nansum(0) / ((~table.isnan()).sum(0) + noise_to_nugget)
        return nuggets

    def smooth(self, rows: np.ndarray | list[list[float]]) -> tuple[Tensor, Tensor]:
        """The means and the standard deviations, without the nuggets of the evaluated points."""
        X = self.space.encode(rows)
        if not len(X):
            return X.new_zeros(0, len(self.units)), X.new_zeros(0, len(self.units))
        with torch.no_grad():
            mean, sigma = mixture_moments(self.model, X.unsqueeze(1))
        return mean * self.units, sigma * self.widening * self.units


def candidate_kernels(noisy: bool, m: int, space: Space) -> tuple[str, ...]:
    """The kernels of which the likeliest is used. Under noise a smooth one averages more away."""
    may_be_smooth = noisy and m == 1 and not space.model_categories
    return ("matern52", "rbf") if may_be_smooth else ("matern52",)


def _overconfidence(
    gp: RefittedGP, X: Tensor, Y: Tensor, bounds: Tensor, Yvar: Tensor | None
) -> Tensor:
    """By what factor each outcome's errors exceed the GP's standard deviations; at least 1.

    The hyperparameters are fitted afresh without each fold, since few points overfit them. A fold
    is a run of consecutive results, as those of one batch are alike and would predict each other.
    """
    if len(X) < _FOLDS:
        return Y.new_ones(Y.shape[1])
    scores: list[Tensor] = []
    for held_out in np.array_split(np.arange(len(X)), _FOLDS):
        if sum(map(len, scores)) >= _ENOUGH_HELD_OUT:
            break
        rest = np.setdiff1d(np.arange(len(X)), held_out).tolist()
        fold = held_out.tolist()
        # A factory with sources keeps nothing from one fit to the next.
        cold = gp if isinstance(gp, TransferGP) else gp.fresh(kernel=gp.kernel)
        model = cold(X[rest], Y[rest], bounds, None if Yvar is None else Yvar[rest])
        mean, sigma = mixture_moments(model, X[fold].unsqueeze(1))
        state = model.state
        noise = (state.noise / state.outputscale * state.std.square()).view(-1)
        if Yvar is not None:
            noise = torch.where(Yvar[fold].isnan(), noise, Yvar[fold])
        scores.append((Y[fold] - mean).square() / (sigma.square() + noise))
    return torch.cat(scores).nanmean(0).nan_to_num(1.0).sqrt().clamp(1, _MOST_WIDENING)


def _thinned(trials: list[Trial], space: Space, problem: Problem) -> list[Trial]:
    features = space.box.features(space.encode([trial.x for trial in trials])).cpu()
    Y = problem.turn(outcomes(trials, problem.num_outcomes))
    Y = filled_with_worst(Y, problem.num_objectives)
    is_allowed = torch.tensor([trial.is_allowed for trial in trials], device="cpu")
    rows = informative_rows(features, Y, problem.num_objectives, is_allowed, MOST_POINTS)
    return [trials[i] for i in rows.tolist()]
