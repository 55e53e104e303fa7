"""Whole calls on frozen copies of BoTorch's acquisition functions, and of users' awkward ones."""

import pickle
from functools import partial

import botorch.optim
import numpy as np
import pytest
import torch
from botorch import acquisition as B
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models import SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.utils.transforms import concatenate_pending_points, t_batch_mode_transform
from torch.testing import assert_close

from botorch_ext import accel
from botorch_ext.accel.frozen_copy import FrozenCopy
from botorch_ext.acquisition import LogMGFI
from tests.accel.drop_in.cases import BOUNDS, X, Y, sampler
from tests.accel.test_fast_forwards import CRITERIA, FANTASIES, MODELS, knowledge, single
from tests.helpers import rand, tensor

pytestmark = pytest.mark.filterwarnings("error:A fast route")

SEARCH = {"num_restarts": 6, "raw_samples": 128}
SHORT = {"options": {"maxiter": 20}}


def with_route(function, *arguments, **options):
    with accel.profile() as report:
        result = function(*arguments, **options)
    (row,) = report.rows
    return *result, row


@pytest.mark.parametrize("name", ["qLogEI", "qUCB", "ParEGO", "MES", "GIBBON", "JES", "Thompson"])
@pytest.mark.parametrize("fixed", [None, {0: 0.25}])
def test_a_point_is_as_good_as_botorchs_and_has_the_criterions_value(name, fixed):
    make, m, _ = CRITERIA[name]
    acqf = make(single(m))
    arguments = {"bounds": BOUNDS, "q": 1, "fixed_features": fixed, **SEARCH}
    found, value, row = with_route(accel.optimize_acqf, acqf, **arguments)
    assert row.route == ("frozen" if name[0] in "qP" else "closed form")
    assert_close(value, acqf(found)[0])
    _, theirs = botorch.optim.optimize_acqf(acqf, **arguments, **SHORT)
    assert value >= theirs - 2e-3 * theirs.abs().clamp_min(1)
    assert fixed is None or found[0, 0] == 0.25
    assert b"botorch_ext" not in pickle.dumps(getattr(acqf, "samples", None))


@pytest.mark.parametrize("name", ["qUCB", "MES", "GIBBON"])
def test_each_value_of_a_sequential_batch_is_the_criterions_given_those_before(name):
    make, m, _ = CRITERIA[name]
    acqf = make(single(m))
    batch, values, row = with_route(accel.optimize_acqf, acqf, BOUNDS, 3, sequential=True, **SEARCH)
    assert row.route != "BoTorch" and acqf.X_pending is None
    acqf.set_X_pending(batch[:2])
    assert_close(values[2], acqf(batch[2:])[0])


@pytest.mark.parametrize(
    "arguments",
    [
        {"q": 2},
        {"fixed_features": {1: 0.4}},
        {"inequality_constraints": [(torch.tensor([0]), tensor([1]), 0.6)], **SHORT},
        {"batch_initial_conditions": rand(2, 1 + FANTASIES, 2), "raw_samples": None},
    ],
)
def test_the_knowledge_gradient_is_as_high_as_botorchs(arguments, monkeypatch):
    arguments = {"bounds": BOUNDS, "q": 1, "num_restarts": 2, "raw_samples": 32} | arguments
    if "inequality_constraints" in arguments:
        arguments["options"] = {
            "n_burnin": 9,
            "num_inner_restarts": 1,
            "raw_inner_samples": 2,
            "maxiter": 20,
        }
        arguments["batch_initial_conditions"] = 0.6 + 0.4 * rand(2, 1 + FANTASIES, 2)
    acqf = knowledge(single())
    tree, value, row = with_route(accel.optimize_acqf, acqf, return_full_tree=True, **arguments)
    assert row.route == "closed form" and len(tree) == arguments["q"] + FANTASIES
    assert_close(value, acqf(tree)[0])
    theirs, their_value = botorch.optim.optimize_acqf(acqf, **SHORT | arguments)
    assert value >= their_value - 0.01
    assert accel.optimize_acqf(acqf, **arguments)[0].shape == theirs.shape


def test_discrete_fidelities():
    acqf = B.qMultiFidelityKnowledgeGradient(
        SingleTaskMultiFidelityGP(X, Y[:, :1], data_fidelities=[1]),
        FANTASIES,
        current_value=tensor(0.0),
        cost_aware_utility=InverseCostWeightedUtility(AffineFidelityCostModel({1: 1.0}, 5.0)),
        project=partial(project_to_target_fidelity, target_fidelities={1: 1.0}, d=2),
    )
    batch, value, row = with_route(
        accel.optimize_acqf_mixed, acqf, BOUNDS, 2, 2, [{1: 0.5}, {1: 1.0}], 32
    )
    assert row.route == "closed form" and set(batch[:, 1].tolist()) <= {0.5, 1.0}
    expected = acqf.evaluate(batch, bounds=BOUNDS, num_restarts=4, raw_samples=64)
    assert_close(value, expected, rtol=1e-3, atol=0)


def test_a_knowledge_gradient_with_its_own_value_function_is_left_to_botorch():
    acqf = B.qMultiFidelityKnowledgeGradient(single(), 2, valfunc_cls=B.PosteriorMean)
    account = accel.explain(acqf, BOUNDS)
    assert account.route == "BoTorch" and "value function" in str(account)


def test_thompson_sampling_draws_from_the_posterior():
    model = single()
    point = tensor([[0.95, 0.05]])
    values = torch.stack(
        [
            accel.optimize_acqf(PathwiseThompsonSampling(model), point.expand(2, 2), 40, 1, 1)[1]
            for _ in range(40)
        ]
    )
    posterior = model.posterior(point)
    z = (values - 40 * posterior.mean[0, 0]) / (40 * posterior.variance[0, 0]).sqrt()
    assert z.mean().abs() < 0.5 and 0.7 < z.std() < 1.3


class Own(B.MCAcquisitionFunction):
    @concatenate_pending_points
    @t_batch_mode_transform()
    def forward(self, X):
        samples = self.get_posterior_samples(self.model.posterior(X))
        return samples.amax((-2, -1)).mean(0) + self.extra(X)

    def extra(self, X):
        return 0.0


class PerCost(Own):
    def __init__(self, model, sampler):
        super().__init__(model, sampler)
        self.ei = B.ExpectedImprovement(model, model.posterior(X).mean.max())
        self.cost = SingleTaskGP(X, 1 + X[:, :1])

    def extra(self, X):
        return 9 * self.ei(X[:, :1]) / self.cost.posterior(X).mean[:, 0, 0]


class Counting(Own):
    calls = 0

    def extra(self, X):
        self.calls += 1
        return 0.0


class Remembering(Own):
    def __init__(self, model, sampler):
        super().__init__(model, sampler)
        self.seen = {"points": []}

    def extra(self, X):
        self.seen["points"].append(len(X))
        return 0.0


class CountingInPlace(Own):
    def __init__(self, model, sampler):
        super().__init__(model, sampler)
        self.register_buffer("calls", torch.zeros(()))

    def extra(self, X):
        self.calls += 1
        return 0.0


class ReadsTheKernel(Own):
    def extra(self, X):
        return -9 * X[:, 0, 0] * self.model.covar_module.lengthscale.sum()


class AsksForTheClass(Own):
    def extra(self, X):
        return -9 * X[:, 0, 0] * isinstance(self.model, SingleTaskGP)


class AsksOnlyWithPendingPoints(AsksForTheClass):
    def extra(self, X):
        return 0.0 if self.X_pending is None else super().extra(X)


class HasAnotherGradient(AsksForTheClass):
    def extra(self, X):
        return super().extra(X) - super().extra(X).detach()


class UsesTheSlope(Own):
    def extra(self, X):
        with torch.enable_grad():
            X = X if X.requires_grad else X.clone().requires_grad_()
            (slope,) = torch.autograd.grad(self.model.posterior(X).mean.sum(), X, create_graph=True)
        return -0.01 * slope.square().sum((-2, -1))


class RefersToItself(Own):
    def __init__(self, model, sampler):
        super().__init__(model, sampler)
        self.extra = lambda X: -9 * X[:, 0, 0] * (self.X_pending is not None)


class Fantasizes(Own):
    def extra(self, X):
        later = self.model.fantasize(X, sampler(2))
        return -later.posterior(BOUNDS).variance.sum((0, -2, -1))


class Overrides(B.qLowerBoundMaxValueEntropy):
    def __init__(self, model, sampler):
        super().__init__(model, X)

    def _compute_information_gain(self, X, mean_M, variance_M, covar_mM):
        return mean_M.T


# The route of each, and the reason.
OWN = {
    Own: ("frozen", "no formula"),
    PerCost: ("frozen", "no formula"),
    Overrides: ("frozen", "no formula"),
    Counting: ("BoTorch", "keeps state"),
    Remembering: ("BoTorch", "keeps state"),
    CountingInPlace: ("BoTorch", "keeps state"),
    ReadsTheKernel: ("BoTorch", "covar_module"),
    AsksForTheClass: ("BoTorch", "other gradients"),
    AsksOnlyWithPendingPoints: ("BoTorch", "other gradients"),
    HasAnotherGradient: ("BoTorch", "other gradients"),
    UsesTheSlope: ("BoTorch", ""),
    RefersToItself: ("BoTorch", "refers to the acquisition function"),
    Fantasizes: ("BoTorch", "fails on the frozen model"),
}


@pytest.mark.parametrize("cls", OWN)
def test_a_users_class_gets_the_right_answer_or_botorchs_search(cls):
    acqf = cls(single(), sampler(16))
    batch, values, row = with_route(
        accel.optimize_acqf, acqf, BOUNDS, 2, 2, 32, {"maxiter": 8}, sequential=True
    )
    route, reason = OWN[cls]
    assert row.route == route and reason in " ".join(row.reasons)
    assert_close(values[0], acqf(batch[:1])[0])
    acqf.set_X_pending(batch[:1])
    assert_close(values[1], acqf(batch[1:])[0])


@pytest.mark.parametrize("cls", [Own, AsksForTheClass, AsksOnlyWithPendingPoints, Counting])
def test_over_a_pool_it_gets_botorchs_very_points(cls):
    choices = rand(60, 2, seed=9)
    theirs = botorch.optim.optimize_acqf_discrete(cls(single(), sampler(16)), 2, choices)
    *ours, row = with_route(accel.optimize_acqf_discrete, cls(single(), sampler(16)), 2, choices)
    assert row.route == OWN[cls][0]
    assert_close(tuple(ours), theirs)


@pytest.mark.parametrize("model", MODELS)
def test_a_users_class_on_any_exact_gp_is_as_good_as_botorchs(model):
    acqf = Own(MODELS[model]())
    bounds = BOUNDS.to(next(acqf.parameters()))
    assert accel.explain(acqf, bounds, 2).route == "frozen" and acqf.sampler is None
    batch, value, row = with_route(accel.optimize_acqf, acqf, bounds, 2, **SEARCH)
    assert row.route == "frozen"
    assert_close(value, acqf(batch)[0])
    assert value >= botorch.optim.optimize_acqf(acqf, bounds, 2, 2, 32, **SHORT)[1] - 0.01


class Record:
    """The best value seen, kept in each of the ways that a program might keep it."""

    __slots__ = ("array", "by_value", "number", "tensor")

    def __init__(self, start):
        self.number = start
        self.tensor = torch.tensor(start, dtype=torch.float64)
        self.array = np.array([start])
        self.by_value = {start: True}

    def note(self, value, kept_in):
        if value <= self.best:
            return
        if kept_in == "number":
            self.number = value
        elif kept_in == "tensor":
            self.tensor.data.fill_(value)
        elif kept_in == "array":
            self.array[0] = value
        else:
            self.by_value = {value: True}

    @property
    def best(self):
        return max(self.number, float(self.tensor), self.array[0], *self.by_value)


@pytest.mark.parametrize("kept_in", ["number", "tensor", "array", "key"])
@pytest.mark.parametrize(
    ("base", "arguments"), [(B.UpperConfidenceBound, [2.0]), (LogMGFI, [1.0, 0.5])]
)
def test_state_that_changes_only_near_the_maximum_is_kept(base, arguments, kept_in):
    class Tracking(base):
        def forward(self, X):
            values = super().forward(X)
            self.record.note(values.max().item(), kept_in)
            return values

    _, highest = accel.optimize_acqf(base(single(), *arguments), BOUNDS, 1, 8, 256)
    acqf = Tracking(single(), *arguments)
    acqf.record = Record(highest.item() - 1e-3)
    _, value, row = with_route(accel.optimize_acqf, acqf, BOUNDS, 1, 8, 256)
    assert acqf.record.best >= value - 1e-9
    assert "keeps state" in " ".join(row.reasons)


def test_the_state_of_an_objective_is_kept():
    class Counted(B.IdentityMCObjective):
        calls = 0

        def forward(self, samples, X=None):
            self.calls += 1
            return super().forward(samples, X)

    objective = Counted()
    acqf = B.qLogExpectedImprovement(single(), 1.0, sampler(16), objective)
    assert "keeps state" in str(accel.explain(acqf, BOUNDS))
    assert objective.calls == 0
    accel.optimize_acqf(acqf, BOUNDS, 1, 2, 8)
    assert objective.calls > 0


@pytest.mark.parametrize("base", [B.qLogNoisyExpectedImprovement, B.qMaxValueEntropy])
def test_pending_points_are_no_state_of_a_subclass(base):
    class Shifted(base):
        def forward(self, X):
            return super().forward(X) + 1

    acqf = Shifted(single(), X)
    *_, row = with_route(accel.optimize_acqf, acqf, BOUNDS, 2, 2, 8, sequential=True)
    assert "keeps state" not in " ".join(row.reasons)


def test_a_limit_on_the_batch_holds_for_a_users_class():
    class OneAtATime(B.AcquisitionFunction):
        def forward(self, X):
            assert len(X) == 1
            return self.model.posterior(X).mean.view(1)

    acqf = OneAtATime(single())
    found, value = accel.optimize_acqf(acqf, BOUNDS, 1, 2, 8, {"batch_limit": 1})
    assert_close(value, acqf(found[None])[0])


@pytest.mark.parametrize("name", ["KG", "MES", "GIBBON", "qLogEI", "qLogNEI"])
def test_a_fast_forward_runs_on_the_device(name, device):
    make, m, q = CRITERIA[name]
    acqf = make(single(m)).to(device)
    if "posterior_max_values" in vars(acqf):
        acqf.posterior_max_values = acqf.posterior_max_values.to(device)
    frozen_copy = FrozenCopy(acqf)
    frozen_copy.use_fast_forwards()
    values = frozen_copy.fast_forwards[""].score(rand(3, q, 2).to(device))
    assert values.device.type == device.type and values.cpu().isfinite().all()
