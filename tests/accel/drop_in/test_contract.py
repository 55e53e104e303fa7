"""Whatever BoTorch accepts means the same here, and gives its own values."""

import copy
import inspect
from functools import partial

import botorch.optim
import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, UpperConfidenceBound, logei, monte_carlo
from botorch.acquisition.objective import GenericMCObjective
from botorch.models import SingleTaskGP
from botorch.optim import initializers
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.safe_math import logmeanexp
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from botorch_ext import accel, optim
from botorch_ext.accel.drop_in import routes
from botorch_ext.accel.drop_in.calls import DiscreteCall
from botorch_ext.accel.report import collecting
from tests import helpers
from tests.accel.drop_in.cases import ANALYTIC, BATCH, BOUNDS, X, Y, first, gp, qei, qnei, sampler
from tests.helpers import Direct, rand, tensor

pytestmark = pytest.mark.filterwarnings("error:A fast route")

SEARCH = {"num_restarts": 4, "raw_samples": 256}
BOTH = torch.tensor([0, 1])
ONES = tensor([1, 1])
LEFT = torch.tensor([0])


@pytest.fixture(autouse=True)
def with_short_chains(monkeypatch):
    """BoTorch's sampler of polytopes would take 10,000 steps first, and 32 between samples."""
    sample = initializers.sample_q_batches_from_polytope

    def quickly(**arguments):
        return sample(**arguments | {"n_burnin": 20, "n_thinning": 1})

    monkeypatch.setattr(initializers, "sample_q_batches_from_polytope", quickly)


def starts(n, q, seed):
    return rand(n, 2, 2, seed=seed or 0)[:, :q]


# Each is tried for one point, a joint batch and a sequential one.
CALLS = {
    "one feasible point": {
        "fixed_features": {0: 0.25},
        "equality_constraints": [(BOTH, ONES, 1.0)],
    },
    "a corner is all that is left": {
        "inequality_constraints": [(BOTH, ONES, 2.0)],
        "raw_samples": 4,
    },
    "a box of one point": {"bounds": tensor([[0.3, 0.4]] * 2)},
    "a box of no width": {"bounds": tensor([[0.3, 0], [0.3, 1]])},
    "a tiny box": {"bounds": tensor([[0.3, 0.3], [0.3 + 1e-12, 0.3 + 1e-12]])},
    "a sliver": {"inequality_constraints": [(BOTH, ONES, 2 - 1e-7)]},
    "missed by BoTorch's tolerance": {"inequality_constraints": [(BOTH, ONES, 2 + 1e-9)]},
    "float32 bounds": {"bounds": BOUNDS.float()},
    "open bounds": {
        "bounds": tensor([[0, 0], [1, np.inf]]),
        "batch_initial_conditions": rand(4, 1, 2),
    },
    "NumPy's integers": {"num_restarts": np.int64(4), "raw_samples": np.int64(64)},
    "as many restarts as samples": {"raw_samples": 4},
    "one restart": {"num_restarts": 1, "raw_samples": 1},
    "fixed outside the bounds": {"fixed_features": {0: 1.5}},
    "fixed to an int": {"fixed_features": {np.int64(1): 1}},
    "fixed to a tensor": {"fixed_features": {0: tensor(0.2)}},
    "fixed beyond d": {"fixed_features": {3: 0.2}},
    "fixed by restart": {
        "fixed_features": {0: tensor([0.1, 0.2, 0.3, 0.4])},
        "raw_samples": 4,
    },
    "nothing fixed or constrained": {
        "fixed_features": {},
        "inequality_constraints": [],
        "equality_constraints": [],
        "options": {},
    },
    "a tensor as the bound": {"inequality_constraints": [(BOTH, ONES, tensor(1.2))]},
    "whole coefficients": {"inequality_constraints": [(BOTH, torch.tensor([1, 1]), 1)]},
    "a negative index": {"inequality_constraints": [(torch.tensor([-1]), ONES[:1], 0.7)]},
    "an index twice": {"inequality_constraints": [(torch.tensor([0, 0]), ONES, 0.7)]},
    "an equality twice": {"equality_constraints": [(LEFT, ONES[:1], 0.7)] * 2},
    "a zero row": {"inequality_constraints": [(BOTH, 0 * ONES, -1.0)]},
    "starts of two dimensions": {"batch_initial_conditions": rand(1, 2)},
    "starts of another q": {"batch_initial_conditions": rand(4, 3, 2)},
    "fewer starts than restarts": {"batch_initial_conditions": rand(2, 1, 2)},
    "starts and no samples": {"batch_initial_conditions": rand(4, 1, 2), "raw_samples": None},
    "a generator of samples": {"generator": starts},
    "no time": {"timeout_sec": 0},
    "the full tree": {"return_full_tree": True, "retry_on_optimization_warning": False},
    "a negative seed": {"options": {"seed": -1}},
    "no seed": {"options": {"seed": None}},
    "maxiter as a float": {"options": {"maxiter": 1e2}},
    "no iterations": {"options": {"maxiter": 0}},
    "the top n": {"options": {"topn": True, "sorted": False}},
    "the initialiser's options": {"options": {"eta": 2.0, "alpha": 0.1, "init_batch_limit": 7}},
    "one at a time": {"options": {"batch_limit": 1, "maxiter": 20}},
    "SLSQP": {"options": {"method": "SLSQP", "ftol": 1e-6}},
    "no gradient": {"options": {"with_grad": False, "maxiter": 10}},
    "a callback": {"options": {"callback": lambda x: None}},
    "Ax's options": {"options": {"max_optimization_problem_aggregation_size": 5}},
}
# These stop the search early, or leave it to chance.
UNSEARCHED = ("no time", "no iterations", "one restart", "as many", "fixed by", "starts", "open")


@pytest.mark.parametrize(("q", "sequential"), [(1, False), (2, False), (2, True)])
@pytest.mark.parametrize("name", CALLS)
def test_a_call_that_botorch_takes_gives_as_good_a_result_of_the_same_form(name, q, sequential):
    arguments = {"bounds": BOUNDS, "q": q, "sequential": sequential, **SEARCH, **CALLS[name]}
    acqf = qei(64)
    try:
        theirs, their_values = botorch.optim.optimize_acqf(qei(64), **arguments)
    except Exception as error:
        try:
            ours, _ = optim.optimize_acqf(acqf, **arguments)
        except type(error):
            return
        assert ours.isfinite().all()
        return
    ours, values = optim.optimize_acqf(acqf, **arguments)
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    assert values.shape == their_values.shape
    ours = torch.atleast_2d(ours)
    assert_close(values.flatten()[-1], acqf(ours)[0], rtol=1e-3, atol=1e-3, check_dtype=False)
    if not name.startswith(UNSEARCHED):
        assert acqf(ours) >= acqf(theirs) - 0.1
    for column in arguments.get("fixed_features", {}) if name != "fixed by restart" else ():
        assert_close(ours[:, column % 2], theirs[:, column % 2])
    for indices, weights, bound in arguments.get("inequality_constraints", ()):
        assert ((ours[:, indices] * weights).sum(-1) >= bound - 1e-6).all()


@pytest.mark.parametrize("q", [1, 2])
@pytest.mark.parametrize(
    "arguments",
    [
        {"fixed_features_list": [{-1: tensor(0.2)}, {}]},
        {"equality_constraints": [(BOTH, ONES, 1.0)]},
        {"batch_initial_conditions": rand(4, 2, 2), "raw_samples": None},
        {"ic_gen_kwargs": {"generator": starts}, "timeout_sec": 0},
    ],
)
def test_the_same_for_the_mixed_optimizer(arguments, q):
    arguments = {"fixed_features_list": [{0: 0.25}, {0: 0.5}], **SEARCH, **arguments}
    theirs, their_value = botorch.optim.optimize_acqf_mixed(qei(64), BOUNDS, q, **arguments)
    ours, value = optim.optimize_acqf_mixed(qei(64), BOUNDS, q, **arguments)
    assert (ours.shape, value.shape) == (theirs.shape, their_value.shape)
    assert value >= their_value - 0.1


@pytest.mark.parametrize(
    "arguments",
    [
        {"choices": rand(1, 2), "unique": False},
        {"choices": rand(9, 2).repeat(2, 1)},
        {"choices": rand(9, 2).requires_grad_()},
        {"X_avoid": rand(9, 2)[:0], "inequality_constraints": [], "max_batch_size": 1},
        {"X_avoid": rand(9, 2)[:8]},
    ],
)
def test_the_same_for_the_discrete_optimizer(arguments):
    arguments = {"q": 3, "choices": rand(9, 2), **arguments}
    theirs, their_values = botorch.optim.optimize_acqf_discrete(qei(256), **arguments)
    ours, values = optim.optimize_acqf_discrete(qei(256), **arguments)
    assert ours.shape == theirs.shape
    assert_close(values.exp(), their_values.exp(), rtol=0.02, atol=1e-6)


def test_a_plain_function_is_left_to_botorch():
    found, _ = optim.optimize_acqf(lambda X: -(X - 0.3).square().sum((-1, -2)), BOUNDS, 1, 2, 8)
    assert_close(found, tensor([[0.3, 0.3]]), rtol=0, atol=1e-4)


def changed(acqf, **attributes):
    vars(acqf).update(attributes)
    return acqf


class Optimistic(logei.qLogExpectedImprovement):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self._sample_reduction = partial(torch.amax, dim=(0,))


class Timid(SobolQMCNormalSampler):
    def forward(self, posterior):
        return super().forward(posterior).lerp(posterior.mean, 0.9)


def with_a_probability():
    constraints = [lambda Y: 0.5 + 0.05 * Y[..., 1]]
    return qei(256, 2, objective=GenericMCObjective(first), constraints=constraints, fat=[None])


UNUSUAL = {
    "`fat`": with_a_probability,
    "`sample_reduction`": lambda: Optimistic(gp(1), 1.2, sampler(256)),
    "`q_reduction`": lambda: changed(qei(256), _q_reduction=partial(logmeanexp, dim=-1)),
    "`sampler`": lambda: monte_carlo.qExpectedImprovement(gp(1), 1.2, Timid(torch.Size([256]))),
    "`setting_of_tomorrow`": lambda: changed(qei(256), setting_of_tomorrow=True),
}


@pytest.mark.parametrize("name", UNUSUAL)
def test_a_state_that_is_not_recognised_has_no_closed_form(name):
    assert optim.explain(UNUSUAL[name](), BOUNDS).route != "closed form"


@pytest.mark.parametrize("name", ["`fat`", "`sample_reduction`", "`sampler`"])
def test_one_that_is_taken_for_recognised_is_caught_at_the_point_found(name, monkeypatch):
    monkeypatch.setattr("botorch_ext.accel.closed_forms.check_attributes", lambda acqf: None)
    monkeypatch.setattr("botorch_ext.accel.registry.behaves_as", isinstance)
    acqf = UNUSUAL[name]()
    assert routes.find_route(acqf, X).closed_form is not None
    _, expected = botorch.optim.optimize_acqf(acqf, BOUNDS, 1, 8, 128)
    _, value = optim.optimize_acqf(acqf, BOUNDS, 1, 8, 128)
    assert_close(value, expected, rtol=0, atol=1e-3)


def test_a_later_botorch_whose_formula_differs_keeps_its_meaning(monkeypatch):
    def shifted(self, X):
        return forward(self, X) - 20 * X[..., 0, 0]

    forward = LogExpectedImprovement.forward
    monkeypatch.setattr(LogExpectedImprovement, "forward", shifted)
    acqf = ANALYTIC["LogEI"]()
    assert "not those of its formula" in str(optim.explain(acqf, BOUNDS))
    _, expected = botorch.optim.optimize_acqf(acqf, BOUNDS, 1, 8, 128)
    assert optim.optimize_acqf(acqf, BOUNDS, 1, 8, 128)[1] >= expected - 1e-3


@pytest.mark.parametrize("name", BATCH)
def test_a_usual_criterion_is_confirmed_whatever_the_draws(name, monkeypatch):
    def fail(self, why):
        pytest.fail(str(why))

    monkeypatch.setattr(routes.Route, "without_closed_form", fail)
    monkeypatch.setattr(routes.Route, "left_to_botorch", fail)
    for draws in (8, 128):
        optim.optimize_acqf(BATCH[name](draws), BOUNDS, 1, 2, 32)


def test_a_failure_of_a_fast_route_costs_one_warning(monkeypatch):
    monkeypatch.setattr(routes, "FrozenCopy", None)
    with pytest.warns(RuntimeWarning, match="A fast route.*TypeError") as caught:
        found, _ = optim.optimize_acqf(qei(16), BOUNDS, 1, 2, 8)
    assert found.shape == (1, 2) and [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("unit", [1, 1e-4, 1e-6, 1e-9])
@pytest.mark.parametrize("cls", [LogExpectedImprovement, logei.qLogExpectedImprovement])
def test_the_value_is_the_criterions_in_any_unit_and_with_its_default_sampler(cls, unit):
    acqf = cls(helpers.gp(X, unit * Y[:, :1]), unit * Y[:, 0].max())
    found, value = optim.optimize_acqf(acqf, BOUNDS, 1, **SEARCH)
    assert_close(value, acqf(found)[0])


@pytest.mark.parametrize("bounds", [BOUNDS, tensor([[0.8, 0.8], [0.9, 0.9]])])
def test_sequential_values_of_noisy_ei_are_its_own_even_where_no_sample_improves(bounds):
    acqf = qnei(64)
    batch, values = optim.optimize_acqf(acqf, bounds, 3, **SEARCH, sequential=True)
    for i in range(3):
        judge = copy.deepcopy(acqf)
        judge.set_X_pending(batch[:i])
        assert_close(values[i], judge(batch[i : i + 1])[0], rtol=0, atol=0.02)


@pytest.mark.filterwarnings("error:A fast route")
def test_a_model_that_takes_only_batches_of_points_is_no_fault():
    class OnlyBatches(Direct):
        def posterior(self, X, **options):
            _, _, _ = X.shape
            return super().posterior(X, **options)

    acqf = UpperConfidenceBound(OnlyBatches(), 1.0)
    assert "`n x d`" in str(optim.explain(acqf, BOUNDS))
    assert_close(optim.optimize_acqf(acqf, BOUNDS, 1, 2, 8)[0], BOUNDS[1:])


@pytest.mark.parametrize("q", [1, 2])
@pytest.mark.parametrize("is_noisy", [False, True])
def test_where_nothing_is_likely_to_improve_the_point_is_feasible_as_botorchs_is(is_noisy, q):
    def limit(X):
        return (X - 0.3).square().sum(-1) - 0.1

    points = torch.cat([rand(20, 2, seed=0), tensor([[0.1, 0.3]])])
    outcomes = torch.stack([-points[:, 0], limit(points)], -1)
    model = SingleTaskGP(points, outcomes)
    accel.fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    options = {"objective": GenericMCObjective(first), "constraints": [lambda Y: Y[..., 1]]}
    if is_noisy:
        acqf = logei.qLogNoisyExpectedImprovement(model, points, sampler(128), **options)
    else:
        acqf = logei.qLogExpectedImprovement(model, -0.2, sampler(128), **options)

    trust_region = tensor([[0.4, 0], [0.5, 1]])
    with accel.profile() as report:
        found, values = accel.optimize_acqf(acqf, trust_region, q, sequential=True, **SEARCH)
    _, their_value = botorch.optim.optimize_acqf(acqf, trust_region, 1, **SEARCH)
    assert (limit(found) < 0).all()
    assert values.flatten()[0] > their_value - 0.1
    assert "a feasible improvement is too unlikely" in str(report)


def test_a_keyword_of_a_later_botorch_costs_the_fast_route_only_if_it_is_used(monkeypatch):
    stock = botorch.optim.optimize.optimize_acqf_discrete
    signature = inspect.signature(stock)
    added = inspect.Parameter("shift", inspect.Parameter.KEYWORD_ONLY, default=None)
    later = signature.replace(parameters=[*signature.parameters.values(), added])

    def shifted(shift, **arguments):
        X, value = stock(**arguments)
        return X + (shift or 0), value

    monkeypatch.setattr(DiscreteCall, "signature", classmethod(lambda cls: later))
    monkeypatch.setattr(botorch.optim.optimize, "optimize_acqf_discrete", shifted)
    with collecting(accel.Report()) as report:
        plain, _ = accel.optimize_acqf_discrete(ANALYTIC["LogEI"](), 1, X)
        moved, _ = accel.optimize_acqf_discrete(ANALYTIC["LogEI"](), 1, X, shift=1.0)
    assert_close(moved, plain + 1)
    assert {row.route for row in report.rows} == {"closed form", "BoTorch"}
