"""Single-objective problems by name. Each is minimised, and its space is (low, high) pairs."""

import math
from functools import partial

import numpy as np
import torch
from botorch import test_functions as stock

from botorch_ext.study import Instances, Problem
from botorch_ext.test_functions import Himmelblau, MFunction

_TEST_FUNCTIONS = {
    "Hartmann": lambda: stock.Hartmann(6),
    "log Hartmann": lambda: stock.Hartmann(6),
    "M": MFunction,
    "Branin": stock.Branin,
    "Rastrigin, optimum in a corner": lambda: stock.Rastrigin(2, bounds=[(0.0, 1.5)] * 2),
    "Rastrigin": lambda: stock.Rastrigin(2, bounds=[(-0.3, 1.2)] * 2),
    "Rastrigin 5": lambda: stock.Rastrigin(5),
    "Rastrigin 10": lambda: stock.Rastrigin(10),
    "Rosenbrock": lambda: stock.Rosenbrock(2),
    "Himmelblau": Himmelblau,
    "Hartmann 3": lambda: stock.Hartmann(3),
    "Levy 4": lambda: stock.Levy(4),
    "Michalewicz": lambda: stock.Michalewicz(2),
    "Shekel": stock.Shekel,
    "Styblinski-Tang 4": lambda: stock.StyblinskiTang(4),
    "Eggholder": stock.EggHolder,
    "Beale": stock.Beale,
    "Dixon-Price 3": lambda: stock.DixonPrice(3),
    "Holder table": stock.HolderTable,
    "Ackley": lambda: stock.Ackley(2, bounds=[(-5.0, 5.0)] * 2),
}


def bbob(functions: range, *dimensions: int) -> list[str]:
    return [f"f{function}/{d}" for d in dimensions for function in functions]


def _colville(x: np.ndarray) -> float:
    a, b, c, e = x
    valleys = 100 * (a**2 - b) ** 2 + (a - 1) ** 2 + (c - 1) ** 2 + 90 * (c**2 - e) ** 2
    return valleys + 10.1 * ((b - 1) ** 2 + (e - 1) ** 2) + 19.8 * (b - 1) * (e - 1)


def _tune_boosting() -> Problem:
    from sklearn.datasets import load_breast_cancer
    from sklearn.ensemble import GradientBoostingClassifier
    from sklearn.model_selection import cross_val_score

    X, y = load_breast_cancer(return_X_y=True)

    def loss(x: np.ndarray) -> float:
        rate, rows, columns, leaf, depth = 10 ** x[0], x[1], x[2], 10 ** x[3], round(x[4])
        model = GradientBoostingClassifier(
            learning_rate=rate,
            n_estimators=30,
            subsample=rows,
            max_features=columns,
            min_samples_leaf=round(leaf),
            max_depth=depth,
            random_state=0,
        )
        return -cross_val_score(model, X, y, cv=3, scoring="neg_log_loss").mean()

    return Problem(loss, [(-2.5, 0), (0.2, 1), (0.05, 0.5), (0, 2), (1, 5)], 0.0)


def make(name: str, run: int) -> Problem:
    """The problem of one run. "f15/5" is BBOB's f15 in 5-D, with the run as its instance."""
    if name == "boosting":
        return _tune_boosting()
    if name == "Colville":
        return Problem(_colville, [(-10.0, 10.0)] * 4, 0.0)
    if "/" in name:
        import ioh

        function, d = map(int, name[1:].split("/"))
        problem = ioh.get_problem(function, instance=run, dimension=d)
        return Problem(problem, [(-5.0, 5.0)] * d, problem.optimum.y)
    function = _TEST_FUNCTIONS[name]()
    view = (lambda y: -math.log(-y)) if name.startswith("log") else float
    space = [tuple(pair) for pair in function.bounds.T.tolist()]
    return Problem(
        lambda x: view(function(torch.as_tensor(x)).item()), space, view(function.optimal_value)
    )


def for_a_study(name: str) -> Problem | Instances:
    """The problem of all runs: one that is evaluated in one call, where that can be done."""
    if name in _TEST_FUNCTIONS and not name.startswith("log"):
        return Problem.of(_TEST_FUNCTIONS[name]())
    return Instances(partial(make, name))
