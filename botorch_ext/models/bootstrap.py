"""A GP whose variance includes the error of estimating its hyperparameters."""

from dataclasses import replace
from functools import partial
from typing import cast

import torch
from botorch.models.transforms.input import InputTransform
from botorch.posteriors import Posterior
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import EvalOnlyModel, mean_of
from botorch_ext.models.fitting.estimator import MAPEstimator
from botorch_ext.models.frozen.fused import concatenate
from botorch_ext.models.frozen.fused_gp import FrozenGP
from botorch_ext.models.gaussian.views import View
from botorch_ext.models.gaussian_posterior import GaussianPosterior
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.sampling import Seed, generator

# In the log posterior of a refit.
_TOLERANCE = 1e-3


class BootstrapGP(EvalOnlyModel, View):
    """The GP of `fit_gp`, with its variance replaced by the parametric bootstrap's squared error.

    EI on this model is bootstrapped EI, and any other acquisition function can use it too. Each
    replicate draws new outcomes at X from the fitted GP and is fitted afresh. Its error at a point
    is averaged in closed form over the true value there, so the variance is smooth, and is the GP's
    own plus the mean squared gap between the refit's prediction and the fitted GP's.

    Args:
        X: `n x d` inputs.
        Y: `n x m` outcomes.
        bounds: `2 x d`, or a `Box`.
        replicates: How many refits.
        Yvar: As in `fit_gp`.
        kernel: As in `fit_gp`.
        seed: Makes the model repeatable. By default it follows `torch.manual_seed`.
    """

    base: FrozenGP

    def __init__(
        self,
        X: Tensor,
        Y: Tensor,
        bounds: Tensor | Box,
        *,
        replicates: int = 32,
        Yvar: Tensor | None = None,
        kernel: str = "matern52",
        seed: Seed = None,
    ) -> None:
        box = Box.of(bounds)
        check.data(X, Y, box.d)
        # Each result is drawn anew, so those at one point are not merged.
        estimate = partial(MAPEstimator, kernel=kernel, categories=box.categories, merges=False)
        estimator = estimate(X, Y, box.bounds, Yvar)
        count = check.count("replicates", replicates)
        n, m = Y.shape
        logs, _ = estimator.fit()
        super().__init__(estimator.frozen(logs), m)

        # Draw each output `count` times from the fitted prior, and treat the draws as outputs.
        fitted = self.base.state
        base_samples = torch.from_numpy(generator(seed).standard_normal((m, n, count)))
        whitened = base_samples.to(fitted.std) * fitted.std
        draws = fitted.offset + fitted.factor @ whitened
        draws = draws.transpose(0, 1).reshape(n, m * count)

        draws_Yvar = None if Yvar is None else Yvar.repeat_interleave(count, 1)
        refitter = estimate(X, draws, box.bounds, draws_Yvar)
        refitted_logs, _ = refitter.fit(logs.repeat_interleave(count, 0), _TOLERANCE)
        with_refitted_logs = refitter.frozen(refitted_logs).state
        with_true_logs = replace(
            fitted.select_outputs([j for j in range(m) for _ in range(count)]),
            whitened=whitened.mT.reshape(m * count, n, 1),
        )
        both = concatenate([with_true_logs, with_refitted_logs])
        self.replicates = FrozenGP(both)

    def original_inputs(self) -> Tensor:
        """The training inputs."""
        return self.base.original_inputs()

    @property
    def input_transform(self) -> InputTransform:
        """The map from the bounds to the unit cube."""
        return self.base.input_transform

    def _derive(self, X: Tensor, observation_noise: bool | Tensor) -> Posterior:
        fitted = self.base.posterior(X, observation_noise=observation_noise)
        mean, cov = cast(GaussianPosterior, fitted).joint
        means = mean_of(self.replicates.posterior(X)).unflatten(-1, (2, self.num_outputs, -1))
        true, refitted = means.unbind(-3)
        errors = (refitted - true).movedim(-2, 0)  # m x batch x q x replicates
        return GaussianPosterior.from_moments(mean, cov + errors @ errors.mT / errors.shape[-1])
