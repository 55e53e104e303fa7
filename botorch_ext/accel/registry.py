"""The classes of acquisition function that the fast routes know, with one entry for each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from botorch.acquisition import AcquisitionFunction

from botorch_ext._versions import optional_class
from botorch_ext.accel.closed_forms import (
    ReadClosedForm,
    read_constrained_ei,
    read_ei,
    read_mean,
    read_own,
    read_pi,
    read_qehvi,
    read_qei,
    read_qnehvi,
    read_qnei,
    read_ucb,
)
from botorch_ext.accel.forwards.base import Analytic, FastForward
from botorch_ext.accel.forwards.entropy import Gibbon, JointEntropy, MaxValue
from botorch_ext.accel.forwards.knowledge import KnowledgeGradient
from botorch_ext.accel.forwards.monte_carlo import Sampled, SampledGivenBaseline
from botorch_ext.accel.forwards.paths import Thompson
from botorch_ext.accel.hypervolume import QuickNoisyHypervolume
from botorch_ext.accel.internals import behaves_as
from botorch_ext.acquisition.batch.q_hypervolume import qLogHypervolumeGain
from botorch_ext.acquisition.batch.q_improvement import qLogGeneralizedExpectedImprovement, qLogMGFI
from botorch_ext.acquisition.batch.q_multiplied import qLogMultipliedExpectedImprovement


@dataclass(frozen=True)
class Support:
    """What the fast routes can do for one class.

    An entry with no arguments says that the class keeps no state and needs only its model's
    posterior, so that a copy on the frozen model gives the same values.

    Attributes:
        closed_form: Reads the exact value of one point, or the exact gain of each further point.
        fast_forward: Builds a cheaper `forward`, from the frozen copy and the user's original.
        is_formula: Whether the fast forward replaces what the class would need more than a
            posterior for, such as fantasy models. It then counts as the closed form.
    """

    closed_form: ReadClosedForm | None = None
    fast_forward: Callable[[Any, Any], FastForward] | None = None
    is_formula: bool = False


def _botorchs(path: str) -> type[AcquisitionFunction]:
    """A class of `botorch.acquisition`, which an older or a later version may lack."""
    module, _, name = path.rpartition(".")
    return optional_class(f"botorch.acquisition.{module}", name)


def _analytic(read: ReadClosedForm) -> Support:
    return Support(read, partial(Analytic, read))


REGISTRY: dict[type[AcquisitionFunction], Support] = {
    # Analytic.
    _botorchs("analytic.ExpectedImprovement"): _analytic(read_ei),
    _botorchs("analytic.LogExpectedImprovement"): _analytic(read_ei),
    _botorchs("analytic.ProbabilityOfImprovement"): _analytic(read_pi),
    _botorchs("analytic.LogProbabilityOfImprovement"): _analytic(read_pi),
    _botorchs("analytic.UpperConfidenceBound"): _analytic(read_ucb),
    _botorchs("analytic.PosteriorMean"): _analytic(read_mean),
    _botorchs("analytic.ConstrainedExpectedImprovement"): Support(read_constrained_ei),
    _botorchs("analytic.LogConstrainedExpectedImprovement"): Support(read_constrained_ei),
    _botorchs("analytic.LogProbabilityOfFeasibility"): Support(),
    _botorchs("analytic.PosteriorStandardDeviation"): Support(),
    _botorchs("analytic.ScalarizedPosteriorMean"): Support(),
    # Monte Carlo, for one objective.
    _botorchs("monte_carlo.qExpectedImprovement"): Support(read_qei, Sampled),
    _botorchs("logei.qLogExpectedImprovement"): Support(read_qei, Sampled),
    _botorchs("monte_carlo.qNoisyExpectedImprovement"): Support(read_qnei, SampledGivenBaseline),
    _botorchs("logei.qLogNoisyExpectedImprovement"): Support(read_qnei, SampledGivenBaseline),
    _botorchs("monte_carlo.qProbabilityOfImprovement"): Support(fast_forward=Sampled),
    _botorchs("monte_carlo.qSimpleRegret"): Support(fast_forward=Sampled),
    _botorchs("monte_carlo.qLowerConfidenceBound"): Support(fast_forward=Sampled),
    _botorchs("monte_carlo.qUpperConfidenceBound"): Support(fast_forward=Sampled),
    _botorchs("logei.qLogProbabilityOfFeasibility"): Support(),
    # Monte Carlo, for several objectives.
    _botorchs("multi_objective.monte_carlo.qExpectedHypervolumeImprovement"): Support(read_qehvi),
    _botorchs("multi_objective.logei.qLogExpectedHypervolumeImprovement"): Support(read_qehvi),
    _botorchs("multi_objective.monte_carlo.qNoisyExpectedHypervolumeImprovement"): Support(
        read_qnehvi
    ),
    _botorchs("multi_objective.logei.qLogNoisyExpectedHypervolumeImprovement"): Support(
        read_qnehvi
    ),
    QuickNoisyHypervolume: Support(read_qnehvi),
    _botorchs("multi_objective.parego.qLogNParEGO"): Support(fast_forward=SampledGivenBaseline),
    # Look-ahead, entropy search and sample paths.
    _botorchs("knowledge_gradient.qKnowledgeGradient"): Support(
        fast_forward=KnowledgeGradient, is_formula=True
    ),
    _botorchs("knowledge_gradient.qMultiFidelityKnowledgeGradient"): Support(
        fast_forward=KnowledgeGradient, is_formula=True
    ),
    _botorchs("max_value_entropy_search.qMaxValueEntropy"): Support(
        fast_forward=MaxValue, is_formula=True
    ),
    _botorchs("max_value_entropy_search.qLowerBoundMaxValueEntropy"): Support(
        fast_forward=Gibbon, is_formula=True
    ),
    _botorchs("joint_entropy_search.qJointEntropySearch"): Support(
        fast_forward=JointEntropy, is_formula=True
    ),
    _botorchs("thompson_sampling.PathwiseThompsonSampling"): Support(
        fast_forward=Thompson, is_formula=True
    ),
    # This package's own, when they have an objective or constraints.
    qLogGeneralizedExpectedImprovement: Support(read_own),
    qLogMGFI: Support(read_own),
    qLogMultipliedExpectedImprovement: Support(read_own),
    qLogHypervolumeGain: Support(read_own),
}


def support_for(acqf: AcquisitionFunction) -> Support | None:
    """The entry of an object's class, or of the nearest base whose methods it leaves alone."""
    for cls in type(acqf).__mro__:
        if cls in REGISTRY and behaves_as(acqf, cls):
            return REGISTRY[cls]
    return None
