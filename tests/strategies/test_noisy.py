from collections import Counter

import numpy as np
import pytest

from botorch_ext import Integer, Optimizer, Real, minimize
from botorch_ext.numerics.outcomes.repeats import allocate
from botorch_ext.strategies import OCBA, Robust


def test_the_published_allocation():
    mean, variance = np.array([1.2, 2.1, 3.4, 4.87, 6.05]), np.array([3.3, 2, 4.5, 5.3, 6.9])
    assert allocate(-mean, variance, np.array([12, 6, 5, 5, 4]), 100).tolist() == [48, 38, 11, 2, 1]


def test_an_allocation_spends_exactly_its_runs_even_with_ties_and_no_variance():
    rng = np.random.default_rng(0)
    for _ in range(300):
        size, total = rng.integers(1, 7), rng.integers(1, 30)
        mean, variance = rng.integers(3, size=(2, size)) * 10.0 ** rng.integers(-9, 9)
        shares = allocate(mean, variance, rng.integers(2, 20, size), total)
        assert shares.sum() == total and shares.min() >= 0


@pytest.mark.parametrize("q", [1, 4])
def test_robust_tuning_gives_the_front_of_mean_against_deviation(q):
    rng = np.random.default_rng(0)

    def f(p):
        return np.log(p["a"]) + (1.1 - np.log(p["a"])) * 0.3 * rng.normal()

    result = minimize(
        f, {"a": Real(1, 2.7, log=True)}, 62, q=q, strategy=Robust(5), seed=0, progress=False
    )
    keys = np.array([round(p["a"], 9) for p in result.X])
    assert sorted(Counter(keys).values()) == [2] + [5] * 12
    assert len(result.pareto_Y) > 1
    for p, (mean, deviation) in zip(result.pareto_X, result.pareto_Y.tolist(), strict=True):
        runs = result.Y[keys == round(p["a"], 9)]
        assert len(runs) == 5 and (mean, deviation) == pytest.approx(
            (runs.mean().item(), runs.std().item())
        )


def test_ocba_reports_the_best_estimate_and_not_the_luckiest_draw():
    optimizer = Optimizer([(0, 1)], maximize=False, strategy=OCBA())
    optimizer.tell([0.2] * 4 + [0.8] * 3 + [0.5], [1.0, 1.1, 0.9, 1.0, -5, 6, 8, -9])
    assert (optimizer.result().x, optimizer.result().fun) == pytest.approx((0.2, 1.0))


def test_ocba_reruns_the_contenders():
    rng = np.random.default_rng(0)
    result = minimize(
        lambda x: 4 * x[0] ** 2 + 0.2 * rng.normal(),
        [(-1, 1)],
        80,
        strategy=OCBA(),
        seed=0,
        progress=False,
    )
    runs = result.Y[result.X[:, 0] == result.x[0]]
    assert abs(result.x[0]) < 0.2 and len(runs) > 4 and result.fun == pytest.approx(runs.mean())
    assert result.fun > result.Y.min()


@pytest.mark.parametrize("strategy", [OCBA(), Robust(2)])
@pytest.mark.parametrize("noise", [0, 1])
def test_a_used_up_space_is_run_again(strategy, noise):
    rng = np.random.default_rng(0)
    result = minimize(
        lambda p: noise * rng.normal(),
        {"k": Integer(1, 3)},
        20,
        q=2,
        strategy=strategy,
        progress=False,
    )
    assert len(result.X) == 20 and {p["k"] for p in result.X} == {1, 2, 3}


@pytest.mark.parametrize("asynchronous", [False, True])
def test_a_small_space_that_only_fails_ends_the_run(asynchronous):
    options = {"q": 4, "strategy": OCBA(), "asynchronous": asynchronous, "progress": False}
    with pytest.raises(RuntimeError, match="All 2 evaluations failed"):
        minimize(lambda p: None, {"k": Integer(1, 2)}, 20, **options)
