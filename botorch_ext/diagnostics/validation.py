"""Leave-one-out predictions in closed form, from the factor that the frozen GP already holds."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from botorch.exceptions import UnsupportedError
from scipy.linalg import cho_solve
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from botorch_ext import _checks as check
from botorch_ext.diagnostics.outcome import Outcome
from botorch_ext.loop import Optimizer
from botorch_ext.models.frozen.fused import FusedPosterior
from botorch_ext.models.frozen.fused_gp import as_frozen

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

# Half the width of a 95% interval, in standard deviations.
Z_95 = float(ndtri(0.975))


@dataclass(frozen=True, repr=False)
class CrossValidation:
    """Each result beside its prediction from the results at all other points, in the user's units.

    Attributes:
        outcome: The name of the outcome.
        rows: The positions of the results in `Result.to_frame`, as `retract` takes them.
        observed: The results.
        predicted: Their predictions.
        std: The standard deviation of each result about its prediction, with the noise.
    """

    outcome: str
    rows: np.ndarray
    observed: np.ndarray
    predicted: np.ndarray
    std: np.ndarray

    @property
    def r2(self) -> float:
        """The share of the results' variance that is predicted. Below 0, their mean does better."""
        unit = np.abs(self.observed).max()
        errors = (self.observed - self.predicted) / unit
        return float(1 - np.square(errors).mean() / (self.observed / unit).var())

    @property
    def z(self) -> np.ndarray:
        """By how many standard deviations each result exceeds its prediction."""
        return (self.observed - self.predicted) / self.std

    @property
    def coverage(self) -> float:
        """The share of the results that lie within their 95% intervals."""
        return float((np.abs(self.z) <= Z_95).mean())

    def to_frame(self) -> "pandas.DataFrame":
        """The columns observed, predicted, std and z, indexed by `rows`. It needs pandas."""
        pandas = check.library("pandas", "pandas", "`to_frame`")
        names = "observed", "predicted", "std", "z"
        return pandas.DataFrame({name: getattr(self, name) for name in names}, index=self.rows)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the predictions against the results, with their 95% intervals."""
        from botorch_ext.plot import new_or_given

        ax = new_or_given(ax)
        is_inside = np.abs(self.z) <= Z_95
        for chosen, color, label in ((is_inside, "C0", "inside"), (~is_inside, "C3", "outside")):
            if chosen.any():
                style: dict[str, Any] = {"fmt": "o", "markersize": 4, "elinewidth": 0.8}
                points = self.observed[chosen], self.predicted[chosen], Z_95 * self.std[chosen]
                ax.errorbar(*points, color=color, label=f"{label} its 95% interval", **style)
        ends = self.observed.min(), self.observed.max()
        ax.plot(ends, ends, ":", color="black")
        ax.set(xlabel=f"observed {self.outcome}", ylabel="predicted from the other points")
        ax.set_title(f"R² = {self.r2:.2f}, coverage {self.coverage:.0%}")
        ax.legend()
        return ax

    def __repr__(self) -> str:
        return (
            f"Cross-validation of {self.outcome} on {len(self.rows)} results: R² = {self.r2:.3f}, "
            f"and {self.coverage:.0%} lie within their 95% intervals."
        )


def cross_validate(optimizer: Optimizer, outcome: int | str = 0) -> CrossValidation:
    """Predict each result from those at all other points, by the model of `Optimizer.predict`.

    Replicates are left out together. The hyperparameters stay those of all the results, which
    flatters R² when the results are few.

    Args:
        optimizer: It is not changed, and proposes the same points afterwards.
        outcome: A position among the outcomes, or a column's name in `Result.to_frame`.

    Example:
        >>> import torch
        >>> from botorch_ext import Optimizer, diagnostics
        >>> optimizer = Optimizer([(0, 1)] * 2, maximize=True, n_init=20, seed=0)
        >>> X = optimizer.ask(20)
        >>> optimizer.tell(X, X.sin().sum(-1))
        >>> diagnostics.cross_validate(optimizer).r2 > 0.9
        True
    """
    own = Outcome(optimizer, outcome)
    model = as_frozen(own.predictor.model)
    if model is None:
        raise UnsupportedError(
            "`cross_validate` needs the default model, or from `model_factory` a `SingleTaskGP` "
            "with an RBF or Matérn kernel and no other transforms than `Normalize` and "
            "`Standardize`."
        )
    state = model.state.select_outputs([own.column])
    points, mean, variance = leave_points_out(state)
    told = own.space.encode([trial.x for trial in own.trials]).cpu().numpy()
    widths = np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1.0)
    nearest = cdist(told / widths, points / widths).argmin(1)

    unit = float(own.predictor.units[own.column])
    sigma = np.sqrt(variance[nearest]) * float(own.predictor.widening[own.column]) * unit
    learned = float(state.noise.sqrt() * state.outcome_scale) * unit
    known = [trial.yvar[own.column] if trial.yvar else None for trial in own.trials]
    noise = np.array([learned if given is None else given**0.5 for given in known])
    rows = np.array(own.rows)
    return CrossValidation(
        own.name, rows, own.observed, mean[nearest] * unit, np.hypot(sigma, noise)
    )


def leave_points_out(state: FusedPosterior) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One GP's training points, and its noise-free mean and variance at each without that point.

    With A = K⁻¹ and α = A (y − prior mean), the results G at one point have the covariance A_GG⁻¹
    given all others, and miss their prediction by A_GG⁻¹ α_G.
    """
    points, factor, whitened = (
        tensor[0].double().cpu().numpy() for tensor in (state.train_X, state.factor, state.whitened)
    )
    residuals = factor @ whitened[:, 0]
    inverse = cho_solve((factor, True), np.eye(len(factor)))
    alpha = cho_solve((factor, True), residuals)
    # The factor is that of a kernel whose prior variance is 1.
    noise = np.square(factor).sum(1) - 1
    if state.present is not None:
        # Neither padding nor the rows of a source are left out.
        own = np.flatnonzero(state.present.flatten().cpu().numpy() == 1)
        points, residuals, alpha, noise = points[own], residuals[own], alpha[own], noise[own]
        inverse = inverse[np.ix_(own, own)]

    mean = np.empty(len(points))
    variance = np.empty(len(points))
    _, labels = np.unique(points, axis=0, return_inverse=True)
    for label in range(labels.max() + 1):
        group = np.flatnonzero(labels.ravel() == label)
        covariance = np.linalg.inv(inverse[np.ix_(group, group)])
        mean[group] = residuals[group] - covariance @ alpha[group]
        variance[group] = covariance.diagonal() - noise[group]
    return points, mean + float(state.offset), variance.clip(min=0) * float(state.std) ** 2
