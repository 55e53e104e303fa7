"""Fast forwards of BoTorch's Monte Carlo acquisition functions of one objective."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from botorch.utils.safe_math import fatmax, logmeanexp
from torch import Tensor

from botorch_ext.accel import internals
from botorch_ext.accel.fallback import FallBack
from botorch_ext.accel.forwards.base import (
    FastForward,
    base_samples,
    check_sampler,
    check_transform,
    independent_posterior,
    standard_normal,
)
from botorch_ext.models.frozen.expanded import ExpandedGP
from botorch_ext.models.frozen.fused import Projection
from botorch_ext.numerics.gp.linalg import cholesky
from botorch_ext.numerics.improvement.batch_maximum import soft_maximum
from botorch_ext.numerics.improvement.single_point import log_mean_exp

# So many samples tell the promising raw samples from the others.
_ROUGH_SAMPLES = 32


def _reduction_of(acqf: Any) -> Callable[[Tensor], Tensor]:
    """The function that reduces `S x b x q` utilities to b acquisition values."""
    over_points, over_samples = internals.reductions_of(acqf)
    is_usual = (
        type(over_points) is type(over_samples) is partial
        and (over_points.func, over_points.keywords.keys()) == (fatmax, {"tau", "dim"})
        and (over_samples.func, over_samples.keywords) == (logmeanexp, {"dim": (0,)})
    )
    if is_usual and internals.has_fat_tails(acqf):
        # No utility is then infinite, and BoTorch's care for those is half of the work.
        width = over_points.keywords["tau"]
        return lambda logs: log_mean_exp(soft_maximum(logs, width), 0)
    return lambda utilities: over_samples(over_points(utilities))


class Sampled(FastForward):
    """Draws samples with one matrix product, and lets the acquisition function score them."""

    def __init__(self, acqf: Any, original: Any) -> None:
        super().__init__(acqf, original)
        model = acqf.model
        self.expand: Callable[[Tensor], Tensor] = torch.nn.Identity()
        if type(model) is ExpandedGP:
            self.expand = model.expansion
            model = model.inner
        self.frozen = independent_posterior(model)
        check_transform(acqf)
        if acqf.sampler is not None:
            check_sampler(acqf.sampler)
        self.normal: Tensor | None = None
        self.reduce = _reduction_of(acqf)

    def score(self, X: Tensor, count: int | None = None) -> Tensor:
        """`count` is how many of the samples are used."""
        return self.reduce(self._utilities(self.with_pending(X), count))

    @property
    def methods(self) -> dict[str, Callable[..., Any]]:
        return super().methods | {internals.UTILITIES_METHOD: self.utilities}

    def utilities(self, X: Tensor) -> Tensor:
        """The `S x batch x q` utilities, which a wrapper such as a prior's weights by itself."""
        return self._utilities(X.reshape(-1, *X.shape[-2:])).unflatten(1, X.shape[:-2] or (1,))

    def _utilities(self, X: Tensor, count: int | None = None) -> Tensor:
        points = self.frozen.project(self.expand(X))
        m, b, q = points.mean.shape
        weights, normal = self.weights_and_normal(points)
        mean = points.mean.reshape(m, b * q, 1)
        samples = torch.baddbmm(mean, weights.flatten(1, 2), normal[..., :count])
        # With the samples last in memory, a sum over a few points or outputs is many times faster.
        samples = samples.view(m, b, q, -1).permute(3, 1, 2, 0)
        try:
            return internals.utilities_of(self.acqf, samples, X)
        except RuntimeError:
            # An objective may rely on BoTorch's layout.
            return internals.utilities_of(self.acqf, samples.contiguous(), X)

    def rough(self, X: Tensor) -> Tensor:
        return self.score(X, _ROUGH_SAMPLES)

    def weights_and_normal(self, points: Projection) -> tuple[Tensor, Tensor]:
        """`M x b x q x k` and `M x k x S`, whose product is the samples less their mean."""
        m, _, q = points.mean.shape
        if self.normal is None or self.normal.shape[1] != q:
            draw = self.acqf.get_posterior_samples
            self.normal = base_samples(draw, 1, q, m, points.mean)
        return cholesky(points.covariance(points), points.prior_variance), self.normal


class SampledGivenBaseline(Sampled):
    """For noisy q-EI: the samples continue those at the baseline, which is projected only once."""

    def __init__(self, acqf: Any, original: Any) -> None:
        super().__init__(acqf, original)
        if internals.baseline_root(acqf) is None or acqf.X_baseline.dim() != 2:
            raise FallBack("the acquisition function keeps no factor of one baseline")
        self.X_baseline: Tensor | None = None

    @property
    def methods(self) -> dict[str, Callable[..., Any]]:
        return super().methods | {"compute_best_f": self.compute_best_f}

    def compute_best_f(self, obj: Tensor) -> Tensor:
        """The best baseline value of each sample that is in use."""
        best_values = internals.best_at_baseline(self.acqf)
        assert best_values is not None
        return best_values[: len(obj), None].to(obj)

    def weights_and_normal(self, points: Projection) -> tuple[Tensor, Tensor]:
        acqf = self.acqf
        m, _, q = points.mean.shape
        if self.X_baseline is not acqf.X_baseline:
            self.X_baseline = acqf.X_baseline
            with torch.no_grad():
                self.baseline = self.frozen.project(self.expand(acqf.X_baseline[None]))
            self.normal = None
        k = self.baseline.mean.shape[-1]
        if self.normal is None or self.normal.shape[1] != k + q:
            together = standard_normal(1, k + q, m, points.mean)
            internals.extend_base_samples(acqf, together, q)
            self.normal = base_samples(acqf.sampler, 1, k + q, m, points.mean)

        root = internals.baseline_root(acqf)
        assert root is not None
        loadings = self.baseline.loadings(root.reshape(m, 1, k, k), points).mT
        cov = points.covariance(points) - loadings @ loadings.mT
        return torch.cat([loadings, cholesky(cov, points.prior_variance)], -1), self.normal
