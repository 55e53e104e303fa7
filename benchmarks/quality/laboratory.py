"""Problems on published measurements, and on choices with descriptors. Everything is minimised."""

import os
from collections import defaultdict
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.quality.problems import Experiment, Point
from botorch_ext import Categorical, Optimizer, Pool, Real
from botorch_ext.study import Problem, Run

# The environment variable that names the folder of published tables.
TABLES = "BOTORCH_EXT_TABLES"
_MAXIMISED = {"aryl_amination", "crossed_barrel", "direct_arylation", "suzuki"}
_TOP_SHARE = 0.05
_NUM_DESCRIPTORS = 200


@cache
def averaged(name: str) -> pd.Series:
    """The mean of each recipe's measurements, negated if more is better."""
    if TABLES not in os.environ:
        raise SystemExit(f"Running {name} needs --data, the folder of published tables.")
    table = pd.read_csv(Path(os.environ[TABLES]) / f"{name}.csv")
    means = table.groupby(list(table.columns[:-1]))[table.columns[-1]].mean()
    return -means if name in _MAXIMISED else means


def pool(name: str, seed: int) -> Experiment:
    """The score is the share of the top 5% that is found in 50 experiments, and in 100."""
    losses = averaged(name)
    top = np.sort(losses)[: round(_TOP_SHARE * len(losses))]
    recipes = losses.index.to_frame(index=False)
    return Experiment(
        problem=Problem(lambda point: losses[tuple(point.values())], Pool(recipes)),
        score=lambda run: [(run.Y[:n] <= top[-1]).sum() / len(top) for n in (50, 100)],
        budget=100,
        q=5,
        extras={"recipes": recipes},
    )


def screen(name: str, seed: int) -> Experiment:
    """A full grid of reagents. In "suzuki/base" the base is fixed, at a level that the seed picks.

    The score is how far the best yield is below the screen's best after 15, 25 and 50 experiments.
    """
    table, _, fixed = name.partition("/")
    losses = averaged(table)
    if fixed:
        levels = losses.index.unique(fixed)
        losses = losses.xs(levels[seed % len(levels)], level=fixed)
    # A method must gain nothing from the order in which the table lists the levels.
    rng = np.random.default_rng(seed)
    space = {
        factor: Categorical(rng.permutation(losses.index.unique(factor)).tolist())
        for factor in losses.index.names
    }
    # A reaction that the table lacks has the worst yield.
    regrets = defaultdict(lambda: losses.max() - losses.min(), (losses - losses.min()).to_dict())
    return Experiment(
        problem=Problem(lambda point: regrets[tuple(point[factor] for factor in space)], space),
        score=lambda run: [run.Y[:n].min() for n in (15, 25, 50)],
        budget=50,
        q=5,
        peers_in_rounds=True,
    )


def intervals(name: str, seed: int) -> Experiment:
    """A screen, scored by the share of its other reactions in the 95% intervals of `predict`."""
    experiment = screen(name, seed)
    space = experiment.problem.space
    losses = averaged(name) - averaged(name).min()

    def share_inside(run: Run, n: int) -> float:
        points = [
            tuple(space[factor].choices[int(code)] for factor, code in zip(space, x, strict=True))
            for x in run.X[:n]
        ]
        optimizer = Optimizer(space, maximize=False)
        optimizer.tell(pd.DataFrame(points, columns=list(space)), run.Y[:n])
        held_out = losses.drop(points)
        mean, std = optimizer.predict(held_out.index.to_frame(index=False))
        return np.mean(np.abs(held_out.to_numpy() - mean[:, 0].numpy()) < 1.96 * std[:, 0].numpy())

    return replace(
        experiment, score=lambda run: [share_inside(run, n) for n in (15, 30, 60)], budget=60
    )


def described(name: str, seed: int) -> Experiment:
    """A synthetic reaction whose "2 x 12" is two reagents of 12 choices, and a temperature.

    Each choice has two hidden properties. The loss is the squared distance from an ideal pair for
    each reagent, and from a temperature that depends on the first property. The score is the regret
    after 20 experiments, and after 40.
    """
    count, size = map(int, name.split(" x "))
    rng = np.random.default_rng(seed)
    properties = {f"reagent {i}": rng.random((size, 2)) for i in range(count)}
    costs = {key: np.square(own - rng.random(2)).sum(1) for key, own in properties.items()}

    def regret(point: Point) -> float:
        best_heat = properties["reagent 0"][point["reagent 0"], 0]
        of_choices = sum(own[point[key]] - own.min() for key, own in costs.items())
        return of_choices + (point["heat"] - best_heat) ** 2

    space = {key: Categorical(range(size)) for key in properties} | {"heat": Real(0, 1)}
    return Experiment(
        problem=Problem(regret, space),
        score=lambda run: [run.Y[:n].min() for n in (20, 40)],
        budget=40,
        extras={
            "informative": {key: _messy_table(own, rng) for key, own in properties.items()},
            "useless": {key: _messy_table(rng.random((size, 2)), rng) for key in properties},
        },
    )


def _messy_table(properties: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Noisy mixtures of the properties, on wild scales and with gaps."""
    shape = len(properties), _NUM_DESCRIPTORS
    table = properties @ rng.standard_normal((2, _NUM_DESCRIPTORS)) + 0.1 * rng.standard_normal(
        shape
    )
    table *= 10 ** rng.uniform(-4, 4, _NUM_DESCRIPTORS)
    return np.where(rng.random(shape) < 0.03, np.nan, table)
