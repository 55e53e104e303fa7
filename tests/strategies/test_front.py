import moocore
import numpy as np
import pytest
import torch
from botorch.acquisition.multi_objective import (
    ExpectedHypervolumeImprovement,
    qLogExpectedHypervolumeImprovement,
)
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning

from botorch_ext import minimize
from botorch_ext.models import fit_gp
from botorch_ext.strategies import Front
from tests.helpers import unit_box


def zdt1(x):
    return x[0], 1 - x[0] ** 0.5 + x[1]


def run(budget=24, **options):
    options.setdefault("strategy", Front())
    return minimize(options.pop("f", zdt1), [(0, 1)] * 2, budget, seed=0, progress=False, **options)


def share_of_the_hypervolume(X):
    Y = np.array([zdt1(x) for x in X.numpy()])
    return moocore.hypervolume(Y, ref=[1.1, 1.1]) / (1.1**2 - 1 / 3)


@pytest.mark.parametrize("q", [1, 4])
def test_it_covers_the_whole_front_where_the_default_aims_at_the_centre(q):
    assert share_of_the_hypervolume(run(q=q).X) > 0.94
    assert share_of_the_hypervolume(run(q=q, strategy=None).X) < 0.94


def test_under_noise_the_points_that_it_recommends_are_near_the_true_front():
    rng = np.random.default_rng(0)
    result = run(32, f=lambda x: zdt1(x) + 0.05 * rng.standard_normal(2), noisy=True, q=2)
    assert share_of_the_hypervolume(result.pareto_X) > 0.9


def test_a_reference_point_keeps_the_search_to_what_is_better():
    later = run(strategy=Front([0.6, 0.6])).Y[12:]
    assert (later <= 0.6).all()
    assert later[:, 0].max() - later[:, 0].min() > 0.3


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("q", [1, 3])
def test_its_batch_has_the_expected_hypervolume_improvement_of_botorchs(q):
    X = torch.rand(10, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    Y = torch.stack([(5 * X[:, 0]).sin() * X[:, 1], (4 * X[:, 0]).cos() - X[:, 1] ** 2], 1)
    model = fit_gp(X, Y, unit_box(2))
    ref_point = torch.tensor([-1.0, -2.0], dtype=torch.float64)
    boxes = FastNondominatedPartitioning(ref_point, Y)
    ours = Front(ref_point).propose(model, X, Y, unit_box(2), q, seed=0)
    if q == 1:
        acqf = ExpectedHypervolumeImprovement(model, ref_point.tolist(), boxes)
    else:
        sampler = SobolQMCNormalSampler(torch.Size([256]), seed=0)
        acqf = qLogExpectedHypervolumeImprovement(model, ref_point, boxes, sampler)
    theirs, _ = optimize_acqf(acqf, unit_box(2), q, 4, 128, sequential=True)
    values = acqf(torch.stack([ours, theirs])).detach()
    values = values if q == 1 else values.exp()
    assert values[0] > 0.98 * values[1]


def test_a_reference_point_and_a_target_are_refused_together():
    with pytest.raises(ValueError, match="Give only one"):
        run(strategy=Front([1, 1]), target=[1, 1])
