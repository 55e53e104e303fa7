import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler

from botorch_ext import acquisition as A
from botorch_ext.models import fit_gp, freeze
from botorch_ext.optim import Box, optimize_acqf_greedy
from tests.helpers import assert_close, data, gp, rand, tensor, unit_box

SUM = ScalarizedPosteriorTransform(tensor([1.0, 1.0]))


@pytest.mark.parametrize(
    ("m", "build"),
    [
        (1, lambda model: A.qLogGeneralizedExpectedImprovement(model, 1.5, 1)),
        (
            1,
            lambda model: A.qLogGeneralizedExpectedImprovement(model, 1.5, 3, X_pending=rand(2, 2)),
        ),
        (1, lambda model: A.qLogMGFI(model, 1.5, 1.0)),
        (2, lambda model: A.qLogMGFI(model, 2.5, 1.0, posterior_transform=SUM)),
        (2, lambda model: A.qLogMultipliedExpectedImprovement(model, [0.5, 0.5])),
    ],
)
def test_the_batch_is_as_good_as_botorchs_sequential_one(m, build):
    acqf, judge = (build(freeze(gp(*data(m=m)))) for _ in range(2))
    judge.sampler = SobolQMCNormalSampler(torch.Size([2**14]), seed=1)
    pending = acqf.X_pending
    ours, value = optimize_acqf_greedy(acqf, unit_box(2), 4, seed=0)
    assert acqf.X_pending is pending
    assert_close(value, acqf(ours)[0])
    theirs, _ = optimize_acqf(acqf, unit_box(2), 4, 6, 128, sequential=True)
    assert (judge(ours) - judge(theirs)).exp() > 0.98


def test_outcome_constraints_are_honoured_through_the_fallback():
    model = freeze(gp(*data(40)))
    acqf = A.qLogMGFI(model, 0.0, 1.0, constraints=[lambda samples: samples[..., 0] - 1.0])
    batch, _ = optimize_acqf_greedy(acqf, unit_box(2), 2, 4, 64, seed=0)
    assert 0.8 < model.posterior(batch).mean[0] < 1.0


@pytest.mark.parametrize("build", [LogExpectedImprovement, lambda m, b: A.LogMGFI(m, b, 1)])
def test_an_analytic_criterion_gives_one_point_and_refuses_more(build):
    acqf = build(gp(*data()), 1.5)
    assert optimize_acqf_greedy(acqf, unit_box(2), 1)[1] >= acqf(rand(999, 1, 2)).max()
    with pytest.raises(UnsupportedError, match="Use"):
        optimize_acqf_greedy(acqf, unit_box(2), 2)


def test_each_point_on_an_integer_grid_is_the_best_addition_to_the_batch():
    box = Box(3 * unit_box(2), integers=[0, 1])
    X = tensor([[0, 0], [3, 3], [0, 3], [3, 0], [1, 1]])
    model = fit_gp(X, -(X - 2).square().sum(-1, keepdim=True), box.bounds)
    acqf = qLogNoisyExpectedImprovement(model, X)
    batch, _ = optimize_acqf_greedy(acqf, box, 3, 4, 64, seed=0)
    grid = torch.cartesian_prod(*[tensor([0, 1, 2, 3])] * 2)
    expected, _ = optimize_acqf_discrete(acqf, 3, grid)
    assert torch.equal(batch, expected)


def test_extra_starts_outside_the_box_are_not_returned():
    acqf = A.qLogMGFI(freeze(gp(*data())), 1.5, 1.0)
    batch, _ = optimize_acqf_greedy(
        acqf, unit_box(2), 6, 1, 8, extra_starts=rand(50, 2) + 5, fixed_features={0: 0.5}
    )
    assert (batch[:, 0] == 0.5).all() and (batch <= 1).all()
