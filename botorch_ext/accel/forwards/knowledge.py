"""The one-shot knowledge gradient without fantasy models.

With C the posterior covariance and LLᵀ = C(X, X) + noise, the fantasy with the base samples z moves
the mean at x to μ(x) + C(x, X) L⁻ᵀ z.
"""

from typing import Any

import torch
from botorch.acquisition import qMultiFidelityKnowledgeGradient
from botorch.models import ModelListGP
from botorch.sampling import ListSampler
from torch import Tensor

from botorch_ext.accel.fallback import FallBack
from botorch_ext.accel.forwards.base import (
    FastForward,
    base_samples,
    check_sampler,
    check_transform,
    independent_posterior,
    noisy_root,
    observation_noise,
)
from botorch_ext.models.gaussian.predictions import frozen_marginals


class KnowledgeGradient(FastForward):
    """The knowledge gradient of q points, followed by the *solution* of each of S fantasies."""

    least_raw_samples = 1024

    def __init__(self, acqf: Any, original: Any) -> None:
        super().__init__(acqf, original)
        self.frozen = independent_posterior(acqf.model)
        self.noise = observation_noise(acqf.model)
        self.has_fidelities = isinstance(acqf, qMultiFidelityKnowledgeGradient)
        if self.has_fidelities and (acqf.valfunc_cls or acqf.valfunc_argfac):
            raise FallBack("the acquisition function has a value function of its own")
        check_transform(acqf, allows_linear=acqf.objective is None)
        if acqf.objective is not None:
            check_sampler(acqf.inner_sampler)

        # In a list each model draws by itself.
        self.samplers = [acqf.sampler]
        if type(acqf.sampler) is ListSampler:
            self.samplers = list(acqf.sampler.samplers)
        elif isinstance(original.model, ModelListGP):
            self.samplers *= self.frozen.axes.outputs
        for sampler in self.samplers:
            check_sampler(sampler)
        self.normal: Tensor | None = None

    def score(self, X: Tensor) -> Tensor:
        count = self.acqf.num_fantasies
        observed, solutions = X.split([X.shape[1] - count, count], 1)
        return self.utility(observed, self.values(observed, solutions, each_its_own=True))

    def values(self, X: Tensor, solutions: Tensor, each_its_own: bool = False) -> Tensor:
        """The value of solutions after results at `b x q x d` points and the pending ones.

        Args:
            X: The points.
            solutions: `b x k x d`.
            each_its_own: Whether the k solutions are those of the S fantasies.

        Returns:
            `S x b` if so, and else `S x b x k`.
        """
        X = self.all_observed(X)
        solutions = self.at_target(solutions)
        q = X.shape[1]
        k = solutions.shape[1]
        points = self.frozen.project(torch.cat([X, solutions], 1))
        within, with_solutions = points.first(q).covariance(points).split([q, k], -1)
        root = noisy_root(points, self.noise, within)
        loadings = torch.linalg.solve_triangular(root, with_solutions, upper=False)

        normal = self._normal(q).unsqueeze(1)
        present = points.mean[..., q:]
        if each_its_own:
            mean = present + (loadings * normal).sum(-2)
            return self.value_of(mean.permute(1, 2, 0), solutions, loadings).T
        mean = present.unsqueeze(2) + normal.mT @ loadings
        return self.value_of(mean.permute(2, 1, 3, 0), solutions, loadings)

    def present_value(self, X: Tensor) -> Tensor:
        """The value function at `b x 1 x d` points, before any further result."""
        X = self.at_target(X)
        return self.value_of(self.frozen.project(X).mean.permute(1, 2, 0), X).squeeze(-1)

    def all_observed(self, X: Tensor) -> Tensor:
        """The points with the pending ones, and any results that come with theirs."""
        X = self.with_pending(X)
        return self.acqf.expand(X) if self.has_fidelities else X

    def at_target(self, solutions: Tensor) -> Tensor:
        """`b x k x d` points at the target fidelity. BoTorch projects each by itself."""
        if not self.has_fidelities:
            return solutions
        return self.acqf.project(solutions.unsqueeze(2)).squeeze(2)

    def value_of(self, mean: Tensor, solutions: Tensor, loadings: Tensor | None = None) -> Tensor:
        """The value function at `b x k x d` points, whose means are `... x b x k x m`."""
        acqf = self.acqf
        if acqf.objective is None:
            transform = acqf.posterior_transform
            return mean[..., 0] if transform is None else transform.evaluate(mean)

        _, sigma = frozen_marginals(self.frozen, solutions)
        variance = sigma.reshape(mean.shape[-3:]).square()
        if loadings is not None:
            variance = variance - loadings.square().sum(-2).permute(1, 2, 0)
        sigma = variance.clamp_min(torch.finfo(mean.dtype).tiny).sqrt()
        normal = base_samples(acqf.inner_sampler, 2, 1, mean.shape[-1], mean)
        normal = normal[:, 0].T.reshape(-1, *[1] * (mean.dim() - 1), mean.shape[-1])
        samples = torch.addcmul(mean, sigma, normal).unsqueeze(-2)
        points = solutions.expand(*mean.shape[:-1], -1).unsqueeze(-2)
        return acqf.objective(samples=samples, X=points).mean(0).squeeze(-1)

    def utility(self, X: Tensor, values: Tensor) -> Tensor:
        """The acquisition values of `b x q x d` points, from their solutions' `S x b` values."""
        acqf = self.acqf
        if acqf.current_value is not None:
            values = values - acqf.current_value
        if self.has_fidelities and acqf.cost_aware_utility is not None:
            values = acqf.cost_aware_utility(X=X, deltas=values, sampler=acqf.cost_sampler)
        return values.mean(0)

    def _normal(self, q: int) -> Tensor:
        """The fantasies' base samples, `M x q x S`."""
        if self.normal is None or self.normal.shape[1] != q:
            m = self.frozen.axes.outputs // len(self.samplers)
            each = [base_samples(sampler, 1, q, m, self.noise) for sampler in self.samplers]
            self.normal = torch.cat(each)
        return self.normal
