"""Batches that are the population of an optimizer: separate peaks, or a front of criteria."""

from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext import acquisition
from botorch_ext.acquisition.formulas import MeanAndSigma
from botorch_ext.optim import optimize_acqf_moi
from botorch_ext.optim.moi import DISTANCES, SELECTIONS
from botorch_ext.optim.niching import find_peaks
from botorch_ext.strategies.base import Strategy, always
from botorch_ext.strategies.search import LOCAL_SAMPLES
from botorch_ext.strategies.step import Step


class Niching(Strategy):
    """Niching q-EI: q separate peaks of EI. A pending point occupies a niche.

    Args:
        radius: The niche radius in the unit cube. By default ½ √d / q^(1/d).
        polish: As in `optimize_acqf_niching`. False is the thesis's method.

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

    polish = True
    runs_in_lockstep = always

    def __init__(self, radius: float | None = None, *, polish: bool = True) -> None:
        check.choice("polish", polish, (False, True))
        self.polish = polish
        self.radius = None if radius is None else float(check.positive("radius", radius))

    def choose(self, step: Step, q: int) -> Tensor:
        """The q highest peaks."""
        acqf = acquisition.LogGeneralizedExpectedImprovement(step.model, step.best, 1)
        starts = step.sample()[-LOCAL_SAMPLES:] if self.polish else step.box.points()
        return find_peaks(
            acqf, step.box, q, step.pending, starts, step.rng, self.radius, polish=self.polish
        )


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
