"""The drop-in functions against BoTorch's, given the same arguments."""

import copy
import inspect

import botorch.optim
import pytest
import torch
from botorch.acquisition import (
    FixedFeatureAcquisitionFunction,
    qKnowledgeGradient,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
    qUpperConfidenceBound,
)
from botorch.acquisition.monte_carlo import qLowerConfidenceBound
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.exceptions import UnsupportedError
from botorch.exceptions.errors import InfeasibilityError
from botorch.generation import gen_candidates_scipy
from torch.testing import assert_close

from botorch_ext import acquisition as A
from botorch_ext import optim
from botorch_ext.accel.drop_in.routes import find_route
from tests.accel.drop_in.cases import (
    ANALYTIC,
    BATCH,
    BOUNDS,
    PENDING,
    X,
    gp,
    qei,
    qnehvi,
    qnei,
    sampler,
)
from tests.helpers import newer, rand, tensor
from tests.models.frozen.cached import cases as cached

LogProbabilityOfFeasibility = newer("botorch.acquisition.analytic.LogProbabilityOfFeasibility")
qLogProbabilityOfFeasibility = newer("botorch.acquisition.logei.qLogProbabilityOfFeasibility")

SEARCH = {"num_restarts": 8, "raw_samples": 128}
BOTH = torch.tensor([0, 1])


def plain(acqf, value):
    return value.exp() if acqf._log else value


@pytest.mark.parametrize("name", ["optimize_acqf", "optimize_acqf_mixed", "optimize_acqf_discrete"])
def test_the_signature_is_botorchs(name):
    def parameters(module):
        found = inspect.signature(getattr(module, name)).parameters.values()
        return [(p.name, p.kind, p.default) for p in found]

    assert parameters(optim) == parameters(botorch.optim)


@pytest.mark.parametrize("name", ANALYTIC)
def test_one_point_is_as_good_and_has_the_criterions_value(name):
    acqf = ANALYTIC[name]()
    X, value = optim.optimize_acqf(acqf, BOUNDS, 1, **SEARCH)
    expected_X, expected = botorch.optim.optimize_acqf(acqf, BOUNDS, 1, **SEARCH)
    assert (X.shape, value.shape) == (expected_X.shape, expected.shape)
    assert_close(value, acqf(X).squeeze(0))
    assert value >= expected - 1e-3


@pytest.mark.parametrize("name", BATCH)
def test_a_sequential_batch_is_as_good_and_has_botorchs_values(name):
    acqf = BATCH[name](128)
    assert optim.explain(acqf, BOUNDS, 2, sequential=True).route == "closed form"
    X, values = optim.optimize_acqf(acqf, BOUNDS, 2, **SEARCH, sequential=True)
    theirs, _ = botorch.optim.optimize_acqf(acqf, BOUNDS, 2, 4, 64, sequential=True)

    judge = BATCH[name](2048)
    with torch.no_grad():
        assert plain(judge, judge(X)) >= 0.98 * plain(judge, judge(theirs))
        if isinstance(judge, qLogNoisyExpectedImprovement):
            # Its values are those of its own samples.
            judge = BATCH[name](128)
        expected = [judge(X[:1])]
        pending = [PENDING] if "pending" in name or "incremental" in name else []
        judge.set_X_pending(torch.cat([*pending, X[:1]]))
        expected.append(judge(X[1:]))
    assert_close(plain(judge, values), plain(judge, torch.cat(expected)), rtol=0.1, atol=0)


@pytest.mark.parametrize("name", ["sum", "warp", "one task", "ensemble", "log"])
def test_other_models_give_batches_as_good(name):
    def acqf():
        return qLogExpectedImprovement(model, cached.Y1.max() - 0.2)

    model = cached.build(name)
    bounds = tensor([[0.05] * 3, [0.95] * 3])
    route = "frozen" if name == "log" else "closed form"
    assert optim.explain(acqf(), bounds, 2).route == route
    ours, _ = optim.optimize_acqf(acqf(), bounds, 2, **SEARCH, sequential=True)
    theirs, _ = botorch.optim.optimize_acqf(acqf(), bounds, 2, 4, 64, sequential=True)
    values = acqf()(torch.stack([ours, theirs]))
    assert values[0] >= values[1] - 0.03


def inside_circle(x):
    return 0.1 - (x - 0.6).square().sum(-1)


def shares(X):
    return X.sum(-1)


# The arguments, the route, and what must hold of the points.
ARGUMENTS = {
    "joint": ({"q": 3}, "closed form", lambda X: X.shape == (3, 2)),
    "fixed": ({"q": 2, "fixed_features": {-1: 0.25}}, "closed form", lambda X: X[:, 1] == 0.25),
    "mixture": (
        {"q": 2, "sequential": True, "equality_constraints": [(BOTH, tensor([1, 1]), 1.0)]},
        "closed form",
        lambda X: (shares(X) - 1).abs() < 1e-6,
    ),
    "inequality, joint": (
        {"q": 2, "inequality_constraints": [(BOTH, tensor([1, 1]), 1.2)]},
        "closed form",
        lambda X: shares(X) > 1.2 - 1e-6,
    ),
    "between points": (
        {"q": 2, "equality_constraints": [(torch.tensor([[0, 0], [1, 0]]), tensor([1, -1]), 0.0)]},
        "frozen",
        lambda X: (X[0, 0] - X[1, 0]).abs() < 1e-6,
    ),
    "nonlinear": (
        {
            "nonlinear_inequality_constraints": [(inside_circle, True)],
            "batch_initial_conditions": 0.5 + 0.2 * rand(8, 1, 2),
        },
        "closed form",
        lambda X: inside_circle(X) > -1e-6,
    ),
    "whole starts": (
        {"q": 2, "batch_initial_conditions": rand(8, 2, 2)},
        "frozen",
        lambda X: X.shape == (2, 2),
    ),
    "all restarts": ({"return_best_only": False}, "closed form", lambda X: X.shape == (8, 1, 2)),
    "rounded": (
        {"q": 2, "sequential": True, "post_processing_func": lambda X: X.round(decimals=1)},
        "closed form",
        lambda X: X.round(decimals=1) == X,
    ),
    "sorted": (
        {"q": 3, "post_processing_func": lambda X: X.sort(-2).values},
        "frozen",
        lambda X: X.diff(dim=0) >= 0,
    ),
    "options": (
        {"q": 2, "options": {"batch_limit": 5, "maxiter": 200}, "timeout_sec": 60},
        "closed form",
        lambda X: X.shape == (2, 2),
    ),
    "SciPy's options": ({"options": {"maxls": 10}}, "closed form", lambda X: X.shape == (1, 2)),
    "around the best": (
        {"options": {"sample_around_best": True}},
        "closed form",
        lambda X: len(X) == 1,
    ),
    "own generator": ({"gen_candidates": gen_candidates_scipy}, "BoTorch", lambda X: len(X) == 1),
    "all fixed": ({"fixed_features": {0: 0.5, 1: 0.5}}, "BoTorch", lambda X: X == 0.5),
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_every_argument_is_honoured(name):
    arguments, route, holds = ARGUMENTS[name]
    arguments = {"q": 1, **SEARCH, **arguments}
    acqf = qei(256)
    assert optim.explain(acqf, BOUNDS, **arguments).route == route
    X, value = optim.optimize_acqf(acqf, BOUNDS, **arguments)
    theirs, their_value = botorch.optim.optimize_acqf(acqf, BOUNDS, **arguments)
    assert (X.shape, value.shape) == (theirs.shape, their_value.shape)
    assert not X.requires_grad and not value.requires_grad
    assert torch.as_tensor(holds(X)).all()
    assert ((X >= 0) & (X <= 1)).all()
    assert_close(value.max(), acqf(X).max(), rtol=1e-5, atol=1e-5)
    assert acqf(X).max() >= acqf(theirs).max() - 0.05
    assert optim.optimize_acqf(acqf, BOUNDS, **arguments, return_acq_values=False)[1] is None


@pytest.mark.parametrize(
    "arguments",
    [
        {"q": 2, "sequential": True, "return_best_only": False},
        {"q": 2, "sequential": True, "batch_initial_conditions": rand(8, 2, 2)},
        {"raw_samples": None},
        {"bounds": BOUNDS[:1]},
        {"nonlinear_inequality_constraints": [(inside_circle, True)]},
        {"acq_function": ANALYTIC["LogEI"](), "q": 2},
        {"acq_function": None},
    ],
)
def test_the_errors_are_botorchs(arguments):
    arguments = {"acq_function": qei(16), "bounds": BOUNDS, "q": 1, **SEARCH, **arguments}
    errors = (AssertionError, RuntimeError, UnsupportedError, ValueError)
    with pytest.raises(errors) as expected:
        botorch.optim.optimize_acqf(**arguments)
    with pytest.raises(expected.type) as actual:
        optim.optimize_acqf(**arguments)
    assert str(actual.value) == str(expected.value)


@pytest.mark.parametrize(
    ("make", "route"),
    [
        (lambda: A.qLogMGFI(gp(1), 1.2, t=1.0), "closed form"),
        (lambda: A.qLogMultipliedExpectedImprovement(gp(2), [0.0, 0.0]), "closed form"),
        (lambda: qUpperConfidenceBound(gp(1), 4.0), "frozen"),
        (lambda: qKnowledgeGradient(gp(1), num_fantasies=2), "closed form"),
    ],
)
def test_other_criteria_give_batches_by_their_routes(make, route):
    assert optim.explain(make(), BOUNDS, 2).route == route
    X, value = optim.optimize_acqf(make(), BOUNDS, 2, 2, 8, {"maxiter": 5})
    assert X.shape == (2, 2)
    assert value.isfinite()


@pytest.mark.parametrize(
    "make",
    [
        lambda: LogProbabilityOfFeasibility(gp(2), {1: (None, 0.0)}),
        lambda: qLogProbabilityOfFeasibility(gp(2), [lambda Y: Y[..., 1]], sampler(64)),
        lambda: qLowerConfidenceBound(gp(1), 4.0, sampler(64)),
        lambda: qLogNParEGO(gp(2), X, tensor([0.4, 0.6]), sampler(64), X_pending=PENDING),
    ],
)
def test_the_frozen_route_keeps_a_criterions_values(make):
    acqf = make()
    points = rand(20, 1, 2, seed=5)
    frozen_copy = find_route(acqf, points[:, 0]).copy_ready_for(1).acqf
    assert_close(frozen_copy(points).exp(), acqf(points).exp(), rtol=1e-4, atol=1e-6)


def test_a_users_own_wrapper_runs_on_a_frozen_copy():
    class Own(FixedFeatureAcquisitionFunction):
        pass

    assert optim.explain(Own(qei(64), 2, [1], [0.3]), BOUNDS[:, :1]).route == "frozen"


def test_mixed_with_every_feature_fixed():
    rows = [{0: 0.1, 1: 0.2}, {0: 0.35, 1: 0.3}, {0: 0.9, 1: 0.3}]
    X, value = optim.optimize_acqf_mixed(qei(256), BOUNDS, 1, 2, rows, 8)
    assert_close((X, value), botorch.optim.optimize_acqf_mixed(qei(256), BOUNDS, 1, 2, rows, 8))


def test_a_wrapper_takes_the_frozen_route():
    wrapper = FixedFeatureAcquisitionFunction(qei(64), 2, [1], [0.3])
    assert optim.explain(wrapper, BOUNDS[:, :1]).route == "frozen"
    X, value = optim.optimize_acqf(wrapper, BOUNDS[:, :1], 2, **SEARCH)
    assert_close(value, wrapper(X).squeeze(0))


@pytest.mark.parametrize("make", [qnei, qnehvi, lambda S, **kw: qei(S, tau_max=0.5, **kw)])
@pytest.mark.parametrize("fails", [False, True])
def test_the_users_objects_are_as_before(make, fails):
    calls = []

    def post_process(X):
        calls.append(X)
        if fails and len(calls) > 1:
            raise KeyboardInterrupt
        return X

    def state():
        return acqf.state_dict(), acqf.X_pending, acqf.sampler.base_samples

    acqf = make(16, X_pending=PENDING)
    before = copy.deepcopy(state())
    with pytest.raises(KeyboardInterrupt) if fails else torch.no_grad():
        optim.optimize_acqf(
            acqf, BOUNDS, 2, 2, 8, sequential=True, post_processing_func=post_process
        )
    assert_close(state(), before, rtol=0, atol=0)


def test_the_points_follow_the_global_seed_or_the_options():
    def points(seed, options=None):
        torch.manual_seed(seed)
        return optim.optimize_acqf(qnei(16), BOUNDS, 3, 4, 32, options, sequential=True)[0]

    assert torch.equal(points(1), points(1))
    assert not torch.equal(points(1), points(2))
    assert torch.equal(points(1, {"seed": 5}), points(2, {"seed": 5}))


@pytest.mark.parametrize("make", [qnei, qnehvi])
def test_float32_and_inference_mode(make):
    acqf = copy.deepcopy(make(64)).float()
    with torch.inference_mode():
        X, values = optim.optimize_acqf(acqf, BOUNDS.float(), 2, **SEARCH, sequential=True)
    assert X.dtype == values.dtype == torch.float32
    expected = optim.optimize_acqf(make(64), BOUNDS, 2, **SEARCH, sequential=True)[1]
    assert_close(values.double(), expected, rtol=0, atol=0.2)


@pytest.mark.parametrize("name", ["qLogNEI, constrained", "qLogNEHVI"])
def test_the_closed_form_runs_on_the_device(name, device):
    acqf = copy.deepcopy(BATCH[name](16)).to(device)
    bounds = BOUNDS.to(device)
    assert optim.explain(acqf, bounds, 2).route == "closed form"
    X, values = optim.optimize_acqf(acqf, bounds, 2, 2, 8, {"maxiter": 5}, sequential=True)
    assert X.device.type == values.device.type == device.type
    assert values.cpu().isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_mixture_is_kept_on_the_device(dtype, device):
    acqf = copy.deepcopy(qnei(16)).to(device, dtype)
    sums_to_one = BOTH, torch.ones(2, dtype=dtype), 1.0
    options = {"equality_constraints": [sums_to_one], "sequential": True}
    X, _ = optim.optimize_acqf(acqf, BOUNDS.to(device, dtype), 2, 4, 32, **options)
    assert X.device.type == device.type
    assert (shares(X.cpu()) - 1).abs().max() <= 2 * torch.finfo(dtype).eps


def test_constraints_that_nothing_meets_give_botorchs_error():
    beyond = {"inequality_constraints": [(BOTH, tensor([1, 1]), 3.0)]}
    with pytest.raises(InfeasibilityError):
        optim.optimize_acqf(qei(16), BOUNDS, 1, 2, 8, **beyond)


@pytest.mark.parametrize("q", [1, 3])
@pytest.mark.parametrize("make", [qei, qnei])
def test_mixed(make, q):
    settings = {"fixed_features_list": [{0: 0.1}, {0: 0.4}, {0: 1.0}], **SEARCH}
    X, value = optim.optimize_acqf_mixed(make(256), BOUNDS, q, **settings)
    theirs, their_value = botorch.optim.optimize_acqf_mixed(make(256), BOUNDS, q, **settings)
    assert (X.shape, value.shape) == (theirs.shape, their_value.shape)
    assert set(X[:, 0].tolist()) <= {0.1, 0.4, 1.0}
    assert_close(value.view(1), make(256)(X), rtol=1e-5, atol=1e-5)
    assert value >= their_value - 0.03


@pytest.mark.parametrize("q", [1, 3])
@pytest.mark.parametrize("make", [qei, qnei])
def test_discrete(make, q):
    choices = rand(300, 2, seed=9)
    best, _ = botorch.optim.optimize_acqf_discrete(make(256), 1, choices)
    settings = {"X_avoid": best, "inequality_constraints": [(BOTH, tensor([1, 1]), 0.5)]}
    X, values = optim.optimize_acqf_discrete(make(256), q, choices, 64, **settings)
    theirs, their_values = botorch.optim.optimize_acqf_discrete(make(256), q, choices, **settings)
    assert (X.shape, values.shape) == (theirs.shape, their_values.shape)
    assert (X.unsqueeze(1) == choices).all(-1).any(-1).all()
    assert len(torch.cat([X, best]).unique(dim=0)) == q + 1
    assert (shares(X) >= 0.5).all()
    judge = make(2048)
    assert judge(X) >= judge(theirs) - 0.02
