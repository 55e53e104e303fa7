"""Noise, predictions, outcome constraints, and points that are given, held or given up."""

import dataclasses
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataWarning
from botorch.test_functions import Hartmann

from botorch_ext import Categorical, Integer, Linear, Optimizer, Real, minimize
from botorch_ext import strategies as S
from botorch_ext.loop import Result
from botorch_ext.models import fit_gp
from tests.helpers import assert_close, rand, tensor, unit_box
from tests.strategies.cases import ALL, SEVERAL

SQUARE = [(0, 1)] * 2
QUIET = {"seed": 0, "progress": False}


def bowl(x):
    return ((x - 0.3) ** 2).sum(-1)


def test_the_model_chooses_the_result_and_not_the_luckiest_draw():
    X = torch.linspace(0, 1, 41, dtype=torch.float64).unsqueeze(1)
    Y = bowl(X) + 0.03 * torch.randn(41)
    Y[30] = Y.min() - 0.01
    results = []
    for noisy in (False, True):
        optimizer = Optimizer([(0, 1)], maximize=False, noisy=noisy)
        optimizer.tell(X, Y)
        results.append(optimizer.result())
    lucky, chosen = results
    assert lucky.x == 0.75 and lucky.std is None
    assert abs(chosen.x - 0.3) < 0.15
    assert_close(tensor([chosen.fun, chosen.std]), torch.cat(optimizer.predict(chosen.x))[:, 0])
    assert "±" in str(chosen) and "±" not in str(lucky)


@pytest.mark.parametrize("maximize", [True, False])
def test_predictions_are_those_of_botorchs_posterior_given_the_known_noise(maximize):
    X = rand(15, 2)
    Y = torch.stack([100 * bowl(X), (3 * X).sin().sum(-1)], 1)
    Yvar = Y.var(0) * 0.1 * rand(15, 2, seed=1)
    optimizer = Optimizer(SQUARE, maximize=maximize)
    optimizer.tell(X, Y, Yvar)
    optimizer.tell([0.5, 0.5], None)
    new = rand(6, 2, seed=2)
    posterior = fit_gp(X, Y, unit_box(2), Yvar=Yvar).posterior(new)
    mean, std = optimizer.predict(new)
    assert ((mean - posterior.mean).abs() < 0.1 * std).all()
    torch.testing.assert_close(std, posterior.variance.sqrt().detach(), rtol=0.1, atol=0)


def test_intervals_hold_nine_tenths_of_a_function_that_few_points_overfit():
    hartmann = Hartmann(6)
    new = rand(300, 6, seed=99)
    inside = []
    for seed in range(20):
        optimizer = Optimizer(hartmann.bounds, maximize=False)
        X = rand(25, 6, seed=seed)
        optimizer.tell(X, hartmann(X))
        mean, std = (t[:, 0] for t in optimizer.predict(new))
        inside.append(((hartmann(new) - mean).abs() < 1.96 * std).double().mean())
    assert 0.9 < np.mean(inside) < 0.98


def test_noise_that_is_known_for_some_results_is_learned_for_the_others():
    X = torch.linspace(0, 1, 40, dtype=torch.float64).unsqueeze(1)
    truth = (5 * X[:, 0]).sin()
    is_exact = torch.arange(40) % 8 == 0
    Y = truth + 0.3 * torch.randn(40) * ~is_exact
    optimizer = Optimizer([(0, 1)], maximize=True)
    optimizer.tell(X, Y, [0.0 if exact else None for exact in is_exact])
    mean, std = (t[:, 0] for t in optimizer.predict(X))
    assert (mean - truth)[is_exact].abs().max() < 0.005 and std[is_exact].max() < 0.005
    assert (mean - truth).square().mean().sqrt() < 0.12
    assert optimizer.result().Yvar[:2, 0].nan_to_num(-1).tolist() == [0, -1]


def test_predicting_and_reporting_change_no_point():
    def points(is_curious):
        optimizer = Optimizer(SQUARE, maximize=False, noisy=True, seed=0)
        for _ in range(5):
            X = optimizer.ask(2)
            optimizer.tell(X, bowl(X))
            if is_curious:
                optimizer.predict(X), optimizer.result()
        return optimizer.result().X

    assert torch.equal(points(True), points(False))


@pytest.mark.parametrize("Yvar", [-1, np.inf, [0.1] * 3, {"y": 1}, "big", [[0.1, 0.1]] * 2])
def test_a_bad_variance_records_nothing(Yvar):
    optimizer = Optimizer(SQUARE, maximize=False)
    X = optimizer.ask(2)
    with pytest.raises(ValueError, match="Yvar"):
        optimizer.tell(X, [1, 2], Yvar)
    assert len(optimizer.pending) == 2


def test_a_factory_gets_the_variances_or_a_warning_says_that_it_cannot():
    seen = []

    def factory(X, Y, bounds, Yvar=None):
        seen.append(Yvar)
        return fit_gp(X, Y, bounds, Yvar=Yvar)

    X = rand(7, 2)
    optimizer = Optimizer(SQUARE, maximize=False, model_factory=factory)
    optimizer.tell(X, bowl(X), 0.01)
    optimizer.ask()
    assert seen[0].tolist() == [[0.01]] * 7
    optimizer = Optimizer(SQUARE, maximize=False, model_factory=lambda X, Y, b: fit_gp(X, Y, b))
    with pytest.warns(InputDataWarning, match="Yvar"):
        optimizer.tell(X, bowl(X), 0.01)


def test_under_noise_a_small_space_is_run_again_where_it_matters():
    rng = np.random.default_rng(0)
    space = {"dose": Integer(0, 5)}
    result = minimize(
        lambda p: abs(p["dose"] - 2) + 0.5 * rng.normal(), space, 30, noisy=True, **QUIET
    )
    doses = [point["dose"] for point in result.X]
    assert len(doses) == 30 and result.x == {"dose": 2}
    assert doses.count(2) > doses.count(5)


@pytest.mark.parametrize("name", [*ALL, "ocba"])
def test_every_strategy_runs_with_known_noise_a_held_column_and_an_abandoned_point(name):
    m = 2 if name in SEVERAL else 1
    optimizer = Optimizer(SQUARE, maximize=False, strategy=ALL.get(name, S.OCBA()), seed=0)
    X = optimizer.ask(7)
    optimizer.abandon(X[0])
    optimizer.tell(X[1:], torch.stack([bowl(X), X[:, 0]], 1)[1:, :m], 1e-3)
    new = optimizer.ask(3, fixed={1: 0.123})
    assert new[:, 1].tolist() == [0.123] * 3


def constrained(x):
    return x[0] + x[1], 0.25 - x[0] * x[1]


@pytest.mark.parametrize("noisy", [False, True])
def test_one_objective_under_a_constraint(noisy):
    result = minimize(constrained, SQUARE, 25, constraints=1, noisy=noisy, **QUIET)
    assert result.feasible and result.fun == pytest.approx(1, abs=0.02)
    assert result.x.prod() > 0.249 and result.maximize == [False]


@pytest.mark.parametrize("strategy", [None, S.Front(), S.RandomSearch()])
def test_a_front_under_a_constraint(strategy):
    def f(x):
        return x[0], x[1], 0.25 - x[0] * x[1]

    result = minimize(f, SQUARE, 16, q=2, constraints=1, strategy=strategy, **QUIET)
    assert result.pareto_Y.shape[1] == 2 and (result.pareto_Y.prod(1) >= 0.25).all()
    assert strategy is None or strategy.constraints == 0


def test_a_run_with_nothing_feasible_says_so():
    result = minimize(lambda x: (x[0], 1 + x[1]), SQUARE, 8, constraints=1, **QUIET)
    assert (result.feasible, result.x, result.fun) == (False, None, None)
    assert "No feasible point" in str(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strategy": S.MSPOT(), "constraints": 1}, "MSPOT cannot honour"),
        ({"strategy": S.Targeted(constraints=2), "constraints": 1}, "Give it once"),
        ({"constraints": [Linear({0: 1}, high=1)]}, "input_constraints"),
        ({"constraints": -1}, "constraints"),
        ({"noisy": "yes"}, "noisy"),
        ({"x0": [2, 0]}, "`x0` has 2"),
        ({"x0": [[0, 0]] * 9}, "budget"),
        ({"x0": [1, 1], "input_constraints": Linear({0: 1}, high=0.5)}, "against"),
    ],
)
def test_bad_arguments_are_refused_before_any_evaluation(options, message):
    with pytest.raises(ValueError, match=message):
        minimize(lambda x: pytest.fail("evaluated"), SQUARE, 8, **options)


@pytest.mark.parametrize("asynchronous", [False, True])
def test_starting_points_come_first_as_given_and_only_once(asynchronous, tmp_path):
    space = {"rate": Real(1e-5, 1, log=True), "unit": Categorical(["a", "b"])}
    x0 = [{"rate": 0.003, "unit": "b"}, {"rate": 0.7, "unit": "a"}]
    seen = []

    def f(point):
        seen.append(point)
        return point["rate"]

    for budget in (3, 7):
        minimize(
            f, space, budget, x0=x0, journal=tmp_path / "j", asynchronous=asynchronous, **QUIET
        )
    assert seen[:2] == x0 and len(seen) == 7 and not any(point in x0 for point in seen[2:])


def test_held_values_are_exact_and_the_rest_is_optimised_for_them():
    space = {"x": Real(0, 1), "rate": Real(1e-3, 1, log=True), "lot": Categorical(["A", "B"])}
    optimizer = Optimizer(space, maximize=False, seed=0)
    for day in range(16):
        fixed = {"lot": "AB"[day % 2], "rate": 0.037}
        (point,) = optimizer.ask(fixed=fixed)
        assert fixed.items() <= point.items()
        optimizer.tell(point, (point["x"] - (0.2 if point["lot"] == "A" else 0.8)) ** 2)
    for lot, best in (("A", 0.2), ("B", 0.8)):
        assert min(abs(p["x"] - best) for p in optimizer.result().X if p["lot"] == lot) < 0.05
    for bad in ({"lot": "C"}, {"colour": 1}, {"x": 2}, [0.5]):
        with pytest.raises(ValueError, match="`fixed`"):
            optimizer.ask(fixed=bad)


def test_a_held_discrete_space_runs_out():
    optimizer = Optimizer({"a": Integer(1, 3), "b": Integer(1, 3)}, maximize=True)
    assert sorted(p["b"] for p in optimizer.ask(5, fixed={"a": 2})) == [1, 2, 3]
    assert optimizer.ask(fixed={"a": 2}) == [] and len(optimizer.ask(9)) == 6


def test_an_abandoned_point_is_no_failure_and_does_not_come_back(tmp_path):
    space = {"n": Integer(1, 4)}
    with Optimizer(space, maximize=True, journal=tmp_path / "j") as optimizer:
        dropped, kept = optimizer.ask(2)
        with pytest.raises(ValueError, match="not pending"):
            optimizer.abandon([dropped, dropped])
        optimizer.abandon(dropped)
        assert optimizer.pending == [kept]
    optimizer = Optimizer(space, maximize=True, journal=tmp_path / "j")
    again = optimizer.ask(4)
    assert again[0] == kept and len(again) == 3 and dropped not in again
    assert not optimizer.result().failures and not len(optimizer.result().Y)


def test_a_callback_pays_only_for_what_it_reads(monkeypatch):
    results = []
    with monkeypatch.context() as patch:
        patch.delattr("botorch_ext.loop.summary.Summary.X")
        patch.delattr("botorch_ext.loop.summary.Predictor")
        with pytest.raises((AttributeError, NameError)):
            minimize(bowl, SQUARE, 8, noisy=True, callback=results.append, seed=0)
    assert [len(result.Y) for result in results] == list(range(1, 9))
    assert type(pickle.loads(pickle.dumps(results[4]))) is Result
    assert dataclasses.replace(results[4], message="").fun == results[4].fun


def test_everything_at_once_and_asynchronously(tmp_path):
    space = {"a": Real(0, 1), "b": Real(0, 1), "n": Integer(1, 64, log=True)}
    shares = Linear({"a": 1, "b": 1}, low=1, high=1)

    def f(p):
        return p["a"] + np.log(p["n"] / 8) ** 2, p["b"] ** 2, 0.2 - p["a"]

    options = {"constraints": 1, "noisy": True, "input_constraints": [shares], "q": 3}
    options |= {"strategy": S.Front(), "x0": {"a": 0.5, "b": 0.5, "n": 3}, "asynchronous": True}
    for budget in (10, 16):
        with ThreadPoolExecutor(3) as pool:
            result = minimize(f, space, budget, executor=pool, journal=tmp_path / "j", **options)
    assert len(result.X) == 16 and not result.failures and result.std.shape == (2,)
    assert all(abs(p["a"] + p["b"] - 1) < 1e-14 for p in result.X)
    assert all(p["a"] > 0.19 for p in result.pareto_X)


def test_a_narrow_dip_that_repeats_confirm_is_not_smoothed_away():
    rng = np.random.default_rng(0)
    X = np.vstack([rng.random((60, 1)), np.full((6, 1), 0.5)])
    Y = np.append(rng.standard_normal(60), np.full(6, -2.0))
    optimizer = Optimizer([(0, 1)], maximize=False, noisy=True)
    optimizer.tell(X, Y)
    (at_dip, beside), _ = optimizer.predict([[0.5], [0.5 + 1e-9]])
    # Six repeats weigh 6 / (6 + 9).
    assert float(at_dip) == pytest.approx(0.6 * float(beside) + 0.4 * -2.0, abs=1e-6)
    assert optimizer.result().fun == pytest.approx(float(at_dip))
