"""A batch's objective and constraints as Gaussians, given each draw at the baseline."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from botorch_ext.acquisition.core.probing.outcomes import Outcomes
from botorch_ext.models.gaussian_posterior import GaussianPosterior, largest_variance
from botorch_ext.numerics.autodiff import apply_formula
from botorch_ext.numerics.gp.linalg import cholesky
from botorch_ext.numerics.improvement.batch_maximum import Feasibility
from botorch_ext.numerics.improvement.projection import log_interval_probability
from botorch_ext.numerics.improvement.single_point import log_pi


@dataclass(frozen=True)
class BatchOutcomes:
    """The k functions of `Outcomes` at q points, in float64. The objective is the first.

    Attributes:
        draws: `k x batch x q x S`.
        mean: Given each draw at the baseline, in that shape.
        root: The Cholesky factor of the covariance given the baseline, `k x batch x q x q`.
        widths: Those of the constraints that are intervals, which come last.
    """

    draws: Tensor
    mean: Tensor
    root: Tensor
    widths: Tensor

    @classmethod
    def of(
        cls, posterior: GaussianPosterior, samples: Tensor, outcomes: Outcomes, n: int
    ) -> "BatchOutcomes":
        """From the posterior at n baseline points and the batch, and `S x batch x _ x m` draws."""
        weights = outcomes.weights
        offsets = outcomes.offsets
        output_root = posterior.root.double()
        cov = torch.tensordot(weights.square(), output_root @ output_root.mT, 1)
        root = cholesky(cov, largest_variance(cov))
        mean = (posterior.mean.double() @ weights.T + offsets).movedim(-1, 0).unsqueeze(-1)
        draws = (samples.double() @ weights.T + offsets).transpose(0, -1)

        batch_mean = mean[..., n:, :]
        if n:
            residuals = draws[..., :n, :] - mean[..., :n, :]
            whitened = torch.linalg.solve_triangular(root[..., :n, :n], residuals, upper=False)
            batch_mean = batch_mean + root[..., n:, :n] @ whitened
        draws = draws[..., n:, :]
        return cls(draws, batch_mean.expand_as(draws), root[..., n:, n:], outcomes.widths)

    def objective(self) -> tuple[Tensor, Tensor, Tensor]:
        """Its draws and means, `S x batch x q`, and its covariance."""
        root = self.root[0]
        return self.draws[0].movedim(-1, 0), self.mean[0].movedim(-1, 0), root @ root.mT

    def feasibility(self, eta: float) -> Feasibility | None:
        """None without constraints. A violation is measured in `eta` standard deviations."""
        if len(self.draws) == 1:
            return None
        draws = self.draws[1:]
        root = self.root[1:]
        eye = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
        inverse_root = torch.linalg.solve_triangular(root, eye.expand_as(root), upper=False)
        # Each point given all the others, from the precision matrix.
        variance = inverse_root.square().sum(-2).reciprocal().unsqueeze(-1)
        mean = draws - variance * (inverse_root.mT @ (inverse_root @ (draws - self.mean[1:])))
        sigma = variance.sqrt()

        num_one_sided = len(draws) - len(self.widths)
        logs = []
        excesses = []
        for j in range(len(draws)):
            excess = draws[j].clamp_min(0)
            if j < num_one_sided:
                logs.append(apply_formula(log_pi, -mean[j], sigma[j]))
            else:
                width = self.widths[j - num_one_sided]
                inside = partial(log_interval_probability, width=width)
                logs.append(apply_formula(inside, mean[j], sigma[j]))
                excess = excess + (-width - draws[j]).clamp_min(0)
            excesses.append(excess / (eta * root[j].square().sum(-1, keepdim=True).sqrt()))
        violation = torch.stack(excesses).sum(0)
        return Feasibility(violation.movedim(-1, 0), torch.stack(logs).sum(0).movedim(-1, 0))
