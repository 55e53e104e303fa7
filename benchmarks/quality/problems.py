"""The problems, and how a run on each is scored. Everything is minimised."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import moocore
import numpy as np
import torch
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem as PymooProblem
from pymoo.optimize import minimize

from benchmarks import problems as synthetic
from benchmarks.common import RESULTS
from botorch_ext import Categorical, Integer, Real

# The two sets of each kind were fixed before any method was tuned.
TUNING = {
    "front": ["RE22", "RE24", "RE32", "RE35"],
    "noise": ["f3/3", "f9/3", "f13/3", "f22/4"],
    "mixed": ["BraninCategorical", "CoCaBOFunc2C", "MixedAckley", "Ackley5Mixed", "GoldsteinLVGP"],
}
REPORTED = {
    "front": ["RE21", "RE23", "RE33", "RE34", "RE37", "RE41"],
    "noise": ["f1/5", "f7/3", "f14/4", "f17/3", "f21/3", "Hartmann"],
    "mixed": [
        "ColumnBuckling",
        "EulerBeamMixed",
        "CoCaBOFunc3C",
        "HartmannCat",
        "Rosenbrock5Mixed",
        "StyblinskiTangMixed",
    ],
}
BUDGETS = {"front": 60, "noise": 80, "mixed": 60}
# The standard deviation of the noise, as a share of the median regret of a random point.
NOISE = 0.05
# Hypervolume is measured up to this multiple of the way from the Ideal to the Nadir.
MARGIN = 1.1
REFERENCE_FRONTS = RESULTS / "reference_fronts.json"

Point = dict[str, Any]


@dataclass(frozen=True)
class Experiment:
    """One problem for one run.

    Attributes:
        f: What a method evaluates.
        score: From the recommended point and all outcomes to the figure that is reported.
    """

    kind: str
    space: dict[str, Any]
    f: Callable[[Point], Any]
    score: Callable[[Point | None, np.ndarray], float]
    num_objectives: int = 1

    @property
    def budget(self) -> int:
        return BUDGETS[self.kind]


def make(kind: str, name: str, seed: int) -> Experiment:
    """The same seed gives every method the same instance and the same stream of noise."""
    if kind == "noise":
        return _noisy(name, seed)
    problem = _published(name)
    space = _space_of(problem)

    def f(point: Point) -> np.ndarray:
        return _outcomes(problem, np.array([[point[name] for name in space]]))[0]

    if kind == "mixed":
        return Experiment(kind, space, lambda x: float(f(x)[0]), lambda x, Y: float(np.nanmin(Y)))
    ideal, nadir, best = map(np.array, _reference_front(name))

    def share(point: Point | None, Y: np.ndarray) -> float:
        return _hypervolume(Y, ideal, nadir) / float(best)

    return Experiment(kind, space, lambda x: f(x).tolist(), share, problem.num_objectives)


def _noisy(name: str, seed: int) -> Experiment:
    problem = synthetic.make(name, seed + 1)
    space = {f"x{j}": Real(*pair) for j, pair in enumerate(problem.space)}
    low, high = np.array(problem.space).T
    sample = np.random.default_rng(0).uniform(low, high, (500, len(low)))
    deviation = NOISE * (np.median([problem.f(x) for x in sample]) - problem.optimum)
    rng = np.random.default_rng(seed)

    def true_value(point: Point) -> float:
        return float(problem.f(np.array([point[name] for name in space])))

    return Experiment(
        "noise",
        space,
        lambda point: true_value(point) + deviation * rng.standard_normal(),
        lambda point, Y: (true_value(point) - problem.optimum) / deviation,
    )


@cache
def _published(name: str) -> Any:
    import bocode

    return bocode.get_problem(name)()


def _outcomes(problem: Any, X: np.ndarray) -> np.ndarray:
    """bocode maximises."""
    return -problem.evaluate(torch.from_numpy(X))[0].numpy()


def _space_of(problem: Any) -> dict[str, Any]:
    space = {}
    pairs = zip(problem.resolved_variable_types(), problem.torch_bounds.tolist(), strict=True)
    for j, (kind, (low, high)) in enumerate(pairs):
        if kind == "continuous":
            space[f"x{j}"] = Real(low, high)
        elif kind == "integer":
            space[f"x{j}"] = Integer(int(low), int(high))
        else:
            space[f"x{j}"] = Categorical([float(choice) for choice in kind])
    return space


def _hypervolume(Y: np.ndarray, ideal: np.ndarray, nadir: np.ndarray) -> float:
    scaled = (Y[np.isfinite(Y).all(1)] - ideal) / (nadir - ideal)
    return float(moocore.hypervolume(scaled, ref=np.full(len(ideal), MARGIN)))


def _reference_front(name: str) -> list[Any]:
    """The Ideal, Nadir and hypervolume of 50,000 evaluations of NSGA-II. No method sees it."""
    known = json.loads(REFERENCE_FRONTS.read_text()) if REFERENCE_FRONTS.exists() else {}
    if name not in known:
        problem = _published(name)

        class Vectorised(PymooProblem):
            def _evaluate(self, x: Any, out: dict, *args: Any, **kwargs: Any) -> None:
                out["F"] = np.nan_to_num(_outcomes(problem, x), nan=np.inf)

        low, high = problem.torch_bounds.double().numpy().T
        task = Vectorised(n_var=problem.dim, n_obj=problem.num_objectives, xl=low, xu=high)
        front = minimize(task, NSGA2(500), ("n_gen", 100), seed=0).F
        ideal = front.min(0)
        nadir = front.max(0)
        known[name] = [ideal.tolist(), nadir.tolist(), _hypervolume(front, ideal, nadir)]
        REFERENCE_FRONTS.write_text(json.dumps(known, indent=1) + "\n")
    return known[name]
