import moocore
import numpy as np
import pytest
import torch
from botorch.test_functions import Branin, BraninCurrin, Hartmann
from botorch.test_functions.synthetic import ConstrainedGramacy

from botorch_ext import Categorical, Integer, Real, minimize, strategies
from botorch_ext.strategies import Front
from botorch_ext.test_functions import Himmelblau, SyntheticESP

SQUARE = [(0, 1)] * 2


def run(f, space, budget, **options):
    return minimize(f, space, budget, **{"seed": 0, "progress": False, **options})


def bowl(x):
    return ((x - 0.3) ** 2).sum()


def test_the_defaults_find_a_minimum_of_hartmann():
    result = run(lambda x: Hartmann(6)(torch.from_numpy(x)), [(0, 1)] * 6, 60)
    assert result.fun < -3.19 and result.X.shape == (60, 6) and result.Y.shape == (60, 1)
    assert (
        result.fun == result.Y.min() and result.x.tolist() == result.X[result.Y.argmin()].tolist()
    )


def test_named_variables():
    space = {
        "rate": Real(1e-6, 1, log=True),
        "depth": Integer(1, 20),
        "kind": Categorical(["a", "b", "c"]),
    }
    result = run(
        lambda p: (np.log10(p["rate"]) + 4) ** 2 + (p["depth"] - 7) ** 2 / 9 + (p["kind"] != "b"),
        space,
        35,
    )
    assert result.x == {"rate": pytest.approx(1e-4, rel=0.3), "depth": 7, "kind": "b"}


def test_49_slots_beat_random_search():
    problem = SyntheticESP()
    baseline = min(
        run(problem, problem.space, 70, q=10, strategy=strategies.RandomSearch(), seed=s).fun
        for s in range(5)
    )
    assert (
        run(problem, problem.space, 70, q=5, n_init=30, strategy=strategies.SMBOEA()).fun < baseline
    )


@pytest.mark.parametrize("asynchronous", [False, True])
def test_the_budget_is_exact_and_a_small_space_ends_the_run(asynchronous):
    assert len(run(bowl, SQUARE, 11, q=4, asynchronous=asynchronous).Y) == 11
    assert len(run(bowl, SQUARE, 1, q=4, asynchronous=asynchronous).Y) == 1
    result = run(
        lambda p: p["a"], {"a": Integer(1, 9)}, 50, q=2, n_init=4, asynchronous=asynchronous
    )
    assert sorted(p["a"] for p in result.X) == list(range(1, 10)) and "used up" in result.message


@pytest.mark.parametrize("bad", [lambda: 1 / 0, lambda: None, lambda: np.inf, lambda: [1, 2]])
def test_the_run_steers_away_from_failures(bad):
    calls = []

    def f(x):
        calls.append(x)
        return bad() if x[0] > 0.6 and len(calls) > 1 else bowl(x)

    result = run(f, SQUARE, 25, n_init=10)
    assert result.fun < 5e-3 and len(result.Y) == 25
    assert (
        len(result.failures) >= 3 and sum(failure.index >= 10 for failure in result.failures) <= 2
    )


def test_failures_by_chance_leave_the_median_run_near_the_optimum():
    def regret(seed):
        rng = np.random.default_rng(seed)

        def f(x):
            return None if rng.random() < 0.2 else ((x - 0.3) ** 2).sum()

        return minimize(f, [(0, 1)] * 4, 50, seed=seed, progress=False).fun

    assert np.median([regret(seed) for seed in range(5)]) < 1e-6


@pytest.mark.parametrize("budget", [1, 30])
def test_a_failed_design_stops_with_the_first_traceback(budget):
    calls = []

    def broken_mesh(x):
        calls.append(x)
        raise KeyError(f"call {len(calls)}")

    with pytest.raises(RuntimeError, match=r"(?s)Traceback.*broken_mesh.*call 1'"):
        run(broken_mesh, SQUARE, budget, n_init=5)
    assert len(calls) == min(budget, 5)


def test_a_callback_stops_the_run():
    result = run(bowl, SQUARE, 30, q=4, callback=lambda result: len(result.Y) == 6)
    assert len(result.Y) == 6 and "callback" in result.message


def test_f_may_change_its_argument():
    def f(x):
        x -= 0.3
        return (x**2).sum()

    assert torch.equal(run(f, SQUARE, 8).X, run(bowl, SQUARE, 8).X)


def test_the_progress_bar(capsys):
    run(bowl, SQUARE, 4)
    assert capsys.readouterr().err == ""
    run(bowl, SQUARE, 4, progress=True)
    assert "4/4" in (shown := capsys.readouterr().err) and "best=" in shown


@pytest.mark.parametrize(
    "options",
    [
        {"q": 0},
        {"executor": "cluster"},
        {"timeout": 0},
        {"strategy": strategies.Auto},
        {"seed": -1},
        {"n_init": 0},
        {"strategy": strategies.Auto(), "target": [1, 2]},
    ],
)
def test_bad_arguments_are_refused_before_any_evaluation(options):
    with pytest.raises((ValueError, TypeError), match=rf"(?i){list(options)[-1]}"):
        run(lambda x: pytest.fail("evaluated"), SQUARE, 5, **options)


def test_thousands_of_choices():
    space = {"x": Real(0, 1), "c": Categorical([f"item {i}" for i in range(3000)])}
    result = run(lambda p: (p["x"] - 0.3) ** 2, space, 12, q=2, n_init=6)
    assert result.fun < 1e-3 and not result.failures


def test_failures_by_chance_cost_a_front_those_evaluations_and_no_more():
    def zdt1(x):
        g = 1 + 3 * x[1:].sum()
        return [x[0], g - np.sqrt(g * x[0])]

    def hypervolume(f, budget, seed):
        result = minimize(f, [(0, 1)] * 4, budget, strategy=Front(), seed=seed, progress=False)
        return moocore.hypervolume(result.pareto_Y.numpy(), ref=[1.1, 1.1]), len(result.failures)

    def ratio(seed):
        rng = np.random.default_rng(seed)
        reached, failures = hypervolume(
            lambda x: None if rng.random() < 0.25 else zdt1(x), 40, seed
        )
        return reached / hypervolume(zdt1, 40 - failures, seed)[0]

    assert np.median([ratio(seed) for seed in range(50, 53)]) > 0.97


@pytest.mark.parametrize(
    ("problem", "constraints"),
    [(Himmelblau(), 0), (Branin().float(), 0), (BraninCurrin(), 0), (ConstrainedGramacy(), 2)],
)
def test_a_test_problem_of_botorchs_is_taken_as_it_is(problem, constraints):
    result = minimize(problem, problem.bounds, 6, constraints=constraints, seed=0, progress=False)
    expected = problem(result.X).view(6, -1)
    if constraints:
        expected = torch.cat([expected, -problem.evaluate_slack(result.X)], 1)
    torch.testing.assert_close(result.Y.to(expected), expected)
