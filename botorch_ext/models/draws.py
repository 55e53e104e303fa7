"""A model conditioned on several joint draws at once, for building a batch point by point."""

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_ext.models.gaussian import is_plain_snapshot, joint, mean_and_sigma, root
from botorch_ext.models.state import GPState
from botorch_ext.models.views import given_factor
from botorch_ext.numerics.autodiff import apply_with_pullback


class Draws:
    """S noise-free draws at a growing set of k points, and predictions given each draw.

    On a snapshot a point is a rank-one update. Any other Gaussian model gives the joint posterior
    of each candidate with the k points.

    Args:
        scores: Standard normal scores, `m x (most points) x S`.
    """

    def __init__(self, model: Model, transform: PosteriorTransform | None, scores: Tensor) -> None:
        self.model, self.transform, self.scores = model, transform, scores
        self.points: Tensor | None = None
        # `(members) x S x k x m`, in float64.
        self.values = scores.new_zeros(1, 0, len(scores), dtype=torch.float64)
        self.state: GPState | None = None
        if transform is None and is_plain_snapshot(model):
            self.state = model.state  # type: ignore[assignment]

    @torch.no_grad()
    def add(self, X: Tensor) -> None:
        """Draw at further points, `j x d`."""
        done = 0 if self.points is None else len(self.points)
        self.points = X if self.points is None else torch.cat([self.points, X])
        scores = self.scores[:, : len(self.points)]
        if self.state is not None:
            scores = scores[:, done:].to(self.state.std)
            state, mean, factor = self.state.extend(X.to(scores).unsqueeze(0))
            self.state = state.observe(scores)
            new = torch.baddbmm(mean, factor, scores).permute(2, 1, 0).double()
            self.values = torch.cat([self.values, new], 1) if done else new
            return
        posterior = joint(self.model, self.points, self.transform)
        mean, cov = posterior.joint
        self._factor = given_factor(cov).movedim(0, -3).double()
        values = mean.movedim(0, -2).unsqueeze(-1) + self._factor @ scores
        self.values = values.transpose(-1, -3)

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Means, `N x (members) x S x m`, and σ, `N x (members) x 1 x m`, at `N x 1 x d`."""
        if self.state is not None:
            flat = X.transpose(0, 1).to(self.state.std.dtype)
            mean, sigma = apply_with_pullback(self.state.marginals, flat, self.state.rows())
            return mean.permute(1, 2, 0), sigma.permute(1, 2, 0)
        if self.points is None:
            return mean_and_sigma(self.model, X, self.transform)
        together = torch.cat([self.points.expand(len(X), -1, -1), X], 1)
        mean, cov = joint(self.model, together, self.transform).joint
        mean, cov = mean[..., -1].movedim(0, -1).double(), cov[..., -1:].movedim(0, -3).double()
        loadings = torch.linalg.solve_triangular(self._factor, cov[..., :-1, :], upper=False)
        shift = (loadings * self.scores[:, : len(self.points)]).sum(-2)
        variance = cov[..., -1, 0] - loadings.square().sum((-2, -1))
        return (mean.unsqueeze(-1) + shift).mT, root(variance).unsqueeze(-2)
