from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    PosteriorMean,
    UpperConfidenceBound,
    qLogExpectedImprovement,
)
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import Hartmann

from botorch_ext import Optimizer, study
from botorch_ext import strategies as S
from botorch_ext.optim.search import multistart
from tests.helpers import data, gp, unit_box
from tests.strategies import oracle
from tests.strategies.oracle import assert_maximises


@pytest.mark.parametrize(
    ("name", "peer"),
    [
        ("ei", LogExpectedImprovement),
        ("mean", lambda m, _: PosteriorMean(m)),
        ("ucb", lambda m, _: UpperConfidenceBound(m, 4.0)),
    ],
)
def test_one_point_maximises_botorchs_criterion(name, peer):
    X, Y = data()
    model = gp(X, Y)
    assert_maximises(
        peer(model, Y.max()), S.SingleCriterion(name).propose(model, X, Y, unit_box(2))
    )


@pytest.mark.parametrize("lie", ["min", "mean", "max", None])
def test_the_second_point_maximises_ei_on_the_model_that_was_told_the_lie(lie):
    X, Y = data()
    model = gp(X, Y, outcome_transform=None)
    batch = (S.ConstantLiar(lie) if lie else S.KrigingBeliever()).propose(
        model, X, Y, unit_box(2), 2
    )
    told = getattr(Y, lie)().view(1, 1) if lie else model.posterior(batch[:1]).mean.detach()
    noise = torch.cat([torch.full_like(Y, 1e-3), torch.full_like(told, 1e-6)])
    X, Y = torch.cat([X, batch[:1]]), torch.cat([Y, told])
    peer = gp(X, Y, train_Yvar=noise, outcome_transform=None)
    assert_maximises(LogExpectedImprovement(peer, Y.max()), batch[1])


@pytest.mark.parametrize(
    ("scale", "value"),
    [
        ("std", oracle.Y.std()),
        ("range", np.ptp(oracle.Y.numpy())),
        (1, 1),
        (0.1, 0.1),
        (lambda Y: Y.max() - Y.min(), np.ptp(oracle.Y.numpy())),
    ],
)
def test_mgfi_is_maximised_on_the_chosen_scale(scale, value):
    point = oracle.propose(S.SingleCriterion("mgfi", 2.0, scale=scale), 1)
    assert oracle.is_maximum(partial(oracle.log_mgfi, t=2.0, scale=value), point)


@pytest.mark.parametrize("criterion", ["mgfi", "gei"])
def test_cooling_moves_the_point_from_uncertain_to_sure(criterion):
    strategy = S.SingleCriterion(criterion)
    points = [oracle.propose(strategy, 1, iteration=i, iterations=40) for i in (0, 40)]
    _, (early, late) = oracle.mean_and_sigma(torch.cat(points))
    assert early > 1.5 * late


def test_a_mixed_lie_keeps_the_batch_with_the_higher_q_ei():
    sampler = SobolQMCNormalSampler(torch.Size([4096]), seed=0)
    judge = qLogExpectedImprovement(oracle.MODEL, oracle.Y.max(), sampler)
    values = {lie: judge(oracle.propose(S.ConstantLiar(lie), 4)) for lie in ("min", "max", "mix")}
    assert abs(values["min"] - values["max"]) > 0.02
    assert values["mix"] > max(values["min"], values["max"]) - 0.005


@pytest.mark.parametrize("search", ["gradient", "evolution"])
def test_a_mixed_lie_fits_the_users_model_once(search):
    factory = mock.Mock(return_value=oracle.MODEL)
    S.ConstantLiar(search=search).propose(factory, oracle.X, oracle.Y, unit_box(2), 2, seed=0)
    assert factory.call_count == 1


def test_schedules_follow_the_thesis():
    assert [S.Exponential()(i, 10) for i in (0, 1, 10, 99)] == pytest.approx(
        [2, 2 * 0.05**0.1, 0.1, 0.1]
    )
    assert [S.Linear()(i, 10) for i in (0, 1, 10)] == pytest.approx([2, 2 - 0.19, 0.1])
    assert [S.Stepwise()(i, None) for i in (0, 34, 35)] == [20, 1, 0]


def test_logarithmic_cooling_meets_both_ends_and_falls_as_one_over_a_logarithm():
    values = np.array([S.Logarithmic()(i, 30) for i in range(31)])
    assert values[[0, -1]] == pytest.approx([2, 0.1]) and S.Logarithmic()(99, 30) == values[-1]
    assert np.corrcoef(1 / values, np.log1p(range(31)))[0, 1] == pytest.approx(1)


@pytest.mark.parametrize("iterations", [2, 5, 36, 400])
def test_geis_schedules_follow_the_budget(iterations):
    for schedule, first in [(S.Stepwise(), 20), (S.SingleCriterion("gei").parameter, 5)]:
        orders = [schedule(i, iterations) for i in range(iterations)]
        assert orders == sorted(orders, reverse=True)
        assert orders[0] == first and orders.index(0) == iterations - 1


def test_a_users_table_counts_iterations_unless_it_is_stretched():
    table = {0: 3, 1: 2, 2: 1}
    assert [S.Stepwise(table)(i, 5) for i in range(5)] == [3, 2, 1, 1, 1]
    assert [S.Stepwise(table, stretch=True)(i, 5) for i in range(5)] == [3, 3, 2, 2, 1]


def test_with_a_margin_cold_mgfi_is_pi_over_the_best_value_plus_the_largest_ei():
    goal = oracle.Y.max() + oracle.pi_and_ei(oracle.GRID)[1].max()

    def z_score(points):
        mean, sigma = oracle.mean_and_sigma(points)
        return (mean - goal) / sigma

    best = z_score(oracle.GRID).max()
    assert z_score(oracle.propose(S.SingleCriterion("mgfi", 0.0, margin=True), 1)) > best - 1e-3
    assert z_score(oracle.propose(S.SingleCriterion("mgfi", 0.0), 1)) < best - 0.02


def test_default_mgfi_does_not_creep_on_a_smooth_function():
    methods = {
        "default": S.SingleCriterion("mgfi"),
        "bare": S.SingleCriterion("mgfi", margin=False),
    }
    results = study.compare(methods, {"": Hartmann(3)}, 30, n_init=8, seeds=16, progress=False)
    lag, error = results.differences("default").loc["bare", "all"]
    assert lag > 2 * error


@pytest.mark.parametrize("kind", [S.ConstantLiar, S.Niching])
def test_the_liar_and_niching_take_a_users_acquisition_function(kind):
    def bold(model, data):
        return UpperConfidenceBound(model, 25.0)

    batch = oracle.propose(kind(criterion=bold), 3)
    assert_maximises(bold(oracle.MODEL, None), batch[0])
    assert torch.pdist(batch).min() > 0.05


@pytest.mark.parametrize("kind", [S.SingleCriterion, S.KrigingBeliever, S.ConstantLiar])
def test_evolution_finds_the_maximum_without_a_gradient(kind):
    with mock.patch.object(multistart, "maximize_locally", side_effect=AssertionError):
        batch = oracle.propose(kind(search="evolution"), 2)
    assert oracle.pi_and_ei(batch)[1][0] > 0.95 * oracle.pi_and_ei(oracle.GRID)[1].max()


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: S.SingleCriterion("ei", margin=True), "margin"),
        (lambda: S.SingleCriterion("gei", scale="range"), "scale"),
        (lambda: S.ConstantLiar(search="newton"), "search"),
        (lambda: S.Niching(polish=False, fill=True), "fill"),
        (lambda: S.MultiInstance(cooling=-1), "cooling"),
        (lambda: S.SMBOEA("lhs", screened=True), "screened"),
        (lambda: S.Targeted(safeguards=["trimm"]), "safeguards"),
        (lambda: S.Logarithmic(2, 0), "end"),
    ],
)
def test_an_argument_that_cannot_be_honoured_is_refused_by_name(build, name):
    with pytest.raises(ValueError, match=name):
        build()


@pytest.mark.parametrize("noisy", [False, True])
def test_a_lie_is_named_in_the_users_own_sign(noisy):
    def batch(lie, sign):
        strategy = S.ConstantLiar(lie)
        run = Optimizer([(0, 1)] * 2, strategy=strategy, maximize=sign > 0, noisy=noisy, seed=0)
        X, Y = data()
        run.tell(X, sign * Y)
        return run.ask(3)

    assert torch.allclose(batch("min", -1), batch("max", 1))
    assert not torch.allclose(batch("min", -1), batch("min", 1))
