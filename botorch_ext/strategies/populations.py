"""Batches that are the population of an optimizer: separate peaks, or a front of criteria."""

from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext import acquisition as A
from botorch_ext.acquisition.formulas import MeanAndSigma
from botorch_ext.optim import optimize_acqf_higa, optimize_acqf_moi
from botorch_ext.optim.moi import DISTANCES, SELECTIONS
from botorch_ext.optim.niching.peaks import find_peaks
from botorch_ext.strategies.base import Strategy
from botorch_ext.strategies.single import log_ei
from botorch_ext.strategies.step import Step


class Niching(Strategy):
    """Niching q-EI (Wang): q separate peaks of EI. A pending point occupies a niche.

    Args:
        radius: The niche radius in the unit cube. By default ½ √d / q^(1/d).
    """

    def __init__(self, radius: float | None = None) -> None:
        self.radius = None if radius is None else float(check.positive("radius", radius))

    def _propose(self, step: Step, q: int) -> Tensor:
        criterion, starts = log_ei(step.model, step.best), step.sample()[-256:]
        return find_peaks(criterion, step.box, q, step.pending, starts, step.rng, self.radius)


class PIEI(Strategy):
    """q points along the front of PI against EI, found by HIGA-MO (Wang)."""

    def _propose(self, step: Step, q: int) -> Tensor:
        criteria = A.PIEI(step.believer, step.believed_best)
        starts = step.sample()
        return optimize_acqf_higa(
            criteria,
            step.box,
            q,
            iterations=60,
            raw_samples=256,
            extra_starts=starts,
            X_pending=step.taken,
            seed=step.rng,
        )[0]


class MOIMBO(Strategy):
    """MOI-MBO (Bischl et al.). The defaults are the variant that did best in the paper.

    Args:
        criteria: "mean_sigma" or "ei".
        distance: As in `optimize_acqf_moi`. Pending points count as neighbours.
        selection: As in `optimize_acqf_moi`.
    """

    def __init__(
        self, criteria: str = "mean_sigma", distance: str | None = "nn", selection: str = "first"
    ) -> None:
        check.choice("criteria", criteria, ("mean_sigma", "ei"))
        check.choice("distance", distance, DISTANCES)
        check.choice("selection", selection, SELECTIONS)
        self.criteria, self.distance, self.selection = criteria, distance, selection

    def _propose(self, step: Step, q: int) -> Tensor:
        # Only the hypervolume tells EI from its logarithm.
        ei = (
            A.GeneralizedExpectedImprovement
            if self.selection == "hv"
            else A.LogGeneralizedExpectedImprovement
        )
        model = step.believer
        criteria = (
            ei(model, step.believed_best, 1) if self.criteria == "ei" else MeanAndSigma(model)
        )
        return optimize_acqf_moi(
            criteria,
            step.box,
            q,
            distance=self.distance,
            selection=self.selection,
            X_pending=step.pending,
            seed=step.rng,
        )[0]
