"""Which reader takes which criterion. One more of BoTorch's costs a reader and a row here."""

from collections.abc import Callable
from typing import Any

from botorch.acquisition import AcquisitionFunction, analytic, logei, monte_carlo
from botorch.acquisition.multi_objective import logei as log_fronts
from botorch.acquisition.multi_objective import monte_carlo as fronts
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.models.model import Model

from botorch_ext.accel.internals import behaves_as
from botorch_ext.accel.readers.analytic import (
    read_constrained_ei,
    read_ei,
    read_mean,
    read_pi,
    read_ucb,
)
from botorch_ext.accel.readers.hypervolume import read_qehvi, read_qnehvi
from botorch_ext.accel.readers.improvement import read_qei, read_qnei
from botorch_ext.accel.readers.own import read_own
from botorch_ext.accel.readers.quick_front import QuickNoisyHypervolume
from botorch_ext.accel.readers.reading import Reading
from botorch_ext.accel.readers.state import check_state
from botorch_ext.acquisition.batch.q_hypervolume import qLogHypervolumeGain
from botorch_ext.acquisition.batch.q_improvement import qLogGeneralizedExpectedImprovement, qLogMGFI
from botorch_ext.acquisition.batch.q_multiplied import qLogMultipliedExpectedImprovement
from botorch_ext.acquisition.outcomes import Obstacle, Probes

# (the criterion, the model to use in place of its own, probes of that model) -> its closed form
Reader = Callable[[Any, Model, Probes], Reading]

READERS: dict[type[AcquisitionFunction], Reader] = {
    analytic.ExpectedImprovement: read_ei,
    analytic.LogExpectedImprovement: read_ei,
    analytic.ProbabilityOfImprovement: read_pi,
    analytic.LogProbabilityOfImprovement: read_pi,
    analytic.ConstrainedExpectedImprovement: read_constrained_ei,
    analytic.LogConstrainedExpectedImprovement: read_constrained_ei,
    analytic.UpperConfidenceBound: read_ucb,
    analytic.PosteriorMean: read_mean,
    monte_carlo.qExpectedImprovement: read_qei,
    logei.qLogExpectedImprovement: read_qei,
    monte_carlo.qNoisyExpectedImprovement: read_qnei,
    logei.qLogNoisyExpectedImprovement: read_qnei,
    qLogGeneralizedExpectedImprovement: read_own,
    qLogMGFI: read_own,
    qLogMultipliedExpectedImprovement: read_own,
    qLogHypervolumeGain: read_own,
    fronts.qExpectedHypervolumeImprovement: read_qehvi,
    log_fronts.qLogExpectedHypervolumeImprovement: read_qehvi,
    fronts.qNoisyExpectedHypervolumeImprovement: read_qnehvi,
    log_fronts.qLogNoisyExpectedHypervolumeImprovement: read_qnehvi,
    QuickNoisyHypervolume: read_qnehvi,
}

# These have no reader, but use nothing of their model besides its posterior.
POSTERIOR_ONLY: tuple[type[AcquisitionFunction], ...] = (
    analytic.LogProbabilityOfFeasibility,
    analytic.PosteriorStandardDeviation,
    analytic.ScalarizedPosteriorMean,
    monte_carlo.qProbabilityOfImprovement,
    monte_carlo.qSimpleRegret,
    monte_carlo.qLowerConfidenceBound,
    monte_carlo.qUpperConfidenceBound,
    logei.qLogProbabilityOfFeasibility,
    qLogNParEGO,
)


def reader_of(criterion: AcquisitionFunction) -> Reader:
    """The reader of the criterion's class, or of a base class that it changes nothing of."""
    for base, reader in READERS.items():
        if behaves_as(criterion, base):
            if reader is not read_own:
                check_state(criterion)
            return reader
    raise Obstacle(f"no formula is known for this {type(criterion).__name__}")


def needs_only_the_posterior(criterion: AcquisitionFunction) -> bool:
    """Whether this is one of BoTorch's criteria that give the same values on a frozen model."""
    return any(behaves_as(criterion, base) for base in (*READERS, *POSTERIOR_ONLY))
