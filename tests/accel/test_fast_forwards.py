"""Each fast forward pass against BoTorch's own values and gradients, on the same base samples."""

from functools import partial

import pytest
import torch
from botorch import acquisition as B
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.acquisition.objective import GenericMCObjective, ScalarizedPosteriorTransform
from botorch.acquisition.risk_measures import CVaR, VaR
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.acquisition.utils import expand_trace_observations, project_to_target_fidelity
from botorch.models import ModelListGP, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.models.transforms import Normalize, Warp
from botorch.models.transforms.input import AppendFeatures, ChainedInputTransform, InputPerturbation
from botorch.sampling import IIDNormalSampler, ListSampler
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from torch.testing import assert_close

from botorch_ext.accel.frozen_copy import FrozenCopy
from tests.accel.drop_in.cases import PENDING, X, Y, sampler
from tests.helpers import rand, tensor, value_and_grad

WIDE = tensor([[-0.5, -1], [1.5, 1.2]])
FANTASIES = 4


def single(m=1, dtype=torch.float64, **parts):
    model = SingleTaskGP(X, 3 * Y[:, :m] + 1, **parts).to(dtype)
    for kernel in model.covar_module.modules():
        if kernel.__class__ in (RBFKernel, MaternKernel):
            kernel.lengthscale = 0.25
    return model.eval()


MODELS = {
    "default": single,
    "float32": partial(single, dtype=torch.float32),
    "normalised, with fixed noise": lambda m=1: single(
        m, train_Yvar=0.1 + rand(len(X), m), input_transform=Normalize(2, bounds=WIDE)
    ),
    "a sum of kernels": lambda m=1: (
        ModelListGP(*[with_sum() for _ in range(m)]) if m > 1 else with_sum()
    ),
    "warped": lambda m=1: single(m, input_transform=warp()),
}


def with_sum():
    return single(covar_module=ScaleKernel(MaternKernel()) + RBFKernel())


def warp():
    transform = Warp(2, [0, 1], bounds=WIDE).double()
    transform.concentration0.data.fill_(1.5)
    return transform


def like(model, points):
    return points.to(next(model.parameters()).dtype)


def distance(samples, X=None):
    return -(samples - 2).square().sum(-1) - X[..., 0]


def curved(samples):
    return samples[..., 1].square() - 9


def knowledge(model, **options):
    return B.qKnowledgeGradient(model, None, sampler(FANTASIES), **options)


def joint_entropy(model, **options):
    optima = rand(3, 2, seed=8), tensor([[7.0], [7.5], [9.0]])
    return qJointEntropySearch(model, *(like(model, t) for t in optima), **options)


def maxima(cls, model, **options):
    return cls(model, like(model, rand(50, 2, seed=6)), **options)


NONLINEAR = {"objective": GenericMCObjective(distance), "constraints": [curved]}
WEIGHTS = tensor([0.4, 0.6])
# How to make each, its number of outputs, and the points in a batch.
CRITERIA = {
    "qLogEI": (lambda gp: B.qLogExpectedImprovement(gp, -9.0, sampler(32), **NONLINEAR), 2, 2),
    "qEI": (lambda gp: B.qExpectedImprovement(gp, -9.0, sampler(32), **NONLINEAR), 2, 2),
    "qUCB": (lambda gp: B.qUpperConfidenceBound(gp, 2.0, IIDNormalSampler(torch.Size([9]))), 1, 3),
    "qLogNEI": (
        lambda gp: B.qLogNoisyExpectedImprovement(gp, like(gp, X), sampler(32), **NONLINEAR),
        2,
        2,
    ),
    "qNEI": (lambda gp: B.qNoisyExpectedImprovement(gp, like(gp, X[:3]), sampler(32)), 1, 1),
    "ParEGO": (lambda gp: qLogNParEGO(gp, like(gp, X), like(gp, WEIGHTS), sampler(32)), 2, 2),
    "KG": (partial(knowledge, current_value=tensor(5.0)), 1, 2 + FANTASIES),
    "KG, minimising a sum": (
        lambda gp: knowledge(
            gp, posterior_transform=ScalarizedPosteriorTransform(like(gp, -WEIGHTS))
        ),
        2,
        1 + FANTASIES,
    ),
    "KG of an objective": (
        partial(knowledge, objective=GenericMCObjective(distance), inner_sampler=sampler(8)),
        2,
        1 + FANTASIES,
    ),
    "MES": (partial(maxima, B.qMaxValueEntropy, num_fantasies=3, num_y_samples=16), 1, 1),
    "MES, minimising": (partial(maxima, B.qMaxValueEntropy, maximize=False), 1, 1),
    "GIBBON": (partial(maxima, B.qLowerBoundMaxValueEntropy), 1, 1),
    "GIBBON, minimising": (partial(maxima, B.qLowerBoundMaxValueEntropy, maximize=False), 1, 1),
    "JES": (joint_entropy, 1, 2),
    "Thompson": (PathwiseThompsonSampling, 1, 1),
    "Thompson of an objective": (
        lambda gp: PathwiseThompsonSampling(gp, GenericMCObjective(lambda Y, X=None: Y.prod(-1))),
        2,
        3,
    ),
}
# BoTorch draws no paths for sums of kernels.
CASES = [(c, m) for c in CRITERIA for m in MODELS if not ("Thompson" in c and "sum" in m)]


@torch.no_grad()
def by_differences(acqf, points):
    step = 1e-6 if points.dtype == torch.float64 else 1e-3
    steps = step * torch.eye(points[0].numel()).to(points).view(-1, 1, *points.shape[1:])
    above, below = (acqf((points + side * steps).flatten(0, 1)) for side in (1, -1))
    return ((above - below) / (2 * step)).view(-1, len(points)).T.reshape(points.shape)


def check(acqf, points, pending=None):
    frozen_copy = FrozenCopy(acqf)
    assert frozen_copy.use_fast_forwards() == [] and "" in frozen_copy.fast_forwards
    tolerance = 1e-5 if points.dtype == torch.float64 else 2e-2
    for X_pending in (None, pending)[: 1 + (pending is not None)]:
        if X_pending is not None:
            torch.manual_seed(1)
            frozen_copy.acqf.set_X_pending(X_pending)
            torch.manual_seed(1)
            acqf.set_X_pending(X_pending)
        ours = value_and_grad(frozen_copy.acqf, points)
        frozen_copy.hand_over()
        theirs = value_and_grad(acqf, points)
        if getattr(acqf, "inner_sampler", None) is not None:
            # BoTorch's own gradient leaves out how the fantasies' variances depend on the points.
            theirs = theirs[0], by_differences(acqf, points)
        for actual, expected in zip(ours, theirs, strict=True):
            assert_close(
                actual,
                expected,
                rtol=tolerance,
                atol=tolerance * float(expected.abs().max()) + 1e-14,
            )


@pytest.mark.parametrize(("name", "model"), CASES)
def test_values_and_gradients_are_botorchs_with_and_without_pending_points(name, model):
    make, m, q = CRITERIA[name]
    gp = MODELS[model](m)
    check(make(gp), like(gp, rand(5, q, 2, seed=11)), like(gp, PENDING))


@pytest.mark.parametrize("linear_truncated", [True, False])
@pytest.mark.parametrize("traces", [0, 2])
def test_the_knowledge_gradient_with_fidelities(linear_truncated, traces):
    model = SingleTaskMultiFidelityGP(
        X, Y[:, :1], data_fidelities=[1], linear_truncated=linear_truncated
    )
    acqf = B.qMultiFidelityKnowledgeGradient(
        model,
        FANTASIES,
        current_value=tensor(0.3),
        cost_aware_utility=InverseCostWeightedUtility(AffineFidelityCostModel({1: 1.0}, 0.5)),
        project=partial(project_to_target_fidelity, target_fidelities={1: 1.0}, d=2),
        expand=partial(expand_trace_observations, fidelity_dims=[1], num_trace_obs=traces),
    )
    check(acqf, rand(5, 2 + FANTASIES, 2, seed=11), PENDING)


def test_the_knowledge_gradient_with_a_sampler_for_each_model():
    samplers = ListSampler(*(IIDNormalSampler(torch.Size([FANTASIES]), seed=i) for i in (1, 2)))
    acqf = B.qKnowledgeGradient(
        ModelListGP(single(), with_sum()),
        FANTASIES,
        samplers,
        posterior_transform=ScalarizedPosteriorTransform(WEIGHTS),
    )
    check(acqf, rand(5, 2 + FANTASIES, 2, seed=11), PENDING)


def test_joint_entropy_with_noisy_optima():
    check(joint_entropy(single(), condition_noiseless=False), rand(5, 1, 2, seed=11), PENDING)


def test_joint_entropy_at_its_optima():
    acqf = joint_entropy(single())
    check(acqf, acqf.optimal_inputs + 0.01)


@pytest.mark.parametrize("risk", [CVaR(0.6, 3), VaR(0.6, 3)])
@pytest.mark.parametrize("appends", [False, True])
def test_a_risk_measure_over_scenarios(risk, appends):
    scenarios = InputPerturbation(0.2 * rand(3, 2, seed=2))
    if appends:
        scenarios = AppendFeatures(tensor([[0.1], [0.5], [0.9]]))
    transform = ChainedInputTransform(scenarios=scenarios, scale=Normalize(2, bounds=WIDE))
    d = 2 - appends
    acqf = B.qLogNoisyExpectedImprovement(
        single(input_transform=transform), X[:4, :d], sampler(32), risk, prune_baseline=False
    )
    check(acqf, rand(5, 2, d, seed=11), PENDING[:, :d])


def test_an_objective_that_relies_on_the_layout_of_the_samples():
    objective = GenericMCObjective(lambda Y, X=None: Y.view(-1, 2).prod(-1).view(Y.shape[:-1]))
    check(B.qSimpleRegret(single(2), sampler(8), objective), rand(5, 2, 2))


@pytest.mark.parametrize("name", ["KG", "MES", "GIBBON", "qLogEI"])
def test_within_a_wrapper_that_fixes_features(name):
    make, m, q = CRITERIA[name]
    wrapper = B.FixedFeatureAcquisitionFunction(make(single(m)), 2, [0], tensor([0.3]))
    frozen_copy = FrozenCopy(wrapper)
    assert frozen_copy.use_fast_forwards() == [] and list(frozen_copy.fast_forwards) == ["acq_func"]
    points = rand(5, q, 1)
    assert_close(
        value_and_grad(frozen_copy.acqf, points),
        value_and_grad(wrapper, points),
        rtol=1e-5,
        atol=1e-6,
    )


class LogPrior(torch.nn.Module):
    def forward(self, X):
        return -X.square().sum(-1)


@pytest.mark.parametrize("name", ["qLogEI", "qLogNEI"])
def test_within_a_wrapper_that_weights_each_utility(name):
    make, m, q = CRITERIA[name]
    wrapper = B.PriorGuidedAcquisitionFunction(make(single(m)), LogPrior(), log=True)
    frozen_copy = FrozenCopy(wrapper)
    assert frozen_copy.use_fast_forwards() == []
    points = rand(5, q, 2)
    ours, theirs = (value_and_grad(each, points) for each in (frozen_copy.acqf, wrapper))
    assert_close(ours, theirs, rtol=1e-5, atol=1e-6)
