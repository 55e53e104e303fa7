"""The step of Ax that fits a model."""

from typing import Any

from ax.storage.botorch_modular_registry import register_mll
from botorch.models import PairwiseGP
from botorch.models.pairwise_gp import PairwiseLaplaceMarginalLogLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood

from botorch_ext import accel
from botorch_ext.accel.internals import has_own_fit


class DropInMarginalLogLikelihood(ExactMarginalLogLikelihood):
    """A marginal likelihood whose `custom_fit` hands BoTorch's fit on to this package's.

    Saved clients hold this class's name.
    """

    def __new__(cls, likelihood: Any = None, model: Any = None) -> Any:
        if isinstance(model, PairwiseGP):
            # Ax's own choice for preferences.
            return PairwiseLaplaceMarginalLogLikelihood(likelihood, model)
        return super().__new__(cls)

    def __init__(self, likelihood: Any, model: Any) -> None:
        super().__init__(likelihood, model)
        if not (accel.enabled() or has_own_fit(self)):
            model.custom_fit = _fit_once


def _fit_once(mll: Any, **arguments: Any) -> MarginalLogLikelihood:
    del mll.model.custom_fit
    return accel.fit_gpytorch_mll(mll, **arguments)


register_mll(DropInMarginalLogLikelihood)
