"""MGFI and generalised EI of a batch."""

import math
from functools import partial

import torch
from botorch.acquisition.objective import MCAcquisitionObjective, PosteriorTransform
from botorch.models.model import Model
from botorch.sampling import MCSampler
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.acquisition.batch.base import Constraints
from botorch_ext.acquisition.batch.utility import BatchUtility
from botorch_ext.acquisition.parameters import DEFAULT_SCALE, Scale, read_scale, store_parameters
from botorch_ext.models.gaussian.predictions import problem_shape
from botorch_ext.numerics.autodiff import Partials, apply_formula
from botorch_ext.numerics.improvement.batch_maximum import log_positive_part, log_step, spread
from botorch_ext.numerics.improvement.given_a_draw import log_gei_above, log_gei_gain, log_mgfi_gain
from botorch_ext.numerics.improvement.single_point import log_mgfi


class qLogMGFI(BatchUtility):
    """The log of the moment-generating function of a batch's improvement.

    With I = max(max_i Y_i − best_f, 0) the improvement of the batch's best point:

        log(e^(−t) E[e^(tI / scale); I > 0])

    It maps `batch x q x d` points to `batch` values. On a Gaussian posterior each point's own
    improvement is integrated in closed form, so the value is exact at q = 1 and sound far into the
    tail. That holds with an `objective` and `constraints` too, if they are affine and share no
    output. Anything else leaves only plain sampling, which warns where it would miss the tail.

    Args:
        model: A fitted BoTorch model with one output, or with several and a `posterior_transform`.
        best_f: The value to beat, in the outcome's own units and sign.
        t: The temperature, at least 0. 0 gives PI, and larger values explore more.
        X_baseline: For noisy data, in place of `best_f`: the `n x d` points evaluated so far. Each
            draw then has to beat its own best feasible value at them, as in noisy EI.
        scale: The unit of the improvement. "std" and "range" take that of the model's training
            outcomes, whose units then do not matter.
            Left at 1, it gives a warning if their spread is far from that.
        maximize: False to look for low outcomes. The acquisition function itself is always
            maximised.
        sampler: By default 256 Sobol draws.
        objective: Maps samples of the outputs to the objective.
        posterior_transform: Reduces several outputs to one.
        X_pending: `k x d` points that are being evaluated. They count as part of every batch.
        constraints: Functions of the output samples that are at most 0 where feasible.
        eta: The width of the smoothed constraints, as a share of their posterior spread.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_ext.acquisition import qLogMGFI
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> acqf = qLogMGFI(SingleTaskGP(X, Y), Y.max(), t=1.0, scale=Y.std())
        >>> acqf(torch.rand(5, 3, 2, dtype=torch.float64)).shape
        torch.Size([5])

    Source:
        The single-point form is from Wang (2018), "Stochastic and deterministic algorithms for
        continuous black-box optimization". The batch form is this package's.
    """

    def __init__(
        self,
        model: Model,
        best_f: float | Tensor | None = None,
        t: float | Tensor | None = None,
        *,
        X_baseline: Tensor | None = None,
        scale: Scale = DEFAULT_SCALE,
        maximize: bool = True,
        sampler: MCSampler | None = None,
        objective: MCAcquisitionObjective | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        constraints: Constraints | None = None,
        eta: float = 1e-2,
    ) -> None:
        if t is None:
            raise TypeError("qLogMGFI needs the temperature `t`.")
        super().__init__(
            model,
            best_f,
            X_baseline=X_baseline,
            maximize=maximize,
            sampler=sampler,
            objective=objective,
            posterior_transform=posterior_transform,
            X_pending=X_pending,
            constraints=constraints,
            eta=eta,
        )
        unit = read_scale(scale, model, objective is None and posterior_transform is None)
        store_parameters(self, t=check.parameter("t", t, 0), scale=unit)
        self._warn_of_tail_early()

    def _t_and_scale(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return self._parameter("t", like), self._parameter("scale", like)

    def _log_utility(self, excess: Tensor) -> Tensor:
        t, scale = self._t_and_scale(excess)
        return t * (excess.clamp_min(0) / scale - 1) + log_step(excess, self.eta)

    def _log_utility_above(self, delta: Tensor, sigma: Tensor, excess: Tensor) -> Tensor:
        t, scale = self._t_and_scale(delta)
        formula = partial(log_mgfi, t=t, scale=scale)
        return apply_formula(formula, delta, sigma) + excess * (t / scale)

    def _log_gain(self, delta: Tensor, sigma: Tensor, excess: Tensor, **own: Tensor) -> Partials:
        return log_mgfi_gain(delta, sigma, excess, own["t"], own["scale"])

    def _tail_depth(self, draws: Tensor) -> float:
        t, scale = self._t_and_scale(draws)
        return float((spread(draws) * t / scale).max())


class qLogGeneralizedExpectedImprovement(BatchUtility):
    """The log of a moment of a batch's improvement.

    With I = max(max_i Y_i − best_f, 0) the improvement of the batch's best point:

        log E[I^g; I > 0]

    It maps `batch x q x d` points to `batch` values. On a Gaussian posterior each point's own
    improvement is integrated in closed form, so the value is exact at q = 1 and sound far into the
    tail. That holds with an `objective` and `constraints` too, if they are affine and share no
    output. Anything else leaves only plain sampling, which warns where it would miss the tail.

    Args:
        model: A fitted BoTorch model with one output, or with several and a `posterior_transform`.
        best_f: The value to beat, in the outcome's own units and sign.
        g: The order, a whole number, or one for each of the model's problems. 0 gives q-PI, 1 gives
            q-EI, and larger values explore more.
        X_baseline: For noisy data, in place of `best_f`: the `n x d` points evaluated so far. Each
            draw then has to beat its own best feasible value at them, as in noisy EI.
        maximize: False to look for low outcomes. The acquisition function itself is always
            maximised.
        sampler: By default 256 Sobol draws.
        objective: Maps samples of the outputs to the objective.
        posterior_transform: Reduces several outputs to one.
        X_pending: `k x d` points that are being evaluated. They count as part of every batch.
        constraints: Functions of the output samples that are at most 0 where feasible.
        eta: The width of the smoothed constraints, as a share of their posterior spread.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_ext.acquisition import qLogGeneralizedExpectedImprovement
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> acqf = qLogGeneralizedExpectedImprovement(SingleTaskGP(X, Y), Y.max(), g=1)
        >>> acqf(torch.rand(5, 3, 2, dtype=torch.float64)).shape
        torch.Size([5])

    Source:
        The single-point form is from Wang (2018), "Stochastic and deterministic algorithms for
        continuous black-box optimization". The batch form is this package's.
    """

    def __init__(
        self,
        model: Model,
        best_f: float | Tensor | None = None,
        g: int | Tensor | None = None,
        *,
        X_baseline: Tensor | None = None,
        maximize: bool = True,
        sampler: MCSampler | None = None,
        objective: MCAcquisitionObjective | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        constraints: Constraints | None = None,
        eta: float = 1e-2,
    ) -> None:
        if g is None:
            raise TypeError("qLogGeneralizedExpectedImprovement needs the order `g`.")
        order = check.parameter("g", g, 0, check.MAX_ORDER, whole=True)
        if order.numel() != 1 and order.shape != problem_shape(model):
            raise ValueError(
                f"`g` must be a single number in the batch form, or one for each problem; got {g}."
            )
        super().__init__(
            model,
            best_f,
            X_baseline=X_baseline,
            maximize=maximize,
            sampler=sampler,
            objective=objective,
            posterior_transform=posterior_transform,
            X_pending=X_pending,
            constraints=constraints,
            eta=eta,
        )
        # The largest order. If the problems have their own, those are the buffer `orders`.
        self.g = int(order.max())
        if order.numel() > 1:
            store_parameters(self, orders=order)
        self._warn_of_tail_early()

    def get_extra_state(self) -> Tensor:
        """Put g in the `state_dict`; as a buffer it would be read from the device at each call."""
        return torch.tensor(self.g)

    def set_extra_state(self, state: Tensor) -> None:
        """Read g from a `state_dict`."""
        self.g = int(state)

    @property
    def _terms(self) -> int:
        return max(self.g, 1)

    def _log_utility(self, excess: Tensor) -> Tensor:
        orders = self._orders(excess)
        if orders is not None:
            moments = orders * log_positive_part(excess)
            return torch.where(orders > 0, moments, log_step(excess, self.eta))
        return self.g * log_positive_part(excess) if self.g else log_step(excess, self.eta)

    def _log_utility_above(self, delta: Tensor, sigma: Tensor, excess: Tensor) -> Tensor:
        formula = partial(log_gei_above, g=self.g, orders=self._orders(delta))
        return apply_formula(formula, delta, sigma, excess)

    def _log_gain(self, delta: Tensor, sigma: Tensor, excess: Tensor, **own: Tensor) -> Partials:
        return log_gei_gain(delta, sigma, excess, self.g, own.get("orders"))

    def _orders(self, like: Tensor) -> Tensor | None:
        return self._parameter("orders", like) if hasattr(self, "orders") else None

    def _tail_depth(self, draws: Tensor) -> float:
        return math.sqrt(self.g)
