"""The problems, and how a run on each is scored. Everything is minimised."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import moocore
import numpy as np
import torch
from botorch.test_functions import multi_objective

import botorch_ext
from benchmarks.common import RESULTS, nsga2_front
from benchmarks.studies import problems as synthetic
from botorch_ext import Categorical, Integer, Real, strategies
from botorch_ext.study import Problem, Run

# The standard deviation of the noise, as a share of the median regret of a random point.
NOISE = 0.05
# Hypervolume is measured up to this multiple of the way from the Ideal to the Nadir.
MARGIN = 1.1
REFERENCE_FRONTS = RESULTS / "reference_fronts.json"
_CHANCE_OF_FAILURE = 0.2
# From the centre of a bowl to the region where it fails.
_TO_THE_EDGE = 0.15
_FRONTS_WITH_FAILURES: dict[str, Callable[[], Any]] = {
    "ZDT3/4": partial(multi_objective.ZDT3, 4),
    "DTLZ2/5 with 3 objectives": partial(multi_objective.DTLZ2, 5, 3),
    "VehicleSafety": multi_objective.VehicleSafety,
}

Point = dict[str, Any]


def least(run: Run) -> list[float]:
    """The score of a run without noise."""
    return [run.best[-1]]


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """One problem for one seed, and how a run on it is scored.

    Attributes:
        score: From a finished run to the figures that are reported.
        q: The size of a batch.
        peers_in_rounds: Whether Optuna too gets its results in batches, and not one by one.
        is_conditional: Whether a point has only the variables that `f` reads from it.
        extras: What only some methods use, by name.
    """

    problem: Problem
    budget: int
    score: Callable[[Run], list[float]] = least
    q: int = 1
    peers_in_rounds: bool = False
    is_conditional: bool = False
    extras: dict[str, Any] = field(default_factory=dict)


def mixed(name: str, seed: int) -> Experiment:
    """A problem of `bocode`, or "f7/5" of BBOB's mixed-integer suite."""
    space, f = _of_mixed_integer_suite(name) if "/" in name else _of_bocode(name)
    return Experiment(problem=Problem(lambda point: float(f(point)[0]), space), budget=60)


def front(name: str, seed: int) -> Experiment:
    """The score is the hypervolume, as a share of that of the reference front."""
    space, f = _of_bocode(name)
    ideal, nadir, scaled_volume = map(np.array, _reference_front(name))
    volume = float(scaled_volume * np.prod(nadir - ideal))
    ref_point = ideal + MARGIN * (nadir - ideal)
    return Experiment(
        problem=Problem(lambda point: f(point).tolist(), space, volume, ref_point=ref_point),
        score=lambda run: [run.best[-1] / volume],
        budget=60,
    )


def long_run(name: str, seed: int) -> Experiment:
    """The score of "f9/10 in 1000" is the regret on BBOB's f9 in 10-D after so many points."""
    function, budget = name.split(" in ")
    space = {f"x{j}": Real(*pair) for j, pair in enumerate(_bbob(function, seed).space)}
    regret = partial(_regret, function, seed)
    return Experiment(problem=Problem(regret, space, 0.0), budget=int(budget), q=32)


def failing(name: str, seed: int) -> Experiment:
    """A bowl that fails "by chance" one time in five, "near" its optimum or "before" it, in d-D.

    The failing region is a half-space. The score is log10 of the regret, and the failures.
    """
    where, d = name.split("/")
    rng = np.random.default_rng(seed)
    centre = rng.uniform(0.25, 0.75, int(d))
    normal = rng.standard_normal(int(d))
    normal *= np.sign(normal @ (centre - 0.5)) / np.linalg.norm(normal)

    def regret(point: Point) -> float:
        offset = np.array(list(point.values())) - centre
        if where == "by chance":
            return np.nan if rng.random() < _CHANCE_OF_FAILURE else offset @ offset
        if where == "near":
            return np.nan if normal @ offset < -_TO_THE_EDGE else offset @ offset
        return np.nan if normal @ offset > -_TO_THE_EDGE else offset @ offset - _TO_THE_EDGE**2

    def score(run: Run) -> list[float]:
        return [np.log10(run.best[-1]), np.isnan(run.Y).sum()]

    space = {f"x{j}": Real(0, 1) for j in range(int(d))}
    return Experiment(problem=Problem(regret, space, 0.0), score=score, budget=50)


def failing_front(name: str, seed: int) -> Experiment:
    """One of BoTorch's problems, on which a quarter of 48 evaluations fail by chance.

    The score is the hypervolume, as a share of that which `Front` reaches from the same seed with
    as many successes and no failure.
    """
    problem = _FRONTS_WITH_FAILURES[name]()
    rng = np.random.default_rng([seed, 1])
    space = {f"x{j}": Real(*pair) for j, pair in enumerate(problem.bounds.T.tolist())}

    def outcomes(point: Point) -> list[float]:
        return problem(torch.tensor(list(point.values()), dtype=torch.float64)).tolist()

    def f(point: Point) -> list[float]:
        return [np.nan] * problem.num_objectives if rng.random() < 0.25 else outcomes(point)

    def score(run: Run) -> list[float]:
        successes = run.Y[np.isfinite(run.Y).all(1)]
        options: dict[str, Any] = {"strategy": strategies.Front(), "seed": seed, "progress": False}
        unbroken = botorch_ext.minimize(outcomes, space, len(successes), **options).Y.numpy()
        ref = problem.ref_point.numpy()
        return [moocore.hypervolume(successes, ref=ref) / moocore.hypervolume(unbroken, ref=ref)]

    with_failures = Problem(f, space, ref_point=problem.ref_point)
    return Experiment(problem=with_failures, score=score, budget=48)


@cache
def _bbob(name: str, seed: int) -> Problem:
    return synthetic.make(name, seed + 1)


def _regret(name: str, seed: int, point: Point) -> float:
    problem = _bbob(name, seed)
    return problem.f(np.array(list(point.values()))) - problem.optimum


def _of_bocode(name: str) -> tuple[dict[str, Any], Callable[[Point], np.ndarray]]:
    problem = _published(name)
    space = _space_of(problem)
    return space, lambda point: _outcomes(problem, np.array([[point[name] for name in space]]))[0]


def _of_mixed_integer_suite(name: str) -> tuple[dict[str, Any], Callable[[Point], np.ndarray]]:
    """Its first instance. The suite does not tell the optimum."""
    import cocoex

    function, d = map(int, name[1:].split("/"))
    suite = cocoex.Suite("bbob-mixint", "instances:1", f"dimensions:{d}")
    problem = suite.get_problem_by_function_dimension_instance(function, d, 1)
    space: dict[str, Any] = {}
    for j, (low, high) in enumerate(zip(problem.lower_bounds, problem.upper_bounds, strict=True)):
        is_integer = j < problem.number_of_integer_variables
        space[f"x{j}"] = Integer(int(low), int(high)) if is_integer else Real(low, high)
    return space, lambda point: np.array([problem([point[name] for name in space])])


def median_regret(problem: Problem) -> float:
    """That of a random point."""
    low, high = np.array(problem.space).T
    sample = np.random.default_rng(0).uniform(low, high, (500, len(low)))
    return float(np.median([problem.f(x) for x in sample]) - problem.optimum)


def noisy(name: str, seed: int) -> Experiment:
    """The score is the true regret of the recommended point, in deviations of the noise."""
    problem = synthetic.make(name, seed + 1)
    space = {f"x{j}": Real(*pair) for j, pair in enumerate(problem.space)}
    deviation = NOISE * median_regret(problem)

    def true_value(point: Point) -> float:
        return float(problem.f(np.array([point[name] for name in space])))

    return Experiment(
        problem=Problem(true_value, space, problem.optimum, noise_std=deviation),
        score=lambda run: [run.regret[-1] / deviation],
        budget=80,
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
        bounds = problem.torch_bounds.double().numpy().T
        front = nsga2_front(partial(_outcomes, problem), bounds, problem.num_objectives)
        ideal = front.min(0)
        nadir = front.max(0)
        known[name] = [ideal.tolist(), nadir.tolist(), _hypervolume(front, ideal, nadir)]
        REFERENCE_FRONTS.write_text(json.dumps(known, indent=1) + "\n")
    return known[name]
