"""Runs in lockstep are the runs of `minimize`, and their regret is what the manual says."""

import moocore
import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.test_functions import Branin, BraninCurrin, Hartmann
from botorch.test_functions.synthetic import ConstrainedGramacy

from botorch_ext import Categorical, Real, minimize, study
from botorch_ext import acquisition as A
from botorch_ext import strategies as S
from botorch_ext.test_functions import P1
from tests.strategies.cases import ALL

SEEDS = [4, 0, 9]


def runs_of(method, problem, budget=9, q=1, seeds=SEEDS, **options):
    options = {"n_init": 6, "seeds": seeds, "progress": False, **options}
    return study.compare({"method": method}, {"problem": problem}, budget, q, **options).runs


def bowl(x):
    return ((x - 0.3) ** 2).sum(-1)


IN_LOCKSTEP = """auto ei mean wei-greedy gei mgfi believer liar-mix multi-ucb multi-mgfi niching
    piei portfolio hybrid-ea random moi moi-ei multi-evolution hybrid-screened""".split()  # noqa: SIM905


@pytest.mark.parametrize("name", IN_LOCKSTEP)
def test_a_run_in_lockstep_is_that_of_minimize(name):
    problem = Hartmann(3)
    runs = runs_of(ALL[name], problem, budget=12, q=3)
    assert {run.route for run in runs} == {"lockstep"}
    options = {"q": 3, "n_init": 6, "strategy": ALL[name], "progress": False}
    alone = minimize(lambda x: problem(torch.tensor(x)), problem.bounds, 12, seed=9, **options)
    np.testing.assert_allclose(runs[-1].X, alone.X, atol=1e-3)


@pytest.mark.parametrize("strategy", [S.Targeted(), S.Targeted(widen=False)], ids=["ours", "R-mEI"])
@pytest.mark.parametrize("target", [None, [10, -23]])
def test_targeting_in_lockstep_is_that_of_minimize(strategy, target):
    problem = P1()
    runs = runs_of(strategy, study.Problem.of(problem, target=target), budget=8)
    options = {"n_init": 6, "strategy": strategy, "target": target, "progress": False}
    for run in runs:
        alone = minimize(
            lambda x: problem(torch.tensor(x)), problem.bounds, 8, seed=run.seed, **options
        )
        assert run.route == "lockstep"
        np.testing.assert_allclose(run.X, alone.X, atol=1e-3)


@pytest.mark.parametrize(
    ("acqf", "q"),
    [
        (lambda model, data: A.LogMGFI(model, data.best_f, 1.0, scale=data.Y.std((-2, -1))), 2),
        (lambda model, data: LogExpectedImprovement(model, data.best_f), 1),
        (lambda model, data: qLogExpectedImprovement(model, data.best_f), 2),
        (lambda model, data: A.PIEI(model, data.best_f), 2),
    ],
    ids=["MGFI", "LogEI", "qLogEI", "PI-EI"],
)
def test_a_users_function_serves_any_number_of_runs(acqf, q):
    together = runs_of(acqf, Hartmann(3), 8, q)
    alone = runs_of(acqf, Hartmann(3), 8, q, group_size=1)
    assert {run.route for run in together} == {"lockstep"}
    for ours, theirs in zip(together, alone, strict=True):
        np.testing.assert_allclose(ours.X, theirs.X, atol=1e-3)


def test_a_users_function_sees_larger_as_better_and_the_schedule():
    seen = []

    def mine(model, data):
        seen.append(data)
        return A.LogGeneralizedExpectedImprovement(model, data.best_f, 1)

    runs = runs_of(mine, Branin())
    assert [(data.iteration, data.iterations) for data in seen] == [(0, 3), (1, 3), (2, 3)]
    np.testing.assert_allclose(seen[-1].Y, [-run.Y[:8] for run in runs])
    np.testing.assert_allclose(seen[-1].best_f, [-run.best[7] for run in runs])


def test_designs_and_noise_depend_on_the_problem_and_the_seed_alone():
    problem = Branin(noise_std=2.0)
    (first, *_) = runs_of(S.RandomSearch(), problem)
    (other,) = runs_of(S.LatinHypercube(), problem, seeds=[4])
    assert (first.route, other.route) == ("lockstep", "minimize")
    np.testing.assert_array_equal(first.X[:6], other.X[:6])
    noise = [run.Y[:, 0] - Branin()(torch.tensor(run.X)).numpy() for run in (first, other)]
    np.testing.assert_allclose(*noise, atol=1e-10)
    assert 0.5 < noise[0].std() < 5


@pytest.mark.parametrize("negate", [False, True])
def test_regret_is_the_gap_to_the_optimum_in_either_direction(negate):
    for run in runs_of(S.RandomSearch(), Branin(negate=negate)):
        losses = Branin()(torch.tensor(run.X)).numpy()
        np.testing.assert_allclose(run.Y[:, 0], -losses if negate else losses)
        np.testing.assert_allclose(run.regret, np.minimum.accumulate(losses) - 0.397887)


def test_under_noise_regret_is_the_true_one_of_the_point_that_minimize_recommends():
    for run in runs_of(None, Branin(noise_std=10.0), 12):
        told = iter(run.Y[:, 0])
        options = {"n_init": 6, "noisy": True, "seed": run.seed, "progress": False}
        alone = minimize(lambda x, told=told: next(told), Branin().bounds, 12, **options)
        true = Branin()(torch.as_tensor(alone.x)).item()
        assert run.regret[-1] == pytest.approx(true - 0.397887, abs=1e-2)


def test_only_feasible_points_count():
    problem = ConstrainedGramacy()
    for run in runs_of(None, problem):
        X = torch.tensor(run.X)
        values = problem(X).masked_fill(~problem.is_feasible(X), np.inf)
        assert run.route == "lockstep"
        np.testing.assert_allclose(run.regret, values.cummin(0).values - problem.optimal_value)


def test_with_several_objectives_regret_is_the_gap_in_hypervolume():
    for run in runs_of(S.RandomSearch(), BraninCurrin(), 40):
        volume = moocore.hypervolume(run.Y, ref=BraninCurrin().ref_point.numpy())
        assert run.regret[-1] == pytest.approx(BraninCurrin().max_hv - volume)


def test_a_named_space_without_a_known_optimum_is_ranked_by_its_values():
    space = {"x": Real(0, 1), "c": Categorical(["a", "b"])}
    problem = study.Problem(lambda p: (p["x"] - 0.3) ** 2 + (p["c"] == "a"), space)
    methods = {"EI": S.SingleCriterion(), "MGEI": S.MGEI(), "random": S.RandomSearch()}
    results = study.compare(methods, {"named": problem}, 9, n_init=5, seeds=2, progress=False)
    assert results.to_frame().regret.isna().all()
    assert results.ranks().mean_rank.sum() == pytest.approx(6)
    assert "EI: 2 in lockstep" in repr(results) and "MGEI: 2 through minimize" in repr(results)


def test_instances_and_an_external_method_share_the_designs():
    def shifted(seed):
        return study.Problem(lambda x: bowl(x) + seed, [(0, 1)] * 2, optimum=seed)

    def greedy_peer(task):
        for x in [*task.design, *[np.full(2, 0.3)] * 20]:
            task.f(x)

    ours = runs_of(S.SingleCriterion(), study.Instances(shifted))
    theirs = runs_of(study.External(greedy_peer), study.Instances(shifted))
    for own, peer in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(own.regret[:6], peer.regret[:6])
        assert own.route == "lockstep" and len(peer.X) == 9 and peer.regret[-1] == 0


def test_a_failed_evaluation_takes_its_run_out_of_lockstep_and_loses_nothing():
    failing = runs_of(S.RandomSearch(), study.Problem(bowl, [(0, 1)] * 2))[1].X[2]

    def f(X):
        if (X.numpy() == failing).all(-1).any():
            raise OSError("the rig is down")
        return bowl(X)

    with pytest.warns(RuntimeWarning, match="(?s)Some evaluations.*the rig is down"):
        runs = runs_of(S.SingleCriterion(), study.Problem(f, [(0, 1)] * 2, vectorized=True))
    assert [run.route for run in runs] == ["lockstep", "minimize", "lockstep"]
    assert [np.isnan(run.Y).sum() for run in runs] == [0, 1, 0]
    assert {len(run.Y) for run in runs} == {9}


def test_a_method_that_raises_in_one_run_ends_that_run_alone():
    expected = runs_of(S.SingleCriterion(), Branin())
    unlucky = torch.tensor(expected[1].X[0])

    def fragile(model, data):
        if (data.X[:, 0] == unlucky).all(-1).any() and data.iteration == 1:
            raise ArithmeticError("no luck")
        return A.LogGeneralizedExpectedImprovement(model, data.best_f, 1)

    with pytest.warns(RuntimeWarning, match=r"(?s)raised with the seeds 0\..*no luck"):
        runs = runs_of(fragile, Branin())
    np.testing.assert_allclose([run.X for run in runs], [run.X for run in expected[::2]], atol=1e-3)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda model, data: 1 / 0, "ZeroDivisionError"),
        (lambda model, data: None, "must return an `AcquisitionFunction`"),
        (lambda model, data: A.LogMGFI(model, data.Y.amax(-2), 1.0, scale="std"), "best_f"),
    ],
)
def test_a_method_that_never_works_raises_and_keeps_the_others_runs(method, message):
    methods = {"broken": method, "random": S.RandomSearch()}
    with pytest.raises(RuntimeError, match=f"(?s)'broken'.*{message}") as caught:
        study.compare(methods, {"Branin": Branin()}, 8, n_init=6, seeds=3, progress=False)
    assert [run.method for run in caught.value.results.runs] == ["random"] * 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"methods": [S.Auto()]}, "`methods` must be a dict"),
        ({"methods": {"m": S.Auto}}, "instance of a strategy"),
        ({"methods": {"m": lambda model: model}}, "a model and the data"),
        ({"problems": {"p": Branin}}, "BoTorch's test problems"),
        ({"problems": {"p": BraninCurrin()}}, "'m' on 'p' cannot be run"),
        ({"seeds": [1, 1]}, "without repeats"),
        ({"n_init": 20}, "counts `n_init`"),
        ({"budget": {"other": 9}}, "no number for the problem 'p'"),
        ({"q": 0}, "`q`"),
        ({"executor": "threads"}, "executor"),
    ],
)
def test_bad_arguments_are_refused_before_anything_runs(changes, message):
    arguments = {"methods": {"m": S.SingleCriterion()}, "problems": {"p": Branin()}, "budget": 9}
    with pytest.raises((TypeError, ValueError), match=message):
        study.compare(**arguments | changes)


def test_a_study_runs_on_the_device(device):
    def mine(model, data):
        assert data.X.device.type == data.best_f.device.type == device.type
        return A.LogMGFI(model, data.best_f, 1.0, scale="std")

    there = runs_of(mine, Hartmann(3), 8, device=device)
    here = runs_of(S.SingleCriterion("mgfi", 1.0), Hartmann(3), 8)
    np.testing.assert_allclose([run.X for run in there], [run.X for run in here], atol=1e-2)


def test_methods_with_their_own_budgets_are_compared_at_equal_wall_clock_time():
    methods = {"one": S.Evolution(), "four": study.Method(S.Evolution(), q=4, budget=18)}
    results = study.compare(methods, {"": Branin()}, 9, n_init=6, seeds=2, progress=False)
    assert [len(run.X) for run in results.runs] == [9, 9, 18, 18]
    assert results.curves().groupby("method").size().to_dict() == {"one": 9, "four": 18}
    with pytest.raises(ValueError, match=r"'short'.*`budget` is 5"):
        study.compare({"short": study.Method(budget=5)}, {"": Branin()}, 9, n_init=6)


@pytest.mark.parametrize("kind", [S.ConstantLiar, S.Niching])
def test_a_users_function_runs_in_lockstep_inside_another_strategy(kind):
    strategy = kind(criterion=lambda model, data: LogExpectedImprovement(model, data.best_f))
    theirs = runs_of(strategy, Hartmann(3), 8, 2)
    assert {run.route for run in theirs} == {"lockstep"}
    for own, peer in zip(runs_of(kind(), Hartmann(3), 8, 2), theirs, strict=True):
        np.testing.assert_allclose(own.X[6], peer.X[6], atol=1e-2)
