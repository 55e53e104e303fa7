"""Runs with more points than one GP is given."""

import numpy as np
import pytest
import torch
from scipy.stats import ortho_group

from botorch_ext import Categorical, Integer, Linear, Optimizer, Real, minimize, strategies
from botorch_ext.numerics.outcomes.thinning import informative_rows
from botorch_ext.numerics.regions.ellipsoid import ELITE, Ellipsoid, start_of_last_search
from tests.helpers import rand


def run(f, space, budget=640, **options):
    return minimize(f, space, budget, q=32, seed=0, progress=False, **options)


def test_the_region_follows_a_rotated_valley_and_the_run_resumes_alike(tmp_path):
    stretch = ortho_group.rvs(4, random_state=0) * [1, 3, 10, 30]

    def f(x):
        return (((x - 0.3) @ stretch) ** 2).sum()

    whole = run(f, [(0, 1)] * 4)
    assert whole.fun < 1e-7
    stop = {"callback": lambda result: len(result.Y) >= 128, "journal": tmp_path / "run"}
    run(f, [(0, 1)] * 4, **stop)
    stop["callback"] = lambda result: len(result.Y) >= 192
    assert torch.equal(run(f, [(0, 1)] * 4, **stop).X, whole.X[:192])


def test_steps_categories_and_constraints_are_kept():
    space = {"a": Real(0, 1), "b": Real(0, 1), "k": Integer(0, 20), "c": Categorical(list("wxyz"))}
    limits = Linear({"a": 1, "b": 1}, 1, 1), lambda p: p["k"] < 14 or p["c"] == "w"

    def f(p):
        return (p["a"] - 0.2) ** 2 + abs(p["k"] - 17) / 20 + (p["c"] != "y")

    result = run(f, space, 544, input_constraints=limits)
    assert all(limits[1](p) and abs(p["a"] + p["b"] - 1) < 1e-12 for p in result.X)
    assert result.fun == pytest.approx(0.2, abs=1e-4)


def test_an_ellipsoid_has_the_shape_of_its_points_whatever_their_distances():
    rng = np.random.default_rng(0)
    root = ortho_group.rvs(3, random_state=1) @ np.diag([1, 0.1, 0.001])
    X = rng.standard_normal((400, 3)) * np.geomspace(1, 30, 400)[:, None] @ root.T
    assert np.linalg.cond(np.linalg.solve(Ellipsoid.of(X, np.zeros(3)).root, root)) < 3


def test_a_search_ends_when_it_has_converged_and_random_points_never_end_one():
    X = np.random.default_rng(0).random((20_000, 3))
    assert start_of_last_search(X, np.sin(99 * X).sum(1)) == 0
    X[: 4 * ELITE] *= np.repeat([1, 1e-2, 1e-6, 1], ELITE)[:, None]
    assert start_of_last_search(X[:200], -X[:200].sum(1)) == 3 * ELITE


def test_the_subset_has_the_front_its_neighbours_some_far_points_and_all_replicates():
    X = rand(3000, 2).repeat(2, 1)
    Y = torch.stack([-(X - 0.2).norm(dim=1), 0.1 - X[:, 0] + X[:, 1]], 1)
    rows = informative_rows(X, Y, 1, None, 100)
    best = X[Y[:, 0].masked_fill(Y[:, 1] > 0, -9).argmax()]
    gaps = (X - best).norm(dim=1)
    assert len(rows) == 200 and set(gaps.argsort()[:100].tolist()) < set(rows.tolist())
    assert gaps[rows].max() == gaps.max()


@pytest.mark.parametrize(
    ("strategy", "m"),
    [(None, 1), (None, 2), (strategies.Front(), 2), (strategies.SingleCriterion("mgfi"), 1)],
)
def test_more_results_than_an_exact_gp_takes(strategy, m):
    X = rand(4100, 2)
    Y = torch.stack([(X - 0.3).norm(dim=1), (X - 0.35).norm(dim=1)], 1)[:, :m]
    optimizer = Optimizer([(0, 1)] * 2, maximize=False, strategy=strategy, seed=0)
    optimizer.tell(X, Y)
    asked = optimizer.ask(3)
    assert (asked - 0.32).norm(dim=1).median() < 0.15 and torch.cdist(asked, X).min() > 0


def test_a_noisy_result_and_predictions_come_from_a_subset(monkeypatch):
    monkeypatch.setattr("botorch_ext.loop.prediction.MOST_POINTS", 128)
    X = rand(1500, 2)
    optimizer = Optimizer([(0, 1)] * 2, maximize=False, noisy=True)
    optimizer.tell(X, (X - 0.3).square().sum(1) + 0.01 * torch.randn(1500))
    assert np.abs(optimizer.result().x - 0.3).max() < 0.1
    assert optimizer.predict([0.8, 0.3])[0].item() == pytest.approx(0.25, abs=0.03)


def test_a_restart_is_not_led_back_by_the_search_before_it():
    def first_points_after(earlier_value):
        opt = Optimizer([(0, 1)] * 2, maximize=False, budget=1000, seed=0)
        converged = 0.3 + 1e-5 * rand(2 * ELITE, 2)
        opt.tell(converged, earlier_value + 1e-3 * converged.sum(1))
        X = rand(3 * ELITE, 2, seed=1)
        opt.tell(X, (X - 0.4).square().sum(1))
        return np.array(opt.ask(8))

    np.testing.assert_array_equal(first_points_after(-100.0), first_points_after(100.0))
