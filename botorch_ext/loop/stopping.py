"""The stopping rule: is it 95% sure that no point beats the recommended one by the tolerance?

Functions are drawn from a GP of the rule's own, at the points that are likeliest to be better. A GP
takes what it has not seen to be like what it has, and so would stop at the first good basin. So its
deviations are widened until the results are dense.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from botorch_ext.acquisition.formulas import ConfidenceBound
from botorch_ext.loop.planning import Planner
from botorch_ext.loop.summary import Reporter
from botorch_ext.models.frozen.fused import FusedPosterior
from botorch_ext.models.frozen.fused_gp import FrozenGP
from botorch_ext.models.gaussian.predictions import posterior_mean
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.gp.linalg import cholesky
from botorch_ext.numerics.outcomes.scaling import likeliest_offset, log_warp
from botorch_ext.strategies import Step
from botorch_ext.strategies.search import NUM_INCUMBENTS

_CONFIDENCE = 0.95
# For d variables the rule waits for so many results for each, and counts no more variables than so.
_LEAST_RESULTS = 5
_MOST_COUNTED = 12
# Results within so many tolerances of each other may all lie on a plateau beside a peak. The rule
# then waits for this many for each variable.
_PLATEAU = 10
_LEAST_ON_A_PLATEAU = 25
# Deviations are doubled up to this many times max(d, 2)² results, and plain from twice as many on.
_DENSE = 12
# In tolerances. The warp's offset is the most by which a draw can beat the best result.
_LEAST_OFFSET = 30
# The maxima of μ + λσ with this λ are among the candidates.
_UCB_WEIGHT = 4.0
# The share of the least noise that is taken off again. The rest keeps the matrix well conditioned.
_REMOVED_NOISE = 0.99
_NUM_CANDIDATES = 256
_NUM_DRAWS = 512


class StoppingRule:
    """Tests a run's results against its tolerance, once for each change in them."""

    def __init__(self, reporter: Reporter, planner: Planner) -> None:
        self.reporter = reporter
        self.planner = planner
        # The numbers of results and of retracted ones at the last test.
        self._tested_at = 0, 0
        self._is_met = False

    def message(self) -> str | None:
        """What to tell the user, if there is a tolerance and the results now meet it."""
        tolerance = self.reporter.definition.tolerance
        if tolerance is None:
            return None
        history = self.reporter.history
        counts = len(history.trials), history.num_retracted
        if counts != self._tested_at:
            self._is_met = self._chance(tolerance) >= _CONFIDENCE
            self._tested_at = counts
        if not self._is_met:
            return None
        return (
            f"The tolerance is met: the model gives a {_CONFIDENCE:.0%} chance that no point is "
            f"better by more than {tolerance:g}."
        )

    def _chance(self, tolerance: float) -> float:
        best = self.reporter.summary("").best_row
        if best is None:
            return 0.0
        step = self.planner.results_alone(self.reporter.problem)
        return _chance_within(step, self.reporter.history.space.encode([best]), tolerance)


@no_grad_allowing_autograd()
def _chance_within(step: Step, best: Tensor, tolerance: float) -> float:
    """The chance that no feasible point beats `best` by more than the tolerance.

    It is 0 while the results are too few to say.

    Args:
        step: The results of one objective and any constraints, with a default GP.
        best: The recommended point, `1 x d`, which is among them.
        tolerance: In the user's units.
    """
    box = step.box
    if step.units is not None:
        tolerance /= float(step.units[0])
    n = len(step.X)
    d = int(np.clip(int((box.width[: box.num_variables] > 0).sum()), 1, _MOST_COUNTED))
    y = step.Y[:, 0]
    is_plateau = y.max() - y.min() < _PLATEAU * tolerance
    if step.is_flat or n < d * (_LEAST_ON_A_PLATEAU if is_plateau else _LEAST_RESULTS):
        return 0.0
    widening = float(np.clip(3 - n / (_DENSE * max(d, 2) ** 2), 1, 2))
    observed_gap = y.max() - y[box.gaps(step.X, best) == 0].max()

    step, offset = _with_warped_objective(step.thinned(), _LEAST_OFFSET * tolerance)
    model = _fitted(step)
    is_noisy = step.problem.noisy
    if is_noisy:
        threshold = posterior_mean(model, best)[0, 0]
    else:
        threshold = log_warp(observed_gap - tolerance, offset)
    candidates = _likeliest_to_beat(step, model, threshold)
    if not len(candidates):
        return 1.0

    draws = _draws(model.state, box.points(best, candidates), widening, is_noisy, step.rng)
    gaps = offset * torch.expm1(-draws[0])
    is_better = gaps[1:] < (gaps[0] if is_noisy else observed_gap) - tolerance
    is_feasible = (draws[1:, 1:] <= 0).all(0)
    return 1 - float((is_better & is_feasible).any(0).double().mean())


def _with_warped_objective(step: Step, least_offset: float) -> tuple[Step, Tensor]:
    """The step with its objective under the likeliest `log_warp`, and the offset of that."""
    assert step.default_gp is not None
    plain = step.default_gp.fresh()
    y = step.Y[:, :1]
    plain(step.X, y, step.fitting_bounds)
    gaps = y.max() - y
    whiten = partial(plain.whiten, step.X, y, step.fitting_bounds)
    offset = likeliest_offset(gaps, whiten).clamp_min(least_offset)
    Y = torch.cat([log_warp(gaps, offset), step.Y[:, 1:]], 1)
    Yvar = step.Yvar
    if Yvar is not None:
        Yvar = torch.cat([Yvar[:, :1] / (gaps + offset).square(), Yvar[:, 1:]], 1)
    return replace(step, Y=Y, Yvar=Yvar), offset


def _fitted(step: Step) -> FrozenGP:
    """The default GP without most of the least noise of its fit, which may exceed the tolerance."""
    assert step.default_gp is not None
    gp = step.default_gp
    estimator = gp.estimator(step.X, step.measured_Y, step.fitting_bounds, step.Yvar, gp.expected)
    logs, _ = estimator.fit(tolerance=1e-2)
    logs[:, -1] = (logs[:, -1].exp() - _REMOVED_NOISE * estimator.priors.noise.low).log()
    return estimator.frozen(logs)


def _likeliest_to_beat(step: Step, model: FrozenGP, threshold: Tensor) -> Tensor:
    """Points whose objective may exceed the threshold, and whose constraints may hold."""
    box = step.box
    # Without noise, the values at the evaluated points are known.
    known = box.points() if step.problem.noisy else step.X
    search = replace(step.search, taken=known)
    X, Y = step.allowed
    samples = search.raw_samples(X[Y[:, 0].topk(min(NUM_INCUMBENTS, len(X))).indices])
    if not len(samples):
        return samples
    bound = ConfidenceBound(model.subset_output([0]), weight=box.tensor(_UCB_WEIGHT))
    X = search.candidates(bound, samples)[0].unique(dim=0)
    X = X[box.is_new(X, known)]
    if not len(X):
        return X

    mean, sigma, _ = model.state.marginals(X[None])
    margins = torch.cat([mean[:1] - threshold, -mean[1:]])
    least_z = (margins / sigma).amin(0)[:, 0]
    return X[least_z.topk(min(_NUM_CANDIDATES, len(X))).indices]


def _draws(
    state: FusedPosterior, X: Tensor, widening: float, is_noisy: bool, rng: np.random.Generator
) -> Tensor:
    """Joint draws of the m outcomes at `N x d` points, `m x N x draws`."""
    mean, covariance, _ = state.joint(X[None, None])
    covariance = covariance[:, 0]
    if not is_noisy:
        # What the GP takes for noise is then a real part of the function, too fine for its kernel.
        nugget = state.noise * state.outcome_scale.square()
        covariance = covariance + torch.diag_embed(nugget.expand(-1, 1, len(X))[:, 0])
    normal = torch.from_numpy(rng.standard_normal((len(mean), len(X), _NUM_DRAWS))).to(X)
    return mean.mT + widening * cholesky(covariance, state.std.square()) @ normal
