"""Base classes for an acquisition function of one point: subclass one, and give its formula."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import torch
from botorch.acquisition import AcquisitionFunction, AnalyticAcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import has_hooks, keeps_forward
from botorch_ext.acquisition.contracts import FusedCriterion, fuse, with_partials
from botorch_ext.acquisition.parameters import (
    as_batch,
    average_ensemble,
    cast_result,
    read_best_f,
    store_parameters,
    varies_by_row,
)
from botorch_ext.models.frozen.fused_gp import FrozenGP
from botorch_ext.models.frozen.tiers import frozen_posterior
from botorch_ext.models.gaussian.predictions import mean_and_sigma
from botorch_ext.numerics.ascent.quasi_newton import ValueAndGradient
from botorch_ext.numerics.autodiff import Formula, Partials, apply_formula
from botorch_ext.numerics.axes import select_problems
from botorch_ext.numerics.improvement.single_point import exponentiate, of_excess

# Parameters by name, in float64 and shaped to broadcast against μ.
Parameters = dict[str, Tensor]


class ClosedFormCriterion(AnalyticAcquisitionFunction, FusedCriterion):
    """An acquisition function of one point that depends on the model only through μ and σ.

    A subclass writes `formula`, or if it is declared with `log=True`, `log_formula`. The method
    gets μ and σ in float64, `batch x 1 x m`, and the parameters by name. It returns the value,
    `batch x 1 x 1`, and autograd takes the derivatives. To give them itself, it returns (value,
    derivative by μ, derivative by σ).

    That brings ensembles, float32 models, parameters at full precision, and the fast path on a
    frozen model. The acquisition function maps `batch x 1 x d` points to `batch` values.

    Args:
        model: A fitted BoTorch model with one output, or with several and a `posterior_transform`.
        posterior_transform: Reduces several outputs to one.
        allow_multi_output: Give the formula all m outputs.
        **parameters: Numbers, or tensors that broadcast against `batch`. Those that the class lists
            in `per_output` have one value for each output on their last axis.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_ext.acquisition import ClosedFormCriterion
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> class ConfidenceBound(ClosedFormCriterion):
        ...     def formula(self, mean, sigma, weight):
        ...         return mean + weight * sigma
        >>> ConfidenceBound(SingleTaskGP(X, Y), weight=2.0)(X.unsqueeze(1)).shape
        torch.Size([10])
    """

    per_output: ClassVar[tuple[str, ...]] = ()
    # What to use for a batch, for the error message.
    batch_form: ClassVar[str] = "`NichingAcquisition` or `optimize_acqf_niching`"

    def __init_subclass__(cls, log: bool | None = None, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if log is not None:
            cls._log = log

    def __init__(
        self,
        model: Model,
        posterior_transform: PosteriorTransform | None = None,
        allow_multi_output: bool = False,
        **parameters: Any,
    ) -> None:
        if allow_multi_output and posterior_transform is None:
            # Older versions of BoTorch's class have no way to allow several outputs.
            AcquisitionFunction.__init__(self, model)
            self.posterior_transform = None
        else:
            super().__init__(model, posterior_transform)
        tensors = {name: check.not_nan(name, value) for name, value in parameters.items()}
        store_parameters(self, **tensors)

    def log_formula(
        self, mean: Tensor, sigma: Tensor, /, *args: Any, **parameters: Any
    ) -> Tensor | Partials:
        """The log of the acquisition function."""
        needed = "log_formula" if self._log else "formula"
        raise NotImplementedError(f"{type(self).__name__} needs a method `{needed}`.")

    def formula(
        self, mean: Tensor, sigma: Tensor, /, *args: Any, **parameters: Any
    ) -> Tensor | Partials:
        """The acquisition function. By default the exponential of `log_formula`."""
        logs = self.log_formula(mean, sigma, **parameters)
        return logs.exp() if isinstance(logs, Tensor) else exponentiate(logs)

    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x 1 x d` points. Tensor parameters broadcast against `batch`."""
        X = as_batch(X)
        if X.shape[-2] != 1:
            raise self._single_point_error(f"q={X.shape[-2]}")
        mean, sigma = mean_and_sigma(self.model, X, self.posterior_transform)
        has_ensemble_axis = is_ensemble(self.model) and mean.dim() > X.dim()
        parameters = self._shaped_parameters(X.device, has_ensemble_axis)
        value = self._evaluate(mean, sigma, parameters)[..., 0, 0]
        if has_ensemble_axis:
            value = average_ensemble(self, value)
        return cast_result(self, value, X.dtype)

    def fused_objective(self) -> ValueAndGradient | None:
        """Value and gradient at `b x R x d` points without autograd, if the model allows that."""
        frozen = frozen_posterior(self.model)
        is_unchanged = keeps_forward(self, ClosedFormCriterion) and not has_hooks(self)
        if frozen is None or self.posterior_transform or not is_unchanged:
            return None
        parameters = self._shaped_parameters(frozen.device, bool(frozen.axes.ensemble))
        return fuse(frozen, self._bind(parameters), self._log)

    def select_problems(self, which: list[int]) -> Self | None:
        """The acquisition function of some of its R problems, if its model is frozen."""
        model = self.model
        if type(model) is not FrozenGP or self.fused_objective() is None:
            return None
        some = copy.copy(self)
        some._modules = self._modules | {"model": model.select_problems(which)}
        some._buffers = {
            name: select_problems(tensor, which, -2 if name in self.per_output else -1)
            for name, tensor in self.named_buffers(recurse=False)
        }
        is_ours = type(self).__module__.startswith("botorch_ext.")
        return some if is_ours or some._takes_problems(len(which), model.state.std) else None

    def _takes_problems(self, count: int, like: Tensor) -> bool:
        """False for a user's formula that holds numbers for each problem outside its parameters."""
        ones = like.new_ones(1, count, 1, self.model.num_outputs).double()
        try:
            value, *_ = self._bind(self._shaped_parameters(like.device))(ones, ones)
        except RuntimeError:
            return False
        return value.shape[1] == count

    @property
    def batched(self) -> bool:
        """Whether a parameter has a value for each row of X, and not only for each problem."""
        return any(
            varies_by_row(
                tensor.shape[:-1] if name in self.per_output else tensor.shape, self.model
            )
            for name, tensor in self.named_buffers(recurse=False)
        )

    def _shaped_parameters(
        self, device: torch.device, has_ensemble_axis: bool = False
    ) -> Parameters:
        # μ is `batch x (E) x 1 x m`.
        inner_axes = [1, 1] if has_ensemble_axis else [1]
        parameters = {}
        for name, tensor in self.named_buffers(recurse=False):
            tensor = tensor.to(device, torch.float64)
            if name in self.per_output:
                tensor = tensor.view(*tensor.shape[:-1], *inner_axes, -1)
            elif tensor.dim():
                tensor = tensor.view(*tensor.shape, *inner_axes, 1)
            parameters[name] = tensor
        return parameters

    def _bind(self, parameters: Parameters) -> Formula:
        """The subclass's method as a formula of (μ, σ) alone."""
        method = self.log_formula if self._log else self.formula
        return with_partials(partial(method, **parameters))

    def _evaluate(self, mean: Tensor, sigma: Tensor, parameters: Parameters) -> Tensor:
        return apply_formula(self._bind(parameters), mean, sigma)

    @property  # type: ignore[override]
    def X_pending(self) -> None:
        """There are none. `optimize_acqf(sequential=True)` reads this before it sets any."""
        return None

    @X_pending.setter
    def X_pending(self, X_pending: Tensor | None) -> None:
        # BoTorch's fixed-feature wrapper assigns pending points directly.
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Refuse pending points, naming the acquisition function that takes them."""
        if X_pending is not None:
            raise self._single_point_error("pending points or `sequential=True`")

    def _single_point_error(self, what: str) -> UnsupportedError:
        return UnsupportedError(
            f"{type(self).__name__} scores one point at a time and cannot take {what}. "
            f"Use {self.batch_form}."
        )


class ImprovementCriterion(ClosedFormCriterion):
    """A `ClosedFormCriterion` of the improvement over `best_f`.

    In place of μ, the formula gets delta: μ − best_f, or best_f − μ when minimising.

    Args:
        model: A fitted BoTorch model with one output, or with several and a `posterior_transform`.
        best_f: The value to beat, in the outcome's own units and sign.
        maximize: False to look for low outcomes. The acquisition function itself is always
            maximised.
        posterior_transform: Reduces several outputs to one.
        **parameters: Numbers, or tensors that broadcast against the batch shape of X.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_ext.acquisition import ImprovementCriterion
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> class LogMarginPI(ImprovementCriterion, log=True):
        ...     def log_formula(self, delta, sigma, margin):
        ...         return torch.special.log_ndtr((delta - margin) / sigma)
        >>> LogMarginPI(SingleTaskGP(X, Y), Y.max(), margin=0.1)(X.unsqueeze(1)).shape
        torch.Size([10])
    """

    best_f: Tensor
    # The first release's hook: from a function that fetches parameters, to the log formula.
    _log_formula: Callable[[Callable[[str], Tensor]], Formula] | None = None

    def __init__(
        self,
        model: Model,
        best_f: float | Tensor,
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
        **parameters: Any,
    ) -> None:
        super().__init__(model, posterior_transform, **parameters)
        self.maximize = bool(check.signs(maximize, 1) > 0)
        store_parameters(self, best_f=read_best_f(best_f, model))

    def _bind(self, parameters: Parameters) -> Formula:
        if self._log_formula is None:
            own = {name: tensor for name, tensor in parameters.items() if name != "best_f"}
            formula = super()._bind(own)
        else:
            formula = self._released_formula(self._log_formula(parameters.__getitem__))
        sign = 1.0 if self.maximize else -1.0
        return of_excess(formula, parameters["best_f"], sign)

    def _released_formula(self, log_formula: Formula) -> Formula:
        if self._log:
            return log_formula
        return lambda delta, sigma: exponentiate(log_formula(delta, sigma))

    def _evaluate(self, mean: Tensor, sigma: Tensor, parameters: Parameters) -> Tensor:
        if self.best_f.requires_grad:
            # The formula depends on μ − best_f alone, so μ can carry the gradient of both.
            best_f = parameters["best_f"]
            mean = mean - (best_f - best_f.detach())
        return super()._evaluate(mean, sigma, parameters)
