"""Stopping once no point is likely to be better by more than a tolerance."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.test_functions import Branin

from botorch_ext import (
    AtMost,
    Categorical,
    Integer,
    Linear,
    Optimizer,
    Pool,
    Real,
    minimize,
    strategies,
)
from tests.helpers import rand

SQUARE = [(0, 1)] * 2


def bowl(x):
    return float(np.square(np.asarray(x) - 0.3).sum())


def run(f, space, budget=80, **options):
    return minimize(f, space, budget, **{"seed": 0, "progress": False, **options})


def assert_stopped(result, budget=80):
    assert len(result.Y) < budget and "95% chance that no point is better" in result.message


@pytest.mark.parametrize("unit", [1, 1e-30, 1e60])
def test_a_run_stops_within_the_tolerance_with_the_points_it_would_have_had(unit):
    def f(x):
        return unit * bowl(x)

    result = run(f, SQUARE, tolerance=0.02 * unit, n_init=6)
    assert_stopped(result)
    assert result.fun < 0.02 * unit
    unchecked = run(f, SQUARE, n_init=6, callback=lambda so_far: len(so_far.Y) == len(result.Y))
    assert result.X.equal(unchecked.X)


def test_branin_stops_within_the_tolerance_of_its_optimum():
    result = run(Branin(), Branin().bounds, 100, tolerance=0.1)
    assert_stopped(result, 100)
    assert result.fun < Branin().optimal_value + 0.1


def test_it_does_not_stop_in_the_first_basin_of_rastrigins_function():
    def f(x):
        return float(10 + x[0] ** 2 - 10 * np.cos(2 * np.pi * x[0]))

    for seed in range(3):
        result = run(f, [(-4, 5.12)], tolerance=0.3, seed=seed, q=2)
        assert_stopped(result)
        assert result.fun < 0.3


def test_a_tolerance_that_is_out_of_reach_spends_the_budget():
    assert run(bowl, SQUARE, 14, tolerance=1e-12).message == "The budget is spent."


def test_a_plateau_or_a_constant_is_not_taken_for_the_optimum():
    X = rand(30, 2)
    for y in ((-400 * (X - 1).square().sum(1)).exp(), torch.ones(30)):
        optimizer = Optimizer(SQUARE, maximize=True, tolerance=0.1)
        assert not optimizer.converged
        optimizer.tell(X, y)
        assert not optimizer.converged


def test_converged_follows_the_results_without_an_ask():
    optimizer = Optimizer(SQUARE, maximize=True, tolerance=0.01, seed=0)
    X = torch.cartesian_prod(*[torch.linspace(0, 1, 8, dtype=torch.float64)] * 2)
    X = X[(X - 0.3).norm(dim=1) > 0.2]
    optimizer.tell(X, [-bowl(x) for x in X])
    assert not optimizer.converged
    optimizer.tell([0.32, 0.3], -bowl([0.32, 0.3]))
    assert optimizer.converged and "The tolerance is met" in optimizer.result().message
    assert len(optimizer.ask(2)) == 2 and optimizer.converged
    optimizer.retract(len(X))
    optimizer.tell([0.9, 0.9], -bowl([0.9, 0.9]))
    assert not optimizer.converged


@pytest.mark.parametrize("known", [False, True])
def test_under_noise_the_recommended_point_is_within_it(known):
    rng = np.random.default_rng(0)
    optimizer = Optimizer(SQUARE, maximize=False, noisy=True, tolerance=0.04, seed=0)
    while not optimizer.converged and len(optimizer.result().Y) < 80:
        X = optimizer.ask(4)
        optimizer.tell(X, [bowl(x) + 0.02 * rng.normal() for x in X], 0.02**2 if known else None)
    assert optimizer.converged and bowl(optimizer.result().x) < 0.04


def test_better_points_that_are_infeasible_or_fail_do_not_count():
    result = run(lambda x: (bowl(x), 0.6 - x[0]), SQUARE, constraints=1, tolerance=0.02, q=2)
    assert_stopped(result)
    assert result.fun < 0.09 + 0.02
    result = run(lambda x: np.nan if x[0] > 0.8 else bowl(x), [(0, 1)], tolerance=0.02)
    assert_stopped(result)


def test_a_pool_a_mixed_space_and_a_blend_stop_too():
    rows = pd.DataFrame(rand(300, 2).numpy(), columns=["a", "b"])
    result = run(lambda p: bowl([*p.values()]), Pool(rows), tolerance=0.01, q=2)
    assert_stopped(result)
    assert result.fun < min(map(bowl, rows.to_numpy())) + 0.01

    space = {"a": Real(0, 1), "n": Integer(0, 3), "lot": Categorical(["x", "y"])}
    result = run(
        lambda p: bowl([p["a"], p["n"] / 3]) + (p["lot"] == "x") / 4, space, tolerance=0.05, q=4
    )
    assert_stopped(result)
    assert result.fun < 0.051

    rules = [Linear(dict.fromkeys(range(3), 1), 1, 1), AtMost(2, range(3))]
    result = run(bowl, [(0, 1)] * 3, input_constraints=rules, tolerance=0.02, q=4)
    assert_stopped(result)
    assert result.fun < bowl([0.5, 0.5, 0]) + 0.02


@pytest.mark.parametrize("strategy", [None, strategies.SMBOEA()])
def test_an_asynchronous_run_stops(strategy):
    with ThreadPoolExecutor(3) as executor:
        options = {"executor": executor, "asynchronous": True, "strategy": strategy}
        result = run(bowl, [(0, 1)], 400, q=3, tolerance=0.02, **options)
    assert_stopped(result, 400)


def test_a_run_that_has_stopped_resumes_only_with_a_finer_tolerance(tmp_path):
    first = run(bowl, SQUARE, tolerance=0.05, journal=tmp_path / "run")
    assert run(bowl, SQUARE, tolerance=0.05, journal=tmp_path / "run").X.equal(first.X)
    assert len(run(bowl, SQUARE, 40, tolerance=1e-3, journal=tmp_path / "run").Y) > len(first.Y)


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"tolerance": 0}, "`tolerance`"),
        ({"tolerance": -1}, "`tolerance`"),
        ({"tolerance": float("nan")}, "`tolerance`"),
        ({"tolerance": [0.1, 0.2]}, "one number"),
        ({"maximize": [True, False]}, "one objective"),
        ({"strategy": strategies.OCBA()}, "OCBA"),
    ],
)
def test_what_cannot_be_honoured_is_refused_at_once(options, why):
    with pytest.raises(ValueError, match=why):
        Optimizer(SQUARE, **{"maximize": True, "tolerance": 0.1, **options})
