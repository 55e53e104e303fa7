"""Recipes with few of many ingredients: by `AtMost`, and by a function that counts them."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import InputDataWarning
from scipy import stats

from botorch_ext import (
    AtMost,
    Categorical,
    Integer,
    Linear,
    Optimizer,
    Pool,
    Real,
    diagnostics,
    minimize,
)
from botorch_ext.optim import Box
from tests.strategies.test_contract import ALL

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NAMES = list("abcdef")
SHARES = {name: Real(0, 1) for name in NAMES}
TOTAL = Linear(dict.fromkeys(NAMES, 1), 1, 1)
# The nearest blend of three has b, d and e, each with a third of the rest added.
IDEAL = np.array([0.05, 0.45, 0.03, 0.25, 0.18, 0.04])
BEST = np.array([0, 0.49, 0, 0.29, 0.22, 0])


def amounts(points, names=NAMES):
    return np.array([[point[name] for name in names] for point in points])


def loss(point):
    return float(np.square(amounts([point]) - IDEAL).sum())


def uses_three(point):
    return sum(point[name] > 0 for name in NAMES) <= 3


def run(f, space, budget, *rules, **options):
    return minimize(f, space, budget, input_constraints=rules, seed=0, progress=False, **options)


def assert_blends_of_three(points):
    shares = amounts(points)
    assert ((shares != 0).sum(1) <= 3).all()
    assert shares.sum(1) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("rule", [AtMost(3, NAMES), uses_three])
def test_the_search_chooses_the_ingredients_and_their_shares(rule):
    result = run(loss, SHARES, 26, TOTAL, rule)
    assert_blends_of_three(result.X)
    assert amounts([result.x])[0] == pytest.approx(BEST, abs=0.01)


@pytest.mark.parametrize(
    "name", ["auto", "ei-evolution", "niching", "piei", "moi", "hybrid-ea", "mspot-smsemoa", "lhs"]
)
def test_no_kind_of_search_uses_more_ingredients(name):
    space = SHARES | {"lot": Categorical(["x", "y"], descriptors=[1, 2]), "turns": Integer(1, 4)}
    result = run(loss, space, 10, TOTAL, AtMost(3, NAMES), strategy=ALL[name], q=2, n_init=8)
    assert len(result.X) == 10
    assert_blends_of_three(result.X)


def test_noise_and_several_objectives_keep_to_the_limit():
    rules = TOTAL, AtMost(3, NAMES)
    assert_blends_of_three(run(loss, SHARES, 10, *rules, noisy=True, q=2).X)
    assert_blends_of_three(run(lambda p: (loss(p), p["b"]), SHARES, 10, *rules, q=2).X)


def test_a_sample_is_uniform_over_the_supports_and_within_each():
    box = Optimizer(
        SHARES, maximize=True, input_constraints=[TOTAL, AtMost(3, NAMES)]
    )._run.space.box
    X = box.sample(2048, np.random.default_rng(0)).numpy()
    X = X[(X > 0).sum(1) == 3]
    _, counts = np.unique(X > 0, axis=0, return_counts=True)
    assert len(counts) == 20 and stats.chisquare(counts).pvalue > 0.01
    assert stats.kstest(X[X[:, 0] > 0, 0], stats.beta(1, 2).cdf).pvalue > 0.01


def test_zero_may_lie_inside_the_range():
    ideal = np.array([0.1, -0.7, 0.05, 0.5, -0.1])
    result = run(lambda x: np.square(x - ideal).sum(), [(-1, 1)] * 5, 30, AtMost(2, range(5)))
    assert ((result.X != 0).sum(1) <= 2).all()
    assert result.x == pytest.approx([0, -0.7, 0, 0.5, 0], abs=0.03)


def test_groups_may_overlap_and_a_variable_that_cannot_be_zero_counts():
    space = SHARES | {"a": Real(0.1, 1), "b": Real(0, 1, step=0.05), "c": Real(-0.3, 0.9, step=0.1)}
    rules = AtMost(2, "abcd"), AtMost(1, "def"), Linear(dict.fromkeys(NAMES, 1), high=1.5)
    used = amounts(run(loss, space, 16, *rules, q=4).X) != 0
    assert (used[:, :4].sum(1) <= 2).all() and (used[:, 3:].sum(1) <= 1).all()
    assert used.any(0).all()


def test_the_few_ingredients_that_the_bounds_need_are_found_among_many():
    space = {f"x{j}": Real(0, 0.25 if j < 4 else 0.002) for j in range(40)}
    rules = Linear(dict.fromkeys(space, 1), low=0.9), AtMost(4, space)
    points = Optimizer(space, maximize=True, input_constraints=rules, n_init=3, seed=0).ask(3)
    assert (amounts(points, space)[:, 4:] == 0).all()


def test_whole_parts_add_up():
    space = {name: Integer(0, 100) for name in NAMES}
    total = Linear(dict.fromkeys(NAMES, 1), 100, 100)
    for rule in (AtMost(3, NAMES), uses_three):
        points = run(lambda p: loss({k: p[k] / 100 for k in p}), space, 12, total, rule, q=2).X
        assert (amounts(points).sum(1) == 100).all() and all(map(uses_three, points))


@pytest.mark.parametrize("rule", [AtMost(1, range(20)), lambda x: np.count_nonzero(x) <= 1])
def test_a_run_ends_when_the_few_points_of_a_huge_grid_are_used_up(rule):
    grid = Box(torch.tensor([[0.0] * 20, [1.0] * 20]), integers=range(20))
    result = run(lambda x: x @ np.arange(20), grid, 99, rule, q=7)
    assert len(result.X) == 21 and result.message == "The space is used up."


def test_a_pool_is_narrowed():
    rows = pd.DataFrame(itertools.product([0.0, 0.5, 1.0], repeat=3), columns=list("abc"))
    assert len(run(lambda p: p["a"], Pool(rows), 99, AtMost(1, "abc"), q=4).X) == 7


def test_a_fixed_amount_counts():
    optimizer = Optimizer(SHARES, maximize=False, input_constraints=[TOTAL, AtMost(3, NAMES)])
    for _ in range(3):
        points = optimizer.ask(5, fixed={"a": 0.2, "b": 0})
        optimizer.tell(points, list(map(loss, points)))
        assert_blends_of_three(points)
        assert (amounts(points)[:, :2] == [0.2, 0]).all()
    with pytest.raises(ValueError, match="`fixed` leaves no point"):
        optimizer.ask(fixed=dict.fromkeys("abcd", 0.1))


def test_a_told_recipe_with_too_many_is_never_the_best():
    optimizer = Optimizer(SHARES, maximize=False, input_constraints=[TOTAL, AtMost(3, NAMES)])
    optimizer.tell(dict(zip(NAMES, BEST, strict=True)), 1.0)
    with pytest.warns(InputDataWarning, match="input_constraints"):
        optimizer.tell(dict(zip(NAMES, IDEAL, strict=True)), 0.0)
    assert optimizer.result().fun == 1.0


def test_a_resumed_or_pickled_run_goes_on_with_the_same_points(tmp_path):
    rules = TOTAL, AtMost(3, NAMES)
    run(loss, SHARES, 6, *rules, n_init=5, journal=tmp_path / "run")
    resumed = run(loss, SHARES, 7, *rules, journal=tmp_path / "run")
    assert resumed.X == run(loss, SHARES, 7, *rules, n_init=5).X
    optimizer = Optimizer(SHARES, maximize=True, input_constraints=rules, seed=0)
    assert pickle.loads(pickle.dumps(optimizer)).ask(2) == optimizer.ask(2)


def test_importance_compares_recipes_that_keep_to_the_limit():
    rules = TOTAL, AtMost(3, NAMES)
    optimizer = Optimizer(SHARES, maximize=True, input_constraints=rules, n_init=30, seed=0)
    points = optimizer.ask(30)
    optimizer.tell(points, [point["c"] for point in points])
    shares = diagnostics.importance(optimizer)
    assert np.isfinite(list(shares.values())).all() and max(shares, key=shares.get) == "c"


def test_a_function_may_hold_variables_on_either_bound_and_leave_others_free():
    def is_allowed(x):
        return (x[0] == 0 or x[1] == 0) and x[2] == 5

    result = run(lambda x: np.square(x - [1, 3, 0, 2]).sum(), [(0, 5)] * 4, 24, is_allowed)
    assert all(map(is_allowed, result.X.numpy()))
    assert result.x == pytest.approx([0, 3, 5, 2], abs=0.05)
    assert not np.isin(result.X[:8, 3], [0, 5]).any()


def test_a_function_may_hold_a_variable_on_its_bound_only_under_fixed_values():
    space = {"lot": Categorical(["x", "y"]), "a": Real(0, 1), "b": Real(0, 1)}
    rule = [lambda p: p["lot"] == "x" or p["a"] == 0]
    points = Optimizer(space, maximize=True, input_constraints=rule, seed=0).ask(3, {"lot": "y"})
    assert [point["a"] for point in points] == [0, 0, 0]


def test_a_tiny_corner_is_found_from_its_faces():
    result = run(lambda x: -np.sqrt(x).sum(), [(0, 1)] * 6, 24, lambda x: x.sum() <= 0.1, q=2)
    # Three variables alone could reach √0.3.
    assert result.X.sum(1).max() <= 0.1 and result.fun < -(0.3**0.5)


@pytest.mark.parametrize(
    ("rules", "why"),
    [
        (lambda: [AtMost(2, ["a", "z"])], r"names \['z'\]"),
        (lambda: [AtMost(2, ["a", "lot"])], "list of choices"),
        (lambda: [AtMost(2, ["a", "a"])], "each once"),
        (lambda: [AtMost(2, [])], "`names`"),
        (lambda: [AtMost(-1, NAMES)], "`k`"),
        (lambda: [AtMost(1.5, NAMES)], "`k`"),
        (lambda: [AtMost(0, NAMES), TOTAL], "leave no point"),
    ],
)
def test_what_cannot_be_honoured_is_refused_at_once(rules, why):
    with pytest.raises(ValueError, match=why):
        Optimizer(
            SHARES | {"lot": Categorical(["x", "y"])}, maximize=True, input_constraints=rules()
        )
