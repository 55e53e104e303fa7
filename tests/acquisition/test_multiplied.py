"""mEI and its batch forms against BoTorch and against Gaudrie et al."""

import pytest
import torch
from botorch.acquisition.multi_objective import ExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import WeightedMCMultiOutputObjective
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from gpytorch.kernels import MaternKernel

from botorch_ext import acquisition as A
from botorch_ext.models import freeze
from botorch_ext.optim import gen_candidates_lbfgs
from tests.helpers import assert_close, data, gp, rand, tensor, unit_box

R = tensor([0.15, 0.42])
X = tensor([[0.05], [0.6], [0.95]])
BATCH_FORMS = [
    A.qMultipliedExpectedImprovement,
    A.qLogMultipliedExpectedImprovement,
    A.MultipliedqExpectedImprovement,
]


def quadratics():
    """The example of section 3.3.1, without noise."""
    Y = torch.cat([0.6 * X**2 - 0.24 * X + 0.1, X**2 - 1.8 * X + 1], -1)
    model = SingleTaskGP(X, Y, covar_module=MaternKernel(2.5))
    model.covar_module.lengthscale = 0.5
    model.likelihood.noise_covar.raw_noise.data.fill_(1e-12)
    return freeze(model)


def plain(cls, model, ref_point, points, **options):
    sampler = SobolQMCNormalSampler(torch.Size([2**14]), seed=0)
    value = cls(model, ref_point, sampler=sampler, **options)(points)
    return value.exp() if cls._log else value


@pytest.mark.parametrize("m", [2, 3])
def test_mei_is_botorchs_ehvi_where_the_reference_point_is_not_dominated(m):
    X, Y = data(m=m)
    model, ref_point, points = gp(X, Y), Y[Y.sum(-1).argmax()] + 0.01, rand(20, 1, 2, seed=1)
    cells = FastNondominatedPartitioning(ref_point, Y)
    ehvi = ExpectedHypervolumeImprovement(model, ref_point.tolist(), cells)
    ehvi.ref_point = ref_point
    assert_close(A.MultipliedExpectedImprovement(model, ref_point)(points), ehvi(points), 1e-9)


@pytest.mark.parametrize("cls", BATCH_FORMS)
@pytest.mark.parametrize("q", [1, 2])
def test_one_point_or_the_same_point_twice_gives_mei(cls, q):
    """At q = 2 this is Proposition 1."""
    model, points = quadratics(), tensor([0.35, 0.45, 0.5]).view(3, 1, 1)
    mei = A.MultipliedExpectedImprovement(model, R, maximize=False)(points)
    assert_close(plain(cls, model, R, points.repeat(1, q, 1), maximize=False), mei, 5e-3, atol=0)


@pytest.mark.parametrize("cls", BATCH_FORMS)
def test_proposition_2_holds_for_q_mei_and_fails_for_mq_ei(cls):
    model = quadratics()
    known, mixed = plain(cls, model, R, tensor([[[0.05], [0.6]], [[0.6], [0.45]]]), maximize=False)
    mei = A.MultipliedExpectedImprovement(model, R, maximize=False)(tensor([[0.45]])).item()
    if cls is A.MultipliedqExpectedImprovement:
        assert known.item() == pytest.approx((0.15 - 0.0895) * (0.42 - 0.28), rel=1e-4)
        assert mixed > 1.5 * mei
    else:
        assert known < 1e-15
        assert mixed.item() == pytest.approx(mei, rel=5e-3)


@pytest.mark.parametrize("cls", BATCH_FORMS)
def test_the_best_pair_beats_the_target_for_q_mei_and_splits_up_for_mq_ei(cls):
    # The paper gives no hyperparameters. With these, a grid search over plain NumPy Monte Carlo
    # puts q-mEI's best pair at (0.45, 0.525), on a ridge that runs through the paper's.
    is_naive = cls is A.MultipliedqExpectedImprovement
    paper, expected = [(0.26, 0.87), (0.26, 0.86)] if is_naive else [(0.43, 0.51), (0.45, 0.525)]
    sampler = SobolQMCNormalSampler(torch.Size([4096]), seed=0)
    acqf = cls(quadratics(), R, maximize=False, sampler=sampler)
    best, _ = optimize_acqf(acqf, unit_box(1), 2, 8, 128, gen_candidates=gen_candidates_lbfgs)
    assert sorted(best.flatten().tolist()) == pytest.approx(expected, abs=0.015)
    pairs = torch.stack([tensor(paper).unsqueeze(-1), best])
    at_paper, at_best = plain(cls, quadratics(), R, pairs, maximize=False)
    assert at_paper > 0.97 * at_best


@pytest.mark.parametrize("cls", BATCH_FORMS[:2])
@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_objectives_and_constraints_match_plain_monte_carlo(cls, unit):
    X, Y = data(m=3)
    points, ref_point = rand(3, 3, 2, seed=2), tensor([-1.0, -2.0])
    draws = gp(X, Y).posterior(points).rsample(torch.Size([200_000])).detach()
    volume = (draws[..., :2] * tensor([1.0, -2.0]) - ref_point).clamp_min(0).prod(-1)
    expected = (volume * (draws[..., 2] <= 0.3)).amax(-1).mean(0)
    options = {
        "objective": WeightedMCMultiOutputObjective(tensor([1.0, -2.0]), outcomes=[0, 1]),
        "constraints": [lambda samples: samples[..., 2] - 0.3 * unit],
    }
    actual = plain(cls, gp(X, unit * Y), unit * ref_point, points, **options) / unit**2
    assert_close(actual, expected, 2e-2, atol=1e-3)
