"""Problems that come with an earlier campaign, and blends of few ingredients. All are minimised."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from botorch import test_functions

from benchmarks.quality import laboratory
from benchmarks.quality.problems import Experiment, Point
from botorch_ext import AtMost, Linear, Real
from botorch_ext.study import Problem

_NUM_EARLIER = 60
# A similar function is moved by up to this share of each range.
_SHIFT = 0.05
# As shares of its standard deviation: a smooth distortion that is added to it, and noise.
_DISTORTION = 0.1
_NOISE = 0.02
_LEAST_REGRET = 1e-6
_NUM_WAVES = 64

FUNCTIONS = {
    "Ackley 2": partial(test_functions.Ackley, 2, bounds=[(-5, 8)] * 2),
    "Ackley 5": partial(test_functions.Ackley, 5, bounds=[(-5, 8)] * 5),
    "Branin": test_functions.Branin,
    "camel": test_functions.SixHumpCamel,
    "Cosine 8": partial(test_functions.Cosine8, negate=True),
    "Dixon-Price 2": partial(test_functions.DixonPrice, 2),
    "Hartmann 3": partial(test_functions.Hartmann, 3),
    "Powell 4": test_functions.Powell,
    "Hartmann 6": partial(test_functions.Hartmann, 6),
    "Levy 3": partial(test_functions.Levy, 3),
    "Michalewicz 2": partial(test_functions.Michalewicz, 2),
    "Rosenbrock 2": partial(test_functions.Rosenbrock, 2, bounds=[(-2, 2)] * 2),
    "Styblinski-Tang 3": partial(test_functions.StyblinskiTang, 3),
    "three-hump camel": partial(test_functions.ThreeHumpCamel, bounds=[(-2, 3)] * 2),
}

Function = Callable[[np.ndarray], np.ndarray]


def regret_in_unit_cube(name: str) -> tuple[Function, int]:
    """One of `FUNCTIONS` less its optimum, as a function of `... x d` points, and its d."""
    problem = FUNCTIONS[name]()

    def regret(unit: np.ndarray) -> np.ndarray:
        X = torch.lerp(*problem.bounds, torch.from_numpy(unit)).clamp(*problem.bounds)
        return problem(X).numpy() - problem.optimal_value

    return regret, problem.dim


def random_function(d: int, rng: np.random.Generator, lengthscales: np.ndarray | float) -> Function:
    """About a draw from a GP with an RBF kernel and unit variance."""
    frequencies = rng.standard_normal((_NUM_WAVES, d)) / lengthscales
    phases = rng.uniform(0, 2 * np.pi, _NUM_WAVES)
    return lambda X: np.cos(X @ frequencies.T + phases).sum(-1) * (2 / _NUM_WAVES) ** 0.5


def with_sources(name: str, seed: int) -> Experiment:
    """A function, and results in other units of a similar, an opposite and an unrelated one.

    The score is log10 of the regret after 8, 16 and 32 evaluations.
    """
    regret, d = regret_in_unit_cube(name)
    rng = np.random.default_rng([seed, 2])
    X = rng.random((_NUM_EARLIER, d))
    shifted = regret((X + rng.uniform(-_SHIFT, _SHIFT, d)).clip(0, 1))
    distortion = _DISTORTION * random_function(d, rng, 0.5 * d**0.5)(X)
    noise = _NOISE * rng.standard_normal(len(X))
    similar = shifted / shifted.std() + distortion + noise
    unrelated = random_function(d, rng, d**0.5 * 10 ** rng.uniform(-1, 0, d))(X) + noise

    space = {f"x{j}": Real(0, 1) for j in range(d)}
    points = [dict(zip(space, x, strict=True)) for x in X.tolist()]
    values = {"similar": similar, "opposite": -similar, "unrelated": unrelated}
    return Experiment(
        problem=Problem(lambda point: float(regret(np.array([*point.values()]))), space, 0.0),
        score=lambda run: [np.log10(max(run.Y[:n].min(), _LEAST_REGRET)) for n in (8, 16, 32)],
        budget=32,
        extras={kind: (points, 1000 + 37 * own) for kind, own in values.items()},
    )


def screen_with_source(name: str, seed: int) -> Experiment:
    """A sub-screen, and random reactions at another level of its fixed factor.

    The score is how far the best yield is below the sub-screen's best after 5, 10 and 20.
    """
    table, factor = name.split("/")
    losses = laboratory.averaged(table)
    levels = losses.index.unique(factor)
    rng = np.random.default_rng([seed, 2])
    other = levels[(seed + rng.integers(1, len(levels))) % len(levels)]
    earlier = losses.xs(other, level=factor).sample(_NUM_EARLIER, random_state=rng)
    experiment = laboratory.screen(name, seed)
    # The screen's own results are counted from its best, and these must be on the same scale.
    best = losses.xs(levels[seed % len(levels)], level=factor).min()
    points = earlier.index.to_frame(index=False).to_dict("records")
    return replace(
        experiment,
        score=lambda run: [run.Y[:n].min() for n in (5, 10, 20)],
        budget=20,
        extras={"similar": (points, earlier.to_numpy() - best)},
    )


def blend(name: str, seed: int) -> Experiment:
    """In "3 of 12", the blend of three of twelve ingredients whose properties are nearest a target.

    Each ingredient has four properties, which mix linearly, and one such blend meets the target.
    The score is log10 of the squared distance after 25 experiments, and after 50.
    """
    k, count = map(int, name.split(" of "))
    rng = np.random.default_rng(seed)
    properties = rng.standard_normal((count, 4))
    target = rng.dirichlet([3] * k) @ properties[rng.choice(count, k, replace=False)]
    space = {f"x{j}": Real(0, 1) for j in range(count)}
    total = Linear(dict.fromkeys(space, 1), 1, 1)

    def distance(point: Point) -> float:
        return float(np.square(np.array([*point.values()]) @ properties - target).sum())

    return Experiment(
        problem=Problem(distance, space, 0.0, input_constraints=[total, AtMost(k, space)]),
        score=lambda run: [np.log10(max(run.Y[:n].min(), _LEAST_REGRET)) for n in (25, 50)],
        budget=50,
        extras={"as a function": [total, lambda point: np.count_nonzero([*point.values()]) <= k]},
    )
