"""MGFI, generalised EI and weighted EI, of one point."""

from typing import NamedTuple

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import version_of
from botorch_ext.acquisition.base import ImprovementCriterion
from botorch_ext.acquisition.parameters import DEFAULT_SCALE, Scale, read_scale
from botorch_ext.numerics.autodiff import Partials
from botorch_ext.numerics.improvement.single_point import log_gei, log_mgfi, log_wei, wei


class MGFI(ImprovementCriterion):
    """The moment-generating function of the improvement.

    With Y ~ N(μ, σ²) the prediction, u = (μ − best_f) / σ and I = max(Y − best_f, 0):

        e^(−t) E[e^(tI); I > 0] = Φ(u + σt) exp((μ − best_f − 1)t + σ²t²/2)

    It maps `batch x 1 x d` points to `batch` values. `best_f` and `t` may be tensors that broadcast
    against `batch`. It underflows to a flat 0 over most of the box, so optimise `LogMGFI`.

    Args:
        model: A fitted BoTorch model with one output, or with several and a `posterior_transform`.
        best_f: The value to beat, in the outcome's own units and sign.
        t: The temperature, at least 0. 0 gives PI, and larger values explore more.
        scale: The unit of the improvement: μ − best_f and σ are divided by it. "std" and
            "range" take that of the model's training outcomes, whose units then do not matter.
            Left at 1, it gives a warning if their spread is far from that.
        maximize: False to look for low outcomes. The acquisition function itself is always
            maximised.
        posterior_transform: Reduces several outputs to one.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_ext.acquisition import MGFI
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> acqf = MGFI(SingleTaskGP(X, Y), Y.max(), t=1.0, scale=Y.std())
        >>> acqf(torch.rand(5, 1, 2, dtype=torch.float64)).shape
        torch.Size([5])

    Source:
        Wang (2018), "Stochastic and deterministic algorithms for continuous black-box
        optimization", chapter 4.
    """

    batch_form = "`qLogMGFI`"

    def __init__(
        self,
        model: Model,
        best_f: float | Tensor,
        t: float | Tensor,
        *,
        scale: Scale = DEFAULT_SCALE,
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        t = check.parameter("t", t, 0)
        scale = read_scale(scale, model, is_of_output=posterior_transform is None)
        super().__init__(model, best_f, maximize, posterior_transform, t=t, scale=scale)

    def log_formula(self, delta: Tensor, sigma: Tensor, t: Tensor, scale: Tensor) -> Partials:
        return log_mgfi(delta, sigma, t, scale)


class LogMGFI(MGFI, log=True):
    """The log of the moment-generating function of the improvement.

    With Y ~ N(μ, σ²) the prediction, u = (μ − best_f) / σ and I = max(Y − best_f, 0):

        log of e^(−t) E[e^(tI); I > 0] = Φ(u + σt) exp((μ − best_f − 1)t + σ²t²/2)

    It maps `batch x 1 x d` points to `batch` values. `best_f` and `t` may be tensors that broadcast
    against `batch`. Exact however far out of reach `best_f` is.

    Args:
        model: A fitted BoTorch model with one output, or with several and a `posterior_transform`.
        best_f: The value to beat, in the outcome's own units and sign.
        t: The temperature, at least 0. 0 gives PI, and larger values explore more.
        scale: The unit of the improvement: μ − best_f and σ are divided by it. "std" and
            "range" take that of the model's training outcomes, whose units then do not matter.
            Left at 1, it gives a warning if their spread is far from that.
        maximize: False to look for low outcomes. The acquisition function itself is always
            maximised.
        posterior_transform: Reduces several outputs to one.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_ext.acquisition import LogMGFI
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> acqf = LogMGFI(SingleTaskGP(X, Y), Y.max(), t=1.0, scale=Y.std())
        >>> acqf(torch.rand(5, 1, 2, dtype=torch.float64)).shape
        torch.Size([5])

    Source:
        Wang (2018), "Stochastic and deterministic algorithms for continuous black-box
        optimization", chapter 4.
    """


class GeneralizedExpectedImprovement(ImprovementCriterion):
    """Generalised EI: a moment of the improvement.

    With Y ~ N(μ, σ²) the prediction, u = (μ − best_f) / σ and I = max(Y − best_f, 0):

        E[I^g; I > 0] = σ^g M_g(u), where M_g = u M_(g−1) + (g − 1) M_(g−2) and M_0 = Φ(u)

    It maps `batch x 1 x d` points to `batch` values. `best_f` and `g` may be tensors that broadcast
    against `batch`. It underflows to a flat 0 over most of the box, so optimise
    `LogGeneralizedExpectedImprovement`.

    Args:
        model: A fitted BoTorch model with one output, or with several and a `posterior_transform`.
        best_f: The value to beat, in the outcome's own units and sign.
        g: The order, a whole number. 0 gives PI, 1 gives EI, and larger values explore more.
        maximize: False to look for low outcomes. The acquisition function itself is always
            maximised.
        posterior_transform: Reduces several outputs to one.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_ext.acquisition import GeneralizedExpectedImprovement
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> acqf = GeneralizedExpectedImprovement(SingleTaskGP(X, Y), Y.max(), g=2)
        >>> acqf(torch.rand(5, 1, 2, dtype=torch.float64)).shape
        torch.Size([5])

    Source:
        Wang (2018), "Stochastic and deterministic algorithms for continuous black-box
        optimization", chapter 4.
    """

    batch_form = "`qLogGeneralizedExpectedImprovement`"

    def __init__(
        self,
        model: Model,
        best_f: float | Tensor,
        g: int | Tensor,
        *,
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        g = check.parameter("g", g, 0, check.MAX_ORDER, whole=True)
        super().__init__(model, best_f, maximize, posterior_transform, g=g)
        self._last_read: _LargestOrder | None = None

    def log_formula(self, delta: Tensor, sigma: Tensor, g: Tensor) -> Partials:
        return log_gei(delta, sigma, g, self._largest_order())

    def _largest_order(self) -> int:
        """Reading a number waits for the device, so it is done again only when g has changed."""
        g = self.get_buffer("g")
        version = version_of(g)
        last = self._last_read
        if last is None or version is None or last.g is not g or last.version != version:
            last = self._last_read = _LargestOrder(g, version, int(g.max()))
        return last.value


class _LargestOrder(NamedTuple):
    g: Tensor
    version: int | None
    value: int


class LogGeneralizedExpectedImprovement(GeneralizedExpectedImprovement, log=True):
    """The log of generalised EI, a moment of the improvement.

    With Y ~ N(μ, σ²) the prediction, u = (μ − best_f) / σ and I = max(Y − best_f, 0):

        log of E[I^g; I > 0] = σ^g M_g(u), where M_g = u M_(g−1) + (g − 1) M_(g−2) and M_0 = Φ(u)

    It maps `batch x 1 x d` points to `batch` values. `best_f` and `g` may be tensors that broadcast
    against `batch`. Exact however far out of reach `best_f` is.

    Args:
        model: A fitted BoTorch model with one output, or with several and a `posterior_transform`.
        best_f: The value to beat, in the outcome's own units and sign.
        g: The order, a whole number. 0 gives PI, 1 gives EI, and larger values explore more.
        maximize: False to look for low outcomes. The acquisition function itself is always
            maximised.
        posterior_transform: Reduces several outputs to one.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_ext.acquisition import LogGeneralizedExpectedImprovement
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> acqf = LogGeneralizedExpectedImprovement(SingleTaskGP(X, Y), Y.max(), g=2)
        >>> acqf(torch.rand(5, 1, 2, dtype=torch.float64)).shape
        torch.Size([5])

    Source:
        Wang (2018), "Stochastic and deterministic algorithms for continuous black-box
        optimization", chapter 4.
    """


class WeightedExpectedImprovement(ImprovementCriterion):
    """Weighted EI: EI with a weight on each of its two terms.

    With Y ~ N(μ, σ²) the prediction, u = (μ − best_f) / σ and I = max(Y − best_f, 0):

        w (μ − best_f) Φ(u) + (1 − w) σ φ(u)

    It maps `batch x 1 x d` points to `batch` values. `best_f` and `w` may be tensors that broadcast
    against `batch`. It can be negative for w above 0.5. Up to there, optimise
    `LogWeightedExpectedImprovement`, which does not underflow.

    Args:
        model: A fitted BoTorch model with one output, or with several and a `posterior_transform`.
        best_f: The value to beat, in the outcome's own units and sign.
        w: From 0, which only explores, to 1, which only exploits. 0.5 gives half of EI.
        maximize: False to look for low outcomes. The acquisition function itself is always
            maximised.
        posterior_transform: Reduces several outputs to one.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_ext.acquisition import WeightedExpectedImprovement
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> acqf = WeightedExpectedImprovement(SingleTaskGP(X, Y), Y.max(), w=0.7)
        >>> acqf(torch.rand(5, 1, 2, dtype=torch.float64)).shape
        torch.Size([5])

    Source:
        Wang (2018), "Stochastic and deterministic algorithms for continuous black-box
        optimization", chapter 4.
    """

    def __init__(
        self,
        model: Model,
        best_f: float | Tensor,
        w: float | Tensor,
        *,
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        w = check.parameter("w", w, 0, 1)
        if self._log and (w > 0.5).any():
            raise ValueError(
                f"`w` must be at most 0.5 in the log form, since weighted EI can be negative "
                f"above that; got {w.max().item()}. Use `WeightedExpectedImprovement`."
            )
        super().__init__(model, best_f, maximize, posterior_transform, w=w)

    def formula(self, delta: Tensor, sigma: Tensor, w: Tensor) -> Partials:
        return wei(delta, sigma, w)

    def log_formula(self, delta: Tensor, sigma: Tensor, w: Tensor) -> Partials:
        return log_wei(delta, sigma, w)


class LogWeightedExpectedImprovement(WeightedExpectedImprovement, log=True):
    """The log of weighted EI, for w up to 0.5.

    With Y ~ N(μ, σ²) the prediction, u = (μ − best_f) / σ and I = max(Y − best_f, 0):

        log(w (μ − best_f) Φ(u) + (1 − w) σ φ(u))

    It maps `batch x 1 x d` points to `batch` values. `best_f` and `w` may be tensors that broadcast
    against `batch`. Exact however far out of reach `best_f` is.

    Args:
        model: A fitted BoTorch model with one output, or with several and a `posterior_transform`.
        best_f: The value to beat, in the outcome's own units and sign.
        w: From 0, which only explores, to 0.5, which gives half of EI.
        maximize: False to look for low outcomes. The acquisition function itself is always
            maximised.
        posterior_transform: Reduces several outputs to one.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_ext.acquisition import LogWeightedExpectedImprovement
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> acqf = LogWeightedExpectedImprovement(SingleTaskGP(X, Y), Y.max(), w=0.3)
        >>> acqf(torch.rand(5, 1, 2, dtype=torch.float64)).shape
        torch.Size([5])

    Source:
        Wang (2018), "Stochastic and deterministic algorithms for continuous black-box
        optimization", chapter 4.
    """
