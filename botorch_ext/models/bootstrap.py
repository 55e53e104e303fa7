"""A GP whose variance includes the error of estimating its hyperparameters."""

from dataclasses import replace

import torch
from botorch.posteriors import Posterior
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.models.frozen import FrozenGP
from botorch_ext.models.hyperparameters import Training
from botorch_ext.models.posterior import GaussianPosterior
from botorch_ext.models.state import merge_states
from botorch_ext.models.views import View
from botorch_ext.numerics.box import Box
from botorch_ext.numerics.sampling import Seed, generator


class BootstrapGP(View):
    """The GP of `fit_gp`, with its variance replaced by the parametric bootstrap's squared error.

    EI on this model is bootstrapped EI, and any other criterion can use it too. Each replicate
    draws new outcomes at X from the fitted GP and is fitted afresh. Its error at a point is
    averaged in closed form over the true value there, so the variance is smooth, and is the GP's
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
        training = Training(X, Y, box.bounds, Yvar, kernel, box.categories)
        count = check.count("replicates", replicates)
        logs, (n, m) = training.fit()[0], Y.shape
        fitted = training.snapshot(logs)
        super().__init__(fitted, m)

        state = fitted.state
        scores = torch.from_numpy(generator(seed).standard_normal((m, n, count))).to(state.std)
        whitened = scores * state.std
        outcomes = (state.offset + state.factor @ whitened).transpose(0, 1).reshape(n, m * count)
        noise = None if Yvar is None else Yvar.repeat_interleave(count, 1)
        refit = Training(X, outcomes, box.bounds, noise, kernel, box.categories)
        refits = refit.snapshot(refit.fit(logs.repeat_interleave(count, 0), 1e-3)[0]).state
        truths = state.select([j for j in range(m) for _ in range(count)])
        truths = replace(truths, whitened=whitened.mT.reshape(m * count, n, 1))
        self.replicates = FrozenGP(merge_states([truths, refits]), 2 * m * count)

    # BoTorch's initialisers and its proximal wrapper look for the training inputs in these.
    _has_transformed_inputs = True
    _original_train_inputs = property(lambda self: self.base._original_train_inputs)  # type: ignore[assignment]
    train_inputs = property(lambda self: self.base.train_inputs)
    input_transform = property(lambda self: self.base.input_transform)

    def _revert_to_original_inputs(self) -> None:
        """There is no training mode."""

    def _derive(self, X: Tensor, observation_noise: bool | Tensor) -> Posterior:
        mean, cov = self.base.posterior(X, observation_noise=observation_noise).joint  # type: ignore[attr-defined]
        means = self.replicates.posterior(X).mean.unflatten(-1, (2, self.num_outputs, -1))  # type: ignore[attr-defined]
        gaps = (means[..., 1, :, :] - means[..., 0, :, :]).movedim(-2, 0)
        return GaussianPosterior.from_moments(mean, cov + gaps @ gaps.mT / gaps.shape[-1])
