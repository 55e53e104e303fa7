"""Our own searches of mixed and constrained spaces, against exhaustive ones."""

from itertools import product

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qUpperConfidenceBound
from botorch.exceptions import OptimizationWarning
from botorch.optim import optimize, optimize_mixed
from botorch.utils import sampling

from botorch_ext import accel
from botorch_ext.accel.drop_in import multistart
from tests.accel.drop_in.cases import sampler
from tests.helpers import assert_close, data, gp, tensor, unit_box

pytestmark = pytest.mark.filterwarnings("error:A fast route")

X, Y = data(20, 4)
MODEL = gp(X, Y, 0.5)
BOUNDS = unit_box(4)
LEVELS = [0.0, 0.15, 0.4, 0.5, 0.8, 1.0]
ROUTES = {
    "closed form": lambda: LogExpectedImprovement(MODEL, Y.max()),
    "frozen": lambda: qUpperConfidenceBound(MODEL, 4.0, sampler(32)),
}


def linear(columns, weights, least):
    return [(torch.tensor(columns), tensor(weights), least)]


@pytest.fixture(autouse=True)
def without_botorchs_search(monkeypatch):
    def fail(*args, **kwargs):
        pytest.fail("a part of BoTorch's own search ran")

    monkeypatch.setattr(multistart, "gen_batch_initial_conditions", fail)
    monkeypatch.setattr(multistart, "gen_candidates_lbfgs", fail)
    monkeypatch.setattr(optimize, "gen_candidates_scipy", fail)
    monkeypatch.setattr(optimize_mixed, "gen_candidates_scipy", fail)
    monkeypatch.setattr(sampling, "sample_polytope", fail)


def found_by(route, function, *args, **arguments):
    with accel.profile() as report:
        points, _ = function(ROUTES[route](), *args, num_restarts=8, raw_samples=128, **arguments)
    assert [row.route for row in report.rows] == [route]
    return points


def assert_no_worse(route, point, rivals):
    acqf = ROUTES[route]()
    assert acqf(point) > acqf(rivals.unsqueeze(1)).max() - 2e-3


def grid(*columns):
    return torch.cartesian_prod(*map(tensor, columns))


FINE = torch.linspace(0, 1, 21).tolist()


@pytest.mark.parametrize("route", ROUTES)
def test_all_settings_are_searched_under_an_equality_that_names_a_fixed_column(route):
    settings = [{0: a, 1: b} for a, b in product([0.0, 0.3, 0.9], [0.2, 0.7])]
    sums_to_one = linear([0, 2, 3], [1, 1, 1], 1.0)
    arguments = {"fixed_features_list": settings, "equality_constraints": sums_to_one}
    point = found_by(route, accel.optimize_acqf_mixed, BOUNDS, 1, **arguments)
    assert dict(enumerate(point[0, :2].tolist())) in settings
    assert_close(point[0, [0, 2, 3]].sum(), tensor(1.0), 1e-12)
    rivals = grid([0.0, 0.3, 0.9], [0.2, 0.7], FINE, [0.0])
    rivals[:, 3] = 1 - rivals[:, 0] - rivals[:, 2]
    assert_no_worse(route, point, rivals[rivals[:, 3] >= 0])


@pytest.mark.parametrize("route", ROUTES)
def test_settings_may_fix_different_columns_or_all(route):
    settings = [{0: 0.0, 1: 0.0}, {2: 0.0, 3: 1.5}, dict.fromkeys(range(4), 0.5)]
    point = found_by(route, accel.optimize_acqf_mixed, BOUNDS, 1, fixed_features_list=settings)
    assert any(all(point[0, j] == x for j, x in setting.items()) for setting in settings)
    rivals = [grid([0], [0], FINE, FINE), grid(FINE, FINE, [0], [1.5]), grid(*[[0.5]] * 4)]
    assert_no_worse(route, point, torch.cat(rivals))


def test_a_setting_without_a_feasible_point_is_left_out_with_a_warning():
    arguments = {
        "fixed_features_list": [{0: 0.9}, {0: 0.1}, dict.fromkeys(range(4), 0.4)],
        "inequality_constraints": linear([0, 1], [-1, -1], -0.5),
    }
    with pytest.warns(OptimizationWarning, match="2 of the `fixed_features_list`"):
        point = found_by("closed form", accel.optimize_acqf_mixed, BOUNDS, 1, **arguments)
    assert point[0, 0] == 0.1 and point[0, 1] <= 0.4


def test_post_processing_that_breaks_a_constraint_loses_to_that_which_keeps_it():
    arguments = {
        "fixed_features_list": [{0: 0.0}, {0: 1.0}],
        "inequality_constraints": linear([1, 2, 3], [1, 1, 1], 1.4),
        "post_processing_func": torch.round,
    }
    point = found_by("closed form", accel.optimize_acqf_mixed, BOUNDS, 1, **arguments)
    assert torch.equal(point, point.round()) and point[0, 1:].sum() >= 2


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("limit", [2.0, 0.7])
def test_the_alternating_search_finds_the_best_levels_within_a_constraint(route, limit):
    arguments = {
        "discrete_dims": {0: LEVELS, 1: LEVELS},
        "cat_dims": {2: [0.0, 1.0]},
        "inequality_constraints": linear([0, 3], [-1, -1], -limit),
    }
    point = found_by(route, accel.optimize_acqf_mixed_alternating, BOUNDS, **arguments)
    assert set(point[0, :2].tolist()) <= set(LEVELS) and point[0, 2] in (0, 1)
    assert point[0, 0] + point[0, 3] <= limit
    rivals = grid(LEVELS, LEVELS, [0, 1], FINE)
    assert_no_worse(route, point, rivals[rivals[:, 0] + rivals[:, 3] <= limit])


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    "arguments",
    [
        {"options": {"method": "SLSQP", "batch_limit": 3}},
        {"options": {"sample_around_best": True}},
        {"return_best_only": False},
        {"batch_initial_conditions": X[:3, None]},
        {"post_processing_func": torch.clone},
    ],
)
def test_the_usual_options_keep_our_search_under_a_constraint(route, arguments):
    constraint = linear([0, 1, 2], [-1, -1, -1], -0.6)
    points = found_by(
        route, accel.optimize_acqf, BOUNDS, 1, inequality_constraints=constraint, **arguments
    ).view(-1, 4)
    assert points[:, :3].sum(1).max() <= 0.6
    rivals = grid(*[FINE[:13:2]] * 3, FINE[::4])
    best = points[ROUTES[route]()(points.unsqueeze(1)).argmax()]
    assert_no_worse(route, best[None], rivals[rivals[:, :3].sum(1) <= 0.6])


def test_a_constraint_between_points_holds_beside_one_on_each():
    points = found_by(
        "frozen",
        accel.optimize_acqf,
        BOUNDS,
        2,
        inequality_constraints=linear([2, 3], [1, 1], 1.5),
        equality_constraints=linear([[0, 0], [1, 1]], [1, -2], 0.0),
    )
    assert points[:, 2:].sum(1).min() >= 1.5
    assert_close(points[0, 0], 2 * points[1, 1], 1e-12)
