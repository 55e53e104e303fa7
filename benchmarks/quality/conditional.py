"""Problems in which a choice decides which other variables matter. Everything is minimised."""

from functools import cache
from typing import Any

import numpy as np

from benchmarks.quality.problems import Experiment, Point, median_regret
from benchmarks.studies import problems as synthetic
from botorch_ext import Categorical, Integer, Real
from botorch_ext.study import Problem

_BUDGET = 60
# A branch's best loss lies up to this far above the best branch's.
_HIGHEST_FLOOR = 0.5
# The range of a random point's median loss above its branch's best.
_SPREADS = (0.1, 3.0)


def conditional(name: str, seed: int) -> Experiment:
    """The name is "Jenatton", "regression", or branches such as "f1/2 or Branin or flat"."""
    if name == "Jenatton":
        space, f = _JENATTON_SPACE, _jenatton
    elif name == "regression":
        space, f = _REGRESSION_SPACE, _regression
    else:
        space, f = _branches(name.split(" or "), seed)
    return Experiment(problem=Problem(f, space), budget=_BUDGET, is_conditional=True)


def _branches(names: list[str], seed: int) -> tuple[dict[str, Any], Any]:
    """Each branch is a test function in variables of its own. One more variable is shared.

    The seed draws each branch's best loss and its spread. A flat branch is never the best.
    """
    rng = np.random.default_rng(seed)
    functions = {name: synthetic.make(name, seed + 1) for name in names if name != "flat"}
    floors = {name: rng.uniform(0.2, 1) * _HIGHEST_FLOOR for name in names}
    floors[rng.choice(list(functions))] = 0.0
    scales = {
        name: np.exp(rng.uniform(*np.log(_SPREADS))) / median_regret(function)
        for name, function in functions.items()
    }
    best_shared = rng.uniform(0.2, 0.8)
    space = {"shared": Real(0, 1), "branch": Categorical(names)}
    for name, function in functions.items():
        space |= {f"{name} {j}": Real(*pair) for j, pair in enumerate(function.space)}

    def regret(point: Point) -> float:
        name = point["branch"]
        loss = floors[name] + (point["shared"] - best_shared) ** 2
        if name == "flat":
            return loss
        function = functions[name]
        x = np.array([point[f"{name} {j}"] for j in range(len(function.space))])
        return loss + scales[name] * (function.f(x) - function.optimum)

    return space, regret


_JENATTON_SPACE = {f"x{j}": Categorical([0, 1]) for j in (1, 2, 3)} | {
    name: Real(0, 1) for name in ("x4", "x5", "x6", "x7", "r8", "r9")
}


def _jenatton(point: Point) -> float:
    """The regret on the function of Jenatton et al. (2017)."""
    if point["x1"] == 0:
        leaf = point["x2"]
        shared = point["r8"]
    else:
        leaf = 2 + point["x3"]
        shared = point["r9"]
    return point[f"x{4 + leaf}"] ** 2 + 0.1 * leaf + shared


_REGRESSION_SPACE = {
    "model": Categorical(["ridge", "neighbours", "tree", "support vectors"]),
    "log alpha": Real(-4, 3),
    "neighbours": Integer(1, 40),
    "weights": Categorical(["uniform", "distance"]),
    "depth": Integer(1, 12),
    "leaf": Integer(1, 30),
    "log C": Real(-3, 3),
    "kernel": Categorical(["rbf", "sigmoid"]),
    "log gamma": Real(-4, 2),
}


@cache
def _friedman() -> tuple[np.ndarray, np.ndarray]:
    from sklearn.datasets import make_friedman1

    return make_friedman1(400, 6, noise=0.5, random_state=0)


def _regression(point: Point) -> float:
    """The choice and tuning of a scikit-learn model, by its log squared error on held-out data."""
    from sklearn import linear_model, neighbors, svm, tree

    if point["model"] == "ridge":
        model = linear_model.Ridge(10 ** point["log alpha"])
    elif point["model"] == "neighbours":
        model = neighbors.KNeighborsRegressor(point["neighbours"], weights=point["weights"])
    elif point["model"] == "tree":
        sizes = {"max_depth": point["depth"], "min_samples_leaf": point["leaf"]}
        model = tree.DecisionTreeRegressor(**sizes, random_state=0)
    else:
        penalty = 10 ** point["log C"]
        model = svm.SVR(kernel=point["kernel"], C=penalty, gamma=10 ** point["log gamma"])
    X, y = _friedman()
    errors = model.fit(X[:200], y[:200]).predict(X[200:]) - y[200:]
    return float(np.log10(np.mean(errors**2)))
