"""Linear constraints between the inputs, in whole runs."""

import itertools

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from botorch_ext import Categorical, Integer, Linear, Optimizer, Ordinal, Real, minimize
from botorch_ext import strategies as S
from tests.strategies.cases import ALL, SEVERAL

SHARES = {"a": Real(0, 1), "b": Real(0, 1), "c": Real(0, 0.6)}
TO_ONE = Linear({"a": 1, "b": 1, "c": 1}, low=1, high=1)
QUIET = {"seed": 0, "progress": False}


def distance(p):
    return (p["a"] - 0.5) ** 2 + (p["b"] - 0.3) ** 2 + (p["c"] - 0.2) ** 2


@pytest.mark.parametrize("name", [*ALL, "ocba"])
def test_every_strategy_keeps_an_equality_and_an_inequality(name):
    def f(p):
        return (distance(p), p["a"]) if name in SEVERAL else distance(p)

    constraints = [TO_ONE, Linear({"a": 1, "b": -1}, high=0.1)]
    options = {"strategy": ALL.get(name, S.OCBA()), "input_constraints": constraints}
    result = minimize(f, SHARES, 10, q=2, n_init=6, **options, **QUIET)
    X = np.array([list(point.values()) for point in result.X])
    assert len(X) == 10 and (name == "ocba" or len(np.unique(X, axis=0)) == 10)
    assert abs(X.sum(1) - 1).max() < 1e-14
    assert (X[:, 0] - X[:, 1] <= 0.1).all()
    assert (X >= 0).all() and (X[:, 2] <= 0.6).all()


def test_the_best_mixture_is_found_inside_and_on_a_face():
    assert minimize(distance, SHARES, 20, input_constraints=[TO_ONE], **QUIET).fun < 1e-5
    limited = [TO_ONE, Linear({"a": 1}, high=0.3)]
    result = minimize(distance, SHARES, 20, input_constraints=limited, **QUIET)
    assert result.fun == pytest.approx(0.2**2 + 2 * 0.1**2, abs=1e-4)


def test_scipys_constraint_in_a_space_without_names():
    constraint = LinearConstraint([[1, 2]], ub=1)
    result = minimize(lambda x: -x.prod(), [(0, 1)] * 2, 15, input_constraints=constraint, **QUIET)
    assert (result.X[:, 0] + 2 * result.X[:, 1] <= 1).all()
    assert result.fun == pytest.approx(-1 / 8, abs=1e-4)


def test_a_grid_of_shares_is_used_up_exactly():
    space = {name: Real(0, 1, step=0.25) for name in "abc"}
    result = minimize(distance, space, 30, q=4, input_constraints=[TO_ONE], **QUIET)
    expected = [p for p in itertools.product([0, 0.25, 0.5, 0.75, 1], repeat=3) if sum(p) == 1]
    assert sorted(tuple(point.values()) for point in result.X) == expected


def test_whole_numbers_too_many_to_list_keep_an_equality():
    space = {name: Integer(0, 200) for name in "abcd"}
    budget = Linear({"a": 2, "b": 3, "c": 7, "d": 11}, low=500, high=500)

    def f(p):
        return (p["a"] - 50) ** 2 + (p["b"] - 40) ** 2 + (p["c"] - 18) ** 2

    result = minimize(f, space, 24, q=2, input_constraints=[budget], **QUIET)
    assert {2 * p["a"] + 3 * p["b"] + 7 * p["c"] + 11 * p["d"] for p in result.X} == {500}
    assert len({tuple(p.values()) for p in result.X}) == 24
    assert result.fun < 50


def test_log_stepped_and_categorical_variables_together_with_a_fixed_one():
    space = {
        "a": Real(0.01, 1, log=True),
        "b": Real(0, 1, step=0.05),
        "c": Real(0, 0.6),
        "lot": Categorical(["A", "B"]),
        "n": Integer(1, 1000, log=True),
    }
    optimizer = Optimizer(space, maximize=False, input_constraints=[TO_ONE], n_init=4, seed=0)
    for fixed in ({}, {"b": 0.35}, {}, {"a": 0.2, "lot": "B", "n": 7}):
        points = optimizer.ask(3, fixed=fixed)
        optimizer.tell(points, [distance(p) for p in points])
        assert len(points) == 3
        for point in points:
            assert abs(point["a"] + point["b"] + point["c"] - 1) < 1e-14
            assert point["b"] == round(point["b"], 2) and fixed.items() <= point.items()


def test_fixing_all_but_one_share_leaves_one_point():
    optimizer = Optimizer(SHARES, maximize=False, input_constraints=[TO_ONE])
    (point,) = optimizer.ask(3, fixed={"a": 0.5, "b": 0.25})
    assert point["c"] == pytest.approx(0.25, abs=1e-15)
    with pytest.raises(ValueError, match="`fixed` leaves no point"):
        optimizer.ask(fixed={"a": 0.9, "b": 0.9})


def test_a_point_off_the_constraints_informs_but_is_not_recommended_unless_only_rounded():
    optimizer = Optimizer(SHARES, maximize=True, input_constraints=[TO_ONE], seed=0)
    (asked,) = optimizer.ask()
    rounded = {name: round(value, 1) for name, value in asked.items()}
    optimizer.tell([rounded, {"a": 0.95, "b": 0.95, "c": 0.55}], [1.0, 9.0])
    assert optimizer.result().x == rounded and len(optimizer.result().Y) == 2


@pytest.mark.parametrize(
    ("space", "constraints", "message"),
    [
        (SHARES, [Linear({"a": 1, "b": 1}, low=2.5)], "leave no point"),
        (SHARES, [TO_ONE, Linear({"a": 1, "b": 1}, high=0.3)], "leave no point"),
        ({"a": Integer(0, 9), "b": Integer(0, 9)}, [Linear({"a": 2, "b": 4}, 7, 7)], "no point"),
        (SHARES, [Linear({"z": 1}, high=1)], r"names \['z'\]"),
        ({"a": Ordinal([1, 2, 5])}, [Linear({"a": 1}, high=3)], "list of choices"),
        ([(0, 1)] * 3, [LinearConstraint([[1, 1]], ub=1)], "each of the 3"),
        (SHARES, [lambda p: 0], "True or False"),
        (SHARES, [S.Linear()], "botorch_ext.Linear"),
    ],
)
def test_bad_constraints_are_refused_before_a_journal_is_made(
    space, constraints, message, tmp_path
):
    with pytest.raises(ValueError, match=message):
        Optimizer(space, maximize=True, input_constraints=constraints, journal=tmp_path / "j")
    assert not list(tmp_path.iterdir())


def shares_optimizer(*others):
    total = Linear(dict.fromkeys("abc", 1), low=100, high=100)
    space = {name: Real(0, 100) for name in "abc"}
    return Optimizer(space, maximize=True, input_constraints=[total, *others])


@pytest.mark.parametrize(
    ("weighed", "counts"),
    [((35.21, 44.57, 20.31), True), ((35.01, 44.01, 19.98), True), ((35.51, 45.11, 20.41), False)],
)
def test_shares_within_one_per_cent_as_weighed_can_be_the_best(weighed, counts):
    optimizer = shares_optimizer()
    optimizer.tell([dict(zip("abc", row, strict=True)) for row in [(60, 40, 0), weighed]], [1, 2])
    assert optimizer.result().fun == 1 + counts


def test_a_limit_has_no_allowance_for_weighing():
    optimizer = shares_optimizer(Linear({"a": 1, "b": 1}, high=80))
    optimizer.tell({"a": 35.21, "b": 45.01, "c": 19.87}, 1.0)
    assert optimizer.result().x is None


@pytest.mark.parametrize("least", [0, 0.7])
@pytest.mark.parametrize("ends", [{"low": 100, "high": 100}, {"high": 90}])
def test_an_ingredient_that_is_left_out_is_exactly_at_its_bound(ends, least):
    def loss(p):
        return (p["a"] - 40) ** 2 + (p["b"] - 70) ** 2 + p["c"] + p["d"] + p["e"]

    space = {name: Real(least, 100) for name in "abcde"}
    limits = [Linear(dict.fromkeys(space, 1), **ends), Linear({"c": 1, "d": -1}, low=0)]
    result = minimize(loss, space, 20, q=4, input_constraints=limits, seed=0, progress=False)
    excess = result.to_frame()[list(space)].to_numpy() - least
    assert (excess == 0).any() and not ((excess != 0) & (excess < 1e-8)).any()
