"""MGFI, generalised EI and weighted EI (Wang, "Stochastic and deterministic algorithms for
continuous black-box optimization", chapter 4).

With Y ~ N(μ, σ²) the prediction, u = (μ − best_f) / σ and I = max(Y − best_f, 0). All take:

    model: A fitted BoTorch model with one output, or several and a `posterior_transform`.
    best_f: The value to beat, in the outcome's own units and sign.
    maximize: False to look for low outcomes. The criterion itself is always maximised.
    posterior_transform: Reduces several outputs to one.

`best_f`, `t`, `g` and `w` may be tensors that broadcast against the batch shape of X: shape `b`
gives each of b points its own value, and `k x 1` scores k instances at all b points.
Optimise the log forms: the plain ones underflow to a flat zero over most of the box.
"""

from functools import partial

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.acquisition.base import ImprovementCriterion, Parameters
from botorch_ext.numerics.autodiff import Formula
from botorch_ext.numerics.improvement.single_point import log_gei, log_mgfi, log_wei, wei


class MGFI(ImprovementCriterion):
    """The moment-generating function of the improvement, e^{−t} E[e^{tI / scale}; I > 0].

    Args:
        t: The temperature, at least 0. 0 gives PI, and larger values explore more.
        scale: The unit in which the improvement is measured. The standard deviation of the
            observations makes the criterion independent of their units.
    """

    _batch_form = "`qLogMGFI`"

    def __init__(
        self,
        model: Model,
        best_f: float | Tensor,
        t: float | Tensor,
        *,
        scale: float | Tensor = 1.0,
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        t, scale = check.parameter("t", t, 0), check.positive("scale", scale)
        super().__init__(model, best_f, maximize, posterior_transform, t=t, scale=scale)

    def _log_formula(self, get: Parameters) -> Formula:
        return partial(log_mgfi, t=get("t"), scale=get("scale"))


class LogMGFI(MGFI):
    """The logarithm of `MGFI`."""

    _log = True


class GeneralizedExpectedImprovement(ImprovementCriterion):
    """A moment of the improvement, E[I^g; I > 0].

    Args:
        g: The order, a whole number. 0 gives PI, 1 gives EI, and larger values explore more.
    """

    _batch_form = "`qLogGeneralizedExpectedImprovement`"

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
        self._known: tuple[Tensor | None, int | None, int] = None, None, 0

    def _log_formula(self, get: Parameters) -> Formula:
        g = self.get_buffer("g")
        # Reading a number waits for the device, so do it again only when the buffer has changed.
        version = None if g.is_inference() else g._version
        if version is None or self._known[0] is not g or self._known[1] != version:
            self._known = g, version, int(g.max())
        return partial(log_gei, g=get("g"), g_max=self._known[2])


class LogGeneralizedExpectedImprovement(GeneralizedExpectedImprovement):
    """The logarithm of `GeneralizedExpectedImprovement`."""

    _log = True


class WeightedExpectedImprovement(ImprovementCriterion):
    """EI with its two terms weighted, w (μ − best_f) Φ(u) + (1 − w) σ φ(u).

    Args:
        w: From 0, which only explores, to 1, which only exploits. 0.5 gives half of EI.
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
                f"`w` must be at most 0.5 in the log form, since the criterion can be negative "
                f"above that; got {w.max().item()}. Use `WeightedExpectedImprovement`."
            )
        super().__init__(model, best_f, maximize, posterior_transform, w=w)

    def _improvement_formula(self, get: Parameters) -> Formula:
        return partial(log_wei if self._log else wei, w=get("w"))


class LogWeightedExpectedImprovement(WeightedExpectedImprovement):
    """The logarithm of `WeightedExpectedImprovement`, for w up to 0.5."""

    _log = True
