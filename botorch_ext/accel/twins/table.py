"""Which shortcut takes which criterion."""

from botorch.acquisition import AcquisitionFunction, analytic, logei, monte_carlo
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.knowledge_gradient import (
    qKnowledgeGradient,
    qMultiFidelityKnowledgeGradient,
)
from botorch.acquisition.max_value_entropy_search import (
    qLowerBoundMaxValueEntropy,
    qMaxValueEntropy,
)
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling

from botorch_ext.accel.internals import behaves_as
from botorch_ext.accel.twins.analytic import Analytic
from botorch_ext.accel.twins.entropy import Gibbon, JointEntropy, MaxValue
from botorch_ext.accel.twins.knowledge import KnowledgeGradient
from botorch_ext.accel.twins.monte_carlo import Sampled, SampledGivenBaseline
from botorch_ext.accel.twins.paths import Thompson
from botorch_ext.accel.twins.shortcut import Shortcut

SHORTCUTS: dict[type[AcquisitionFunction], type[Shortcut]] = {
    analytic.ExpectedImprovement: Analytic,
    analytic.LogExpectedImprovement: Analytic,
    analytic.ProbabilityOfImprovement: Analytic,
    analytic.LogProbabilityOfImprovement: Analytic,
    analytic.UpperConfidenceBound: Analytic,
    analytic.PosteriorMean: Analytic,
    monte_carlo.qExpectedImprovement: Sampled,
    monte_carlo.qProbabilityOfImprovement: Sampled,
    monte_carlo.qSimpleRegret: Sampled,
    monte_carlo.qLowerConfidenceBound: Sampled,
    monte_carlo.qUpperConfidenceBound: Sampled,
    logei.qLogExpectedImprovement: Sampled,
    monte_carlo.qNoisyExpectedImprovement: SampledGivenBaseline,
    logei.qLogNoisyExpectedImprovement: SampledGivenBaseline,
    qLogNParEGO: SampledGivenBaseline,
    qKnowledgeGradient: KnowledgeGradient,
    qMultiFidelityKnowledgeGradient: KnowledgeGradient,
    qMaxValueEntropy: MaxValue,
    qLowerBoundMaxValueEntropy: Gibbon,
    qJointEntropySearch: JointEntropy,
    PathwiseThompsonSampling: Thompson,
}


def shortcut_class(criterion: AcquisitionFunction) -> type[Shortcut] | None:
    """That of the criterion's class, or of a base class that it changes nothing of."""
    return next((kind for base, kind in SHORTCUTS.items() if behaves_as(criterion, base)), None)
