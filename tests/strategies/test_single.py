from functools import partial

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

from botorch_ext import Optimizer
from botorch_ext import strategies as S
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


def test_schedules_follow_the_thesis():
    assert [S.Exponential()(i, 10) for i in (0, 1, 10, 99)] == pytest.approx(
        [2, 2 * 0.05**0.1, 0.1, 0.1]
    )
    assert [S.Linear()(i, 10) for i in (0, 1, 10)] == pytest.approx([2, 2 - 0.19, 0.1])
    assert [S.Stepwise()(i, None) for i in (0, 34, 35)] == [20, 1, 0]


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
