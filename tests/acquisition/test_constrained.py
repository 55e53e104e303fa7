import moocore
import numpy as np
import pytest
import torch
from botorch.acquisition.multi_objective import ExpectedHypervolumeImprovement
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning

from botorch_ext.acquisition.constrained import log_hypervolume_improvement
from botorch_ext.models import freeze
from botorch_ext.numerics.improvement.hypervolume import non_dominated_boxes
from tests.helpers import assert_close, data, gp, rand, value_and_grad


@pytest.mark.parametrize("m", [1, 2, 3, 6])
def test_the_cells_are_what_the_front_leaves_free(m):
    front = rand(15, m).numpy()
    free = 1 - moocore.hypervolume(front, ref=np.zeros(m), maximise=True)
    for most, least in ((10**6, 1 - 1e-9), (60, 0.9)):
        lower, upper = non_dominated_boxes(front, np.zeros(m), most)
        volume = (upper.clip(max=1) - lower).prod(1).sum()
        assert len(lower) <= most and least * free <= volume <= free + 1e-12


@pytest.mark.parametrize("m", [2, 3])
@pytest.mark.parametrize("prepare", [freeze, lambda model: model])
def test_filling_is_botorchs_expected_hypervolume_improvement(m, prepare):
    X, Y = data(m=m)
    model, corner, points = gp(X, Y), Y.amin(0), rand(20, 1, 2, seed=3)
    peer = ExpectedHypervolumeImprovement(
        model, corner.tolist(), FastNondominatedPartitioning(corner, Y)
    )
    acqf = log_hypervolume_improvement(prepare(model), corner, Y)
    assert_close(
        value_and_grad(lambda X: acqf(X).exp(), points), value_and_grad(peer, points), 1e-6
    )
    far = log_hypervolume_improvement(prepare(model), corner, Y + 1e4)
    assert all(t.isfinite().all() for t in value_and_grad(far, points))
    assert torch.autograd.gradcheck(acqf, points[:2].clone().requires_grad_())
