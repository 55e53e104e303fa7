"""Batches that are the population of an optimizer: separate peaks, or a front of criteria."""

from functools import partial

from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext import acquisition
from botorch_ext.acquisition.formulas import MeanAndSigma
from botorch_ext.acquisition.niching import niche_radius
from botorch_ext.numerics.axes import take_rows
from botorch_ext.optim import optimize_acqf_moi
from botorch_ext.optim.moi import DISTANCES, SELECTIONS
from botorch_ext.optim.niching import find_peaks, worthwhile_peaks
from botorch_ext.optim.search.scoring import best_first
from botorch_ext.strategies.base import Strategy, always
from botorch_ext.strategies.criteria import CriterionStrategy
from botorch_ext.strategies.own_acqf import AcqfFactory
from botorch_ext.strategies.schedules import Schedule
from botorch_ext.strategies.search import LOCAL_SAMPLES
from botorch_ext.strategies.step import Step

# A filled batch takes the peaks that are worth this share of the highest, and keeps them apart by
# this share of the thesis's radius.
_LEAST_WORTH = 0.1
_FILLED_RADIUS = 0.25


class Niching(CriterionStrategy):
    """A batch from separate peaks of EI, or of another criterion. A pending point holds a niche.

    The thesis takes q peaks however poor they are, and never a second point near the best one. A
    *filled* batch takes only those worth a tenth of the highest, and the rest as `SingleCriterion`
    would, given those.

    Args:
        radius: The niche radius in the unit cube. By default ½ √d / q^(1/d), and a quarter of that
            in a filled batch.
        polish: As in `optimize_acqf_niching`. False is the thesis's method.
        fill: Whether the batch is filled. By default it is, unless a `radius` is given or `polish`
            is False.
        criterion: A name or a function, as in `SingleCriterion`.
        parameter: As in `SingleCriterion`.

    Example:
        >>> from botorch_ext import minimize
        >>> from botorch_ext.strategies import Niching
        >>> def f(x):
        ...     return ((x - 0.3) ** 2).sum()
        >>> strategy = Niching()
        >>> minimize(f, [(0, 1)] * 2, 9, q=3, strategy=strategy).Y.shape
        torch.Size([9, 1])

    Source:
        Wang (2018), "Stochastic and deterministic algorithms for continuous black-box optimization"
    """

    # For subclasses whose constructor does not call this one.
    polish = True
    fill = False
    runs_in_lockstep = always

    def __init__(
        self,
        radius: float | None = None,
        *,
        polish: bool = True,
        fill: bool | None = None,
        criterion: str | AcqfFactory = "ei",
        parameter: float | Schedule | None = None,
    ) -> None:
        super().__init__(criterion, parameter)
        check.choice("polish", polish, (False, True))
        check.choice("fill", fill, (None, False, True))
        if fill and not polish:
            raise ValueError("`fill=True` finds its peaks by gradient, and so needs `polish=True`.")
        self.polish = polish
        self.fill = (polish and radius is None) if fill is None else fill
        self.radius = None if radius is None else float(check.positive("radius", radius))

    def choose(self, step: Step, q: int) -> Tensor:
        """The highest peaks, and in a filled batch then the other points."""
        box = step.box
        acqf = self._analytic(step, step.model, *step.allowed)
        if not self.fill:
            starts = step.sample()[-LOCAL_SAMPLES:] if self.polish else box.points()
            return find_peaks(
                acqf, box, q, step.pending, starts, step.rng, self.radius, polish=self.polish
            )
        radius = self.radius or _FILLED_RADIUS * niche_radius(box.bounds, q + len(step.pending))
        peaks = worthwhile_peaks(acqf, box, q, step.pending, step.sample(), radius, _LEAST_WORTH)
        is_kept = peaks.isfinite().all(-1) & box.is_new(peaks.nan_to_num(), step.taken)
        kept_first = take_rows(peaks, best_first(is_kept.to(peaks.dtype)))
        return step.by_case(is_kept.sum(0), partial(self._filled, q=q), kept_first)

    def _filled(self, step: Step, num_peaks: int, peaks: Tensor, q: int) -> Tensor:
        peaks = peaks[:num_peaks]
        if num_peaks == q:
            return peaks
        return step.box.points(peaks, self._own_batch(step.after(peaks), q - num_peaks))


class PIEI(Strategy):
    """q points along the front of PI against EI, found by HIGA-MO.

    Example:
        >>> from botorch_ext import minimize
        >>> from botorch_ext.strategies import PIEI
        >>> def f(x):
        ...     return ((x - 0.3) ** 2).sum()
        >>> strategy = PIEI()
        >>> minimize(f, [(0, 1)] * 2, 9, q=3, strategy=strategy).Y.shape
        torch.Size([9, 1])

    Source:
        Wang (2018), "Stochastic and deterministic algorithms for continuous black-box optimization"
    """

    runs_in_lockstep = always

    def choose(self, step: Step, q: int) -> Tensor:
        """The q points of largest hypervolume."""
        acqf = acquisition.PIEI(step.believer, step.believed_best)
        return step.search.along_front(acqf, q, step.sample())


class MOIMBO(Strategy):
    """MOI-MBO: a batch that trades criteria of the model off against its points' distances.

    The defaults are the variant that did best in the paper.

    Args:
        criteria: "mean_sigma" or "ei".
        distance: As in `optimize_acqf_moi`. Pending points count as neighbours.
        selection: As in `optimize_acqf_moi`.
        brood: As in `optimize_acqf_moi`. 1 is the paper's algorithm.

    Example:
        >>> from botorch_ext import minimize
        >>> from botorch_ext.strategies import MOIMBO
        >>> def f(x):
        ...     return ((x - 0.3) ** 2).sum()
        >>> strategy = MOIMBO()
        >>> minimize(f, [(0, 1)] * 2, 9, q=3, strategy=strategy).Y.shape
        torch.Size([9, 1])

    Source:
        Bischl et al. (2014), "MOI-MBO: Multiobjective Infill for Parallel Model-Based Optimization"
    """

    brood: int | None = None
    runs_in_lockstep = always

    def __init__(
        self,
        criteria: str = "mean_sigma",
        distance: str | None = "nn",
        selection: str = "first",
        *,
        brood: int | None = None,
    ) -> None:
        check.choice("criteria", criteria, ("mean_sigma", "ei"))
        check.choice("distance", distance, DISTANCES)
        check.choice("selection", selection, SELECTIONS)
        self.criteria = criteria
        self.distance = distance
        self.selection = selection
        self.brood = None if brood is None else check.count("brood", brood)

    def choose(self, step: Step, q: int) -> Tensor:
        """The last population of the evolutionary search."""
        X, _ = optimize_acqf_moi(
            self._criteria(step),
            step.box,
            q,
            distance=self.distance,
            selection=self.selection,
            brood=self.brood,
            X_pending=step.pending,
            seed=step.rng,
        )
        return X

    def _criteria(self, step: Step) -> AcquisitionFunction:
        if self.criteria == "mean_sigma":
            return MeanAndSigma(step.believer)
        # Only the hypervolume tells EI from its logarithm.
        if self.selection == "hv":
            return acquisition.GeneralizedExpectedImprovement(step.believer, step.believed_best, 1)
        return acquisition.LogGeneralizedExpectedImprovement(step.believer, step.believed_best, 1)
