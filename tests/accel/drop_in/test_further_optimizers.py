"""`optimize_acqf_list`, `_mixed_alternating` and `_discrete_local_search` against BoTorch's."""

import math

import pytest
import torch
from botorch.acquisition import qUpperConfidenceBound
from botorch.optim import optimize, optimize_mixed

from botorch_ext import accel
from tests.accel.drop_in.cases import ANALYTIC, BOUNDS, PENDING, gp, qei, qnei, sampler
from tests.helpers import assert_close, tensor

pytestmark = pytest.mark.filterwarnings("error:A fast route")

LEVELS = [0.0, 0.15, 0.4, 0.5, 0.8, 1.0]
SUM_AT_MOST = [(torch.tensor([0, 1]), tensor([-1, -1]), -0.9)]
SIZES = {"num_restarts": 4, "raw_samples": 64}
CRITERIA = {
    "LogEI": (ANALYTIC["LogEI"], 1, "closed form"),
    "qLogNEI": (lambda: qnei(128), 3, "closed form"),
    "qUCB": (lambda: qUpperConfidenceBound(gp(1), 2.0, sampler(64)), 2, "frozen"),
}


def both_ways(function, build, route, **arguments):
    """Our result, after a comparison of its form and its worth with BoTorch's."""
    torch.manual_seed(0)
    their_X, their_value = function(build(), **arguments)
    with accel.profile() as report:
        X, value = getattr(accel, function.__name__)(build(), **arguments)
    assert [row.route for row in report.rows if row.function == function.__name__] == [route]
    assert (X.shape, value.shape) == (their_X.shape, their_value.shape)
    assert value.sum() > their_value.sum() + math.log(0.93)
    return X, value


@pytest.mark.parametrize("name", CRITERIA)
@pytest.mark.parametrize(
    "arguments",
    [
        {"discrete_dims": {0: LEVELS}, "inequality_constraints": SUM_AT_MOST},
        {"cat_dims": {0: [0.0, 1.0]}, "options": {"batch_limit": 2, "maxiter_alternating": 4}},
        {"discrete_dims": {0: LEVELS}, "fixed_features": {1: 0.25}},
    ],
)
def test_alternating(name, arguments):
    build, q, route = CRITERIA[name]
    function = optimize_mixed.optimize_acqf_mixed_alternating
    X, value = both_ways(function, build, route, bounds=BOUNDS, q=q, **SIZES, **arguments)
    assert set(X[:, 0].tolist()) <= set(LEVELS)
    assert_close(value, build()(X), 1e-6)
    assert "inequality_constraints" not in arguments or X.sum(1).max() <= 0.9 + 1e-6
    assert "fixed_features" not in arguments or (X[:, 1] == 0.25).all()


@pytest.mark.parametrize(("q", "route"), [(1, "closed form"), (3, "closed form")])
def test_alternating_search_post_processes_within_each_step(q, route):
    def to_halves(X):
        return torch.cat([X[..., :1], (2 * X[..., 1:]).round() / 2], -1)

    X, _ = both_ways(
        optimize_mixed.optimize_acqf_mixed_alternating,
        lambda: qei(128),
        route,
        bounds=BOUNDS,
        discrete_dims={0: LEVELS},
        q=q,
        post_processing_func=to_halves,
        options={"maxiter_alternating": 3},
        **SIZES,
    )
    assert torch.equal(X, to_halves(X))
    assert len(X.unique(dim=0)) == q


@pytest.mark.parametrize("name", CRITERIA)
def test_local_search_keeps_to_the_grid_and_avoids_what_it_must(name):
    build, q, route = CRITERIA[name]
    function = optimize.optimize_acqf_discrete_local_search
    arguments = {"discrete_choices": [tensor(LEVELS)] * 2, "inequality_constraints": SUM_AT_MOST}
    best, _ = function(build(), q=1, **arguments, **SIZES)
    X, value = both_ways(function, build, route, q=q, X_avoid=best, **arguments, **SIZES)
    assert set(X.flatten().tolist()) <= set(LEVELS) and X.sum(1).max() <= 0.9
    assert len(torch.cat([X, best]).unique(dim=0)) == q + 1
    assert_close(value, build()(X), 1e-6)


@pytest.mark.parametrize(
    "fixed", [{}, {"fixed_features": {0: 0.3}}, {"fixed_features_list": [{0: 0.3}, {0: 0.4}]}]
)
def test_each_criterion_of_a_list_has_the_earlier_points_pending(fixed):
    lists = []

    def build():
        lists.append([qei(128, X_pending=PENDING), qei(128, best_f=1.5)])
        return lists[-1]

    X, values = both_ways(
        optimize.optimize_acqf_list, build, "closed form", bounds=BOUNDS, **SIZES, **fixed
    )
    criteria = lists[-1]
    assert_close(criteria[1].X_pending, torch.cat([PENDING, X[:1]]))
    assert_close(values, torch.cat([criteria[0](X[:1]), criteria[1](X[1:])]), 1e-6)
    assert not fixed or set(X[:, 0].tolist()) <= {0.3, 0.4}


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (optimize.optimize_acqf_list, ([], BOUNDS, 2, 8)),
        (optimize_mixed.optimize_acqf_mixed_alternating, (qei(8), BOUNDS, {0: [0.0, 0.5]})),
        (
            optimize_mixed.optimize_acqf_mixed_alternating,
            (qei(8), BOUNDS, {0: LEVELS}, None, {"alpha": 1}),
        ),
        (optimize.optimize_acqf_discrete_local_search, (qei(8), [tensor([0.0])] * 2, 1, 4, 8)),
    ],
)
def test_a_bad_call_raises_botorchs_error(function, arguments):
    with pytest.raises(Exception) as expected:
        function(*arguments)
    with pytest.raises(expected.type) as found:
        getattr(accel, function.__name__)(*arguments)
    assert str(found.value) == str(expected.value)
