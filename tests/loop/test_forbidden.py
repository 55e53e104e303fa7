"""Constraints on the inputs that are functions."""

import numpy as np
import pytest
import torch
from scipy.optimize import NonlinearConstraint

from botorch_ext import Categorical, Integer, Linear, Optimizer, Real, minimize, strategies
from tests.strategies.test_contract import ALL

SPACE = {
    "solvent": Categorical(["water", "ether", "oil"], descriptors=[80, 4.3, 2.2]),
    "heat": Real(20, 120, step=2.5),
    "rate": Real(0.01, 10, log=True),
    "turns": Integer(1, 6),
}


def is_safe(p):
    return (p["solvent"] != "ether" or p["heat"] < 35) and p["rate"] * p["turns"] < 4


def loss(p):
    return -p["heat"] / 100 - np.log(p["rate"]) - (p["solvent"] == "ether")


def run(f, space, budget, *constraints, **options):
    return minimize(
        f, space, budget, input_constraints=constraints, seed=0, progress=False, **options
    )


@pytest.mark.parametrize("name", ALL)
def test_no_strategy_proposes_a_forbidden_point(name):
    result = run(loss, SPACE, 12, is_safe, strategy=ALL[name], q=4, n_init=8)
    assert len(result.X) == 12 and all(map(is_safe, result.X))


@pytest.mark.parametrize("strategy", [None, strategies.Front()])
def test_nor_does_a_noisy_search_for_a_front(strategy):
    result = run(
        lambda p: (loss(p), p["rate"]), SPACE, 12, is_safe, strategy=strategy, q=2, noisy=True
    )
    assert all(map(is_safe, result.X))


@pytest.mark.parametrize(
    "constraint",
    [lambda x: x @ x <= 1, NonlinearConstraint(lambda x: x @ x, -np.inf, 1)],
)
def test_an_optimum_on_the_edge_is_found(constraint):
    result = run(lambda x: x @ [1, 2, 2], [(-1, 1)] * 3, 20, constraint)
    assert (result.X.square().sum(1) <= 1).all() and result.fun < -3 + 1e-3


def test_a_thousandth_of_the_box_is_enough():
    def is_inside(x):
        return ((x - 0.7) ** 2).sum() < 0.119**2

    result = run(lambda x: x.sum(), [(0, 1)] * 4, 20, is_inside, q=2)
    assert all(map(is_inside, result.X.numpy())) and result.fun < 2.8 - 2 * 0.119 + 2e-3


def test_float32_points_pass_as_they_are_given():
    optimizer = Optimizer(
        torch.tensor([[0.0], [1.0]]), maximize=True, input_constraints=lambda x: x[0] < 0.3
    )
    for _ in range(14):
        X = optimizer.ask()
        optimizer.tell(X, X[:, 0])
    assert 0.299 < optimizer.result().X.double().max() < 0.3


@pytest.mark.parametrize("product", [lambda p: p["a"] * p["b"], lambda x: x[0] * x[1], np.prod])
def test_scipys_function_may_take_the_dict_or_its_values(product):
    space = {"a": Real(0, 1), "b": Real(0, 1), "c": Real(1, 1)}
    both = NonlinearConstraint(product, 0.1, 0.2), Linear({"a": 1, "b": 1}, 1, 1)
    for p in run(lambda p: p["a"], space, 9, *both).X:
        assert 0.1 <= p["a"] * p["b"] <= 0.2 and p["a"] + p["b"] == pytest.approx(1)


def test_a_grid_ends_when_its_allowed_points_do():
    space = {"a": Categorical(["x", "y", "z"]), "k": Integer(0, 4)}
    result = run(lambda p: p["k"], space, 99, lambda p: p["a"] != "y" or p["k"] == 2, q=3)
    assert len(result.X) == 11 and result.message == "The space is used up."


def test_fixed_values_are_held_to_them():
    optimizer = Optimizer(SPACE, maximize=False, input_constraints=[is_safe])
    assert all(p["heat"] < 35 for p in optimizer.ask(9, fixed={"solvent": "ether"}))
    with pytest.raises(ValueError, match="`fixed` leaves no point"):
        optimizer.ask(fixed={"solvent": "ether", "heat": 50, "rate": 1.0})


@pytest.mark.parametrize(
    ("constraint", "why"),
    [
        (lambda x: False, "leave no point"),
        (lambda x: x[0] - 0.5, "True or False"),
        (lambda x: None, "True or False"),
        (lambda x: x < 0.5, "True or False"),
        (NonlinearConstraint(np.sum, 1, 1), "equality"),
    ],
)
def test_what_cannot_be_honoured_is_refused_at_once(constraint, why):
    with pytest.raises(ValueError, match=why):
        Optimizer([(0, 1)] * 2, maximize=True, input_constraints=[constraint])


def test_resuming_without_the_function_warns(tmp_path):
    whole = run(loss, SPACE, 11, is_safe, n_init=8)
    run(loss, SPACE, 9, is_safe, n_init=8, journal=tmp_path / "run")
    assert run(loss, SPACE, 11, is_safe, journal=tmp_path / "run").X[:10] == whole.X[:10]
    with pytest.warns(RuntimeWarning, match="pass them again"):
        run(loss, SPACE, 11, journal=tmp_path / "run")
