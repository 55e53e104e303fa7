"""One iteration of each kind of loop that BoTorch's tutorials teach.

The models and criteria are of the tutorials' kinds. The data and the settings are this benchmark's.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from botorch.acquisition import (
    AcquisitionFunction,
    LogExpectedImprovement,
    MCAcquisitionFunction,
    qKnowledgeGradient,
    qLogNoisyExpectedImprovement,
    qLowerBoundMaxValueEntropy,
    qMaxValueEntropy,
    qMultiFidelityKnowledgeGradient,
)
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.multi_objective import qLogExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.acquisition.objective import GenericMCObjective, LinearMCObjective
from botorch.acquisition.predictive_entropy_search import qPredictiveEntropySearch
from botorch.acquisition.preference import AnalyticExpectedUtilityOfBestOption
from botorch.acquisition.risk_measures import CVaR, VaR
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.acquisition.utils import get_optimal_samples, project_to_target_fidelity
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, PairwiseGP, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.kernels import InfiniteWidthBNNKernel
from botorch.models.pairwise_gp import PairwiseLaplaceMarginalLogLikelihood
from botorch.models.transforms.input import AppendFeatures, InputPerturbation
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from botorch.utils.transforms import t_batch_mode_transform
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean
from gpytorch.models import ExactGP
from torch import Tensor

from benchmarks.speed.drop_in import calls
from benchmarks.speed.drop_in.comparison import SINGLE, Row, Step
from benchmarks.speed.drop_in.data import NOISE, botorchs_gp, fit, last_output, unit_box, with_slack

# Look-ahead and entropy criteria take minutes with the usual search.
SMALL_SEARCH = {"num_restarts": 4, "raw_samples": 128}
SCENARIOS = 8


class OwnGP(ExactGP, GPyTorchModel):
    """A model written from GPyTorch's parts."""

    _num_outputs = 1

    def __init__(self, X: Tensor, Y: Tensor) -> None:
        super().__init__(X, Y[:, 0], GaussianLikelihood())
        self.mean_module = ConstantMean()
        self.covar_module = ScaleKernel(RBFKernel(ard_num_dims=X.shape[1]))
        self.to(X)

    def forward(self, X: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(X), self.covar_module(X))


class OwnBound(MCAcquisitionFunction):
    """A criterion written by the user: the mean of the batch's best draw, plus their spread."""

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        best = self.get_posterior_samples(self.model.posterior(X)).amax((-2, -1))
        return best.mean(0) + best.std(0)


class ImprovementPerCost(AcquisitionFunction):
    """Another, with a cost that grows along the first input."""

    _log = True

    def __init__(self, model: Any, best_f: Tensor) -> None:
        super().__init__(model)
        self.improvement = LogExpectedImprovement(model, best_f)

    def forward(self, X: Tensor) -> Tensor:
        return self.improvement(X) - X[..., 0, 0].log1p()


def without_sampler(criterion: Any, *arguments: Any, search: Any = None, **options: Any) -> Step:
    """A criterion that is only ever built in one way."""
    return Step(lambda sampler: criterion(*arguments, **options), search or {}, takes_sampler=False)


def closed_loop(X: Tensor, Y: Tensor) -> Step:
    outcomes = with_slack(X, Y).split(1, 1)
    parts = [fit(SingleTaskGP(X, y, (NOISE * y.std()).square().expand_as(y))) for y in outcomes]
    objective = LinearMCObjective(Y.new_tensor([1.0, 0.0]))
    options = {"objective": objective, "constraints": [last_output]}
    return Step(partial(qLogNoisyExpectedImprovement, ModelListGP(*parts), X, **options))


def plain_batch(X: Tensor, Y: Tensor) -> Step:
    return calls.batch_ei(botorchs_gp(X, Y), Y)


def trust_region(X: Tensor, Y: Tensor) -> Step:
    centre = X[Y.argmax()]
    bounds = torch.stack([centre - 0.2, centre + 0.2]).clamp(0, 1)
    return Step(plain_batch(X, Y).build, {"bounds": bounds})


def own_model(X: Tensor, Y: Tensor) -> Step:
    Y = (Y - Y.mean()) / Y.std()
    return calls.batch_ei(fit(OwnGP(X, Y)), Y)


def network_kernel(X: Tensor, Y: Tensor) -> Step:
    model = botorchs_gp(X, Y, covar_module=ScaleKernel(InfiniteWidthBNNKernel(depth=3)))
    return without_sampler(LogExpectedImprovement, model, Y.max())


def hypervolume(X: Tensor, Y: Tensor) -> Step:
    ref_point = Y.quantile(0.1, 0)
    boxes = FastNondominatedPartitioning(ref_point, Y)
    return Step(partial(qLogExpectedHypervolumeImprovement, botorchs_gp(X, Y), ref_point, boxes))


def parego(X: Tensor, Y: Tensor) -> Step:
    weights = Y.new_tensor([0.4, 0.6])
    return Step(partial(qLogNParEGO, botorchs_gp(X, Y), X, weights, prune_baseline=True))


def composite(X: Tensor, Y: Tensor) -> Step:
    objective = GenericMCObjective(lambda samples, X=None: -(samples - Y.amax(0)).square().sum(-1))
    return calls.batch_ei(botorchs_gp(X, Y), objective(Y), objective=objective)


def environment(X: Tensor, Y: Tensor) -> Step:
    scenarios = AppendFeatures(torch.rand(SCENARIOS, 1, dtype=X.dtype))
    model = botorchs_gp(X, Y, input_transform=scenarios)
    risk = CVaR(0.7, SCENARIOS)
    build = partial(qLogNoisyExpectedImprovement, model, X[:, :-1], objective=risk)
    return Step(build, {"bounds": unit_box(X[:, :-1]), **SMALL_SEARCH})


def perturbed_inputs(X: Tensor, Y: Tensor) -> Step:
    errors = 0.05 * torch.randn(SCENARIOS, X.shape[1], dtype=X.dtype)
    model = botorchs_gp(X, Y, input_transform=InputPerturbation(errors))
    build = partial(qLogNoisyExpectedImprovement, model, X, objective=VaR(0.8, SCENARIOS))
    return Step(build, SMALL_SEARCH)


def knowledge_gradient(X: Tensor, Y: Tensor, fantasies: int = 16) -> Step:
    return without_sampler(qKnowledgeGradient, botorchs_gp(X, Y), fantasies, search=SMALL_SEARCH)


def fidelities(X: Tensor, Y: Tensor) -> Step:
    last = X.shape[1] - 1
    return without_sampler(
        qMultiFidelityKnowledgeGradient,
        fit(SingleTaskMultiFidelityGP(X, Y, data_fidelities=[last])),
        num_fantasies=16,
        current_value=Y.max(),
        cost_aware_utility=InverseCostWeightedUtility(AffineFidelityCostModel({last: 1.0}, 5.0)),
        project=partial(project_to_target_fidelity, target_fidelities={last: 1.0}, d=last + 1),
        search=SMALL_SEARCH,
    )


def discrete_fidelities(X: Tensor, Y: Tensor) -> Step:
    levels = [{X.shape[1] - 1: level} for level in (0.5, 1.0)]
    arguments = {**SMALL_SEARCH, "fixed_features_list": levels, "options": {"maxiter": 200}}
    return replace(fidelities(X, Y), arguments=arguments, function="optimize_acqf_mixed")


def max_value_entropy(X: Tensor, Y: Tensor, criterion: Any = qMaxValueEntropy) -> Step:
    candidates = torch.rand(1000, X.shape[1], dtype=X.dtype)
    return without_sampler(criterion, botorchs_gp(X, Y), candidates, search=SMALL_SEARCH)


def joint_entropy(X: Tensor, Y: Tensor) -> Step:
    def build(model: Any) -> Any:
        return qJointEntropySearch(model, *get_optimal_samples(model, unit_box(X), 8))

    return without_sampler(build, botorchs_gp(X, Y), search=SMALL_SEARCH)


def predictive_entropy(X: Tensor, Y: Tensor) -> Step:
    def build(model: Any) -> Any:
        return qPredictiveEntropySearch(model, get_optimal_samples(model, unit_box(X), 8)[0])

    search = {**SMALL_SEARCH, "options": {"with_grad": False, "maxiter": 20}}
    return without_sampler(build, botorchs_gp(X, Y), search=search)


def thompson(X: Tensor, Y: Tensor) -> Step:
    return without_sampler(PathwiseThompsonSampling, botorchs_gp(X, Y), search=SMALL_SEARCH)


def preferences(X: Tensor, Y: Tensor) -> Step:
    pairs = torch.arange(len(X)).view(-1, 2)
    winner_first = torch.where(Y[pairs[:, 0]] > Y[pairs[:, 1]], pairs, pairs.flip(1))
    model = PairwiseGP(X, winner_first)
    fit_gpytorch_mll(PairwiseLaplaceMarginalLogLikelihood(model.likelihood, model))
    return without_sampler(AnalyticExpectedUtilityOfBestOption, model, search=SMALL_SEARCH)


def own_criterion(X: Tensor, Y: Tensor) -> Step:
    return Step(partial(OwnBound, botorchs_gp(X, Y)))


def cost_aware(X: Tensor, Y: Tensor) -> Step:
    return without_sampler(ImprovementPerCost, botorchs_gp(X, Y), Y.max())


# As in most tutorials, a batch for one objective is joint, and one for a front is sequential.
one = partial(Row, problems=SINGLE[:1], sequential=False)
two = partial(Row, problems=calls.TWO[:1])

ROWS = {
    "analytic LogEI": one(partial(calls.log_ei, gp=botorchs_gp), 1),
    "qLogEI, q = 3": one(plain_batch, 3),
    "closed loop: qLogNEI with a constraint and known noise, q = 3": one(closed_loop, 3),
    "trust region: qLogEI, q = 4": one(trust_region, 4),
    "warped inputs: qLogEI": one(calls.warped_inputs, 1),
    "sparse subspaces: qLogEI on MAP-SAAS, q = 4": one(calls.saas_ensemble, 4),
    "a GP of your own: qLogEI, q = 2": one(own_model, 2),
    "infinite-width network kernel: LogEI": one(network_kernel, 1),
    "several tasks: qLogEI, q = 2": one(calls.two_tasks, 2),
    "a front: qLogEHVI, q = 4": two(hypervolume, 4),
    "a noisy front: qLogNEHVI, q = 2": two(partial(calls.noisy_hypervolume, gp=botorchs_gp), 2),
    "a constrained front: qLogNEHVI, q = 2": two(
        partial(calls.constrained_hypervolume, gp=botorchs_gp), 2
    ),
    "qLogNParEGO, q = 2": two(parego, 2),
    "a composite objective: qLogEI, q = 2": two(composite, 2),
    "environmental variables: qLogNEI of CVaR": one(environment, 1),
    "perturbed inputs: qLogNEI of VaR": one(perturbed_inputs, 1),
    "knowledge gradient": one(knowledge_gradient, 1),
    "multi-fidelity knowledge gradient": one(fidelities, 1),
    "max-value entropy search": one(max_value_entropy, 1),
    "GIBBON": one(partial(max_value_entropy, criterion=qLowerBoundMaxValueEntropy), 1),
    "joint entropy search": one(joint_entropy, 1),
    "predictive entropy search": one(predictive_entropy, 1),
    "pathwise Thompson sampling": one(thompson, 1),
    "preferences: EUBO, q = 2": one(preferences, 2),
    "a criterion of your own, q = 2": one(own_criterion, 2),
    "cost-aware EI of your own": one(cost_aware, 1),
}
LOOK_AHEAD = {
    "knowledge gradient, 64 fantasies, q = 2": one(partial(knowledge_gradient, fantasies=64), 2),
    "the same with two discrete fidelities, 16 fantasies, q = 1": one(discrete_fidelities, 1),
}
