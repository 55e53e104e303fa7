"""The single-point criterion that one step of a greedy batch maximises."""

import math
from functools import partial

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext.acquisition.base import fuse
from botorch_ext.models.gaussian.draws import Draws
from botorch_ext.models.gaussian.moments import unfrozen_chunk_size
from botorch_ext.numerics.ascent.quasi_newton import ValueAndGradient
from botorch_ext.numerics.autodiff import Formula, Partials, apply_formula, cast_finite
from botorch_ext.numerics.chunks import chunk_rows, map_rows
from botorch_ext.numerics.improvement.gains import average_draws, log_mei_gain, weigh_by_feasibility
from botorch_ext.numerics.improvement.single_point import log_mean_exp, log_mei
from botorch_ext.numerics.sampling import sobol_normal


class ConditionalGain(AcquisitionFunction):
    """The log of what a point adds to a batch: a closed form, averaged over draws of the batch.

    Args:
        draws: The draws at the batch so far.
        formula: The log-gain for each draw, from the means and σ given that draw.
        width: The numbers that `formula` holds for each draw, to size the chunks.
    """

    _log = True
    batched = False

    def __init__(self, draws: Draws, formula: Formula, width: int = 1) -> None:
        super().__init__(draws.model)
        self.draws, self.formula, self.width = draws, average_draws(formula), width

    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x 1 x d` points."""

        def score(rows: Tensor) -> Tensor:
            value = apply_formula(self.formula, *self.draws.predict(rows)).flatten(1)
            return cast_finite(log_mean_exp(value, 1), X.dtype)

        values = self.draws.values
        size = chunk_rows(values[..., :1, :].numel() * self.width, X.device, least=32)
        if self.draws.frozen is None:
            with_batch = X.expand(*X.shape[:-2], values.shape[-2] + 1, -1)
            size = min(size, unfrozen_chunk_size(self.model, with_batch.shape[-2], with_batch))
        return map_rows(score, X.flatten(0, -3), size).view(X.shape[:-2])

    def fused_objective(self) -> ValueAndGradient | None:
        """Value and gradient without autograd, on a snapshot."""
        return None if self.draws.frozen is None else fuse(self.draws.frozen, self.formula)


def best_excess(excess: Tensor) -> Tensor:
    """Each draw's improvement so far, `... x S x 1`, from Y − b, `... x S x k x 1`."""
    return torch.nn.functional.pad(excess, (0, 0, 0, 1)).amax(-2)


def multiplied_gain(
    draws: Draws, ref_point: Tensor, signs: Tensor, rng: np.random.Generator
) -> ConditionalGain:
    """The gain in q-mEI. Outputs beyond those of `ref_point` are constraints, feasible up to 0."""
    values, m = draws.values, len(ref_point)
    ref_point, signs = ref_point.to(values), signs.to(values)
    logs = ((values[..., :m] - ref_point) * signs).clamp_min(0).log().sum(-1, keepdim=True)
    logs = logs.masked_fill((values[..., m:] > 0).any(-1, keepdim=True), -math.inf)
    log_bar = torch.nn.functional.pad(logs, (0, 0, 0, 1), value=-math.inf).amax(-2)
    inner: Formula = log_mei
    if (log_bar > -math.inf).any():
        noise = sobol_normal(log_bar.shape[-2], m - 1, rng).to(values)
        # Two Sobol sets in the same order are correlated, and the draws are one already.
        inner = partial(
            log_mei_gain, log_bar=log_bar, noise=noise[rng.permutation(len(noise)).tolist()]
        )

    def formula(mean: Tensor, sigma: Tensor) -> Partials:
        value, by_delta, by_sigma = inner((mean - ref_point) * signs, sigma)
        return value, by_delta * signs, by_sigma

    return ConditionalGain(draws, weigh_by_feasibility(formula, values.shape[-1] - m), 2)
