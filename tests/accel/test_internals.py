"""Each of these fails when BoTorch changes something private that `accel` relies on."""

import pytest
import torch
from botorch.acquisition import (
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.acquisition.multi_objective import qNoisyExpectedHypervolumeImprovement
from botorch.models import SingleTaskGP
from torch.testing import assert_close

from botorch_ext.accel import internals
from tests.helpers import tensor
from tests.test_botorch_internals import X, Y, normalized_gp


def test_a_monte_carlo_criterion_shows_its_constraints_and_smoothing():
    constraints = [torch.sin]
    acqf = qLogExpectedImprovement(
        normalized_gp(), 0.0, constraints=constraints, eta=0.1, tau_max=0.2, tau_relu=0.3
    )
    assert internals.outcome_constraints(acqf) is constraints
    attributes = internals.attributes_of(acqf)
    assert [attributes[name] for name in ("_eta", "tau_max", "tau_relu")] == [0.1, 0.2, 0.3]
    assert {"model", "best_f"} <= attributes.keys() and "training" not in attributes


def test_noisy_ei_shows_what_each_draw_has_to_beat():
    acqf = qLogNoisyExpectedImprovement(normalized_gp(), X)
    assert_close(internals.best_at_baseline(acqf), acqf.baseline_obj.amax(-1))


@pytest.mark.parametrize("max_iep", [0, 2])
def test_noisy_hypervolume_shows_whether_it_caches_pending_points(max_iep):
    model = SingleTaskGP(X / 10, torch.cat([Y, -Y], 1))
    acqf = qNoisyExpectedHypervolumeImprovement(model, [-2.0, -2.0], X / 10, max_iep=max_iep)
    assert internals.caches_every_pending_point(acqf) == (max_iep == 0)


def test_noisy_hypervolume_replaces_its_boxes_and_leaves_the_old_ones_alone():
    model = SingleTaskGP(X / 10, torch.cat([Y, -Y], 1))
    acqf = qNoisyExpectedHypervolumeImprovement(model, [-2.0, -2.0], X / 10)
    boxes = internals.copy_onto(acqf, {}).partitioning
    assert boxes is acqf.partitioning
    before = boxes.get_hypercell_bounds().clone()
    acqf.set_X_pending(X[:2] / 7)
    assert acqf.partitioning is not boxes
    assert torch.equal(boxes.get_hypercell_bounds(), before)


def test_choices_are_filtered_as_in_botorchs_discrete_optimizer():
    at_least_2 = [(torch.tensor([0]), tensor([1]), 2.0)]
    remaining = internals.remaining_choices(tensor([[1], [2], [3]]), tensor([[3]]), at_least_2)
    assert remaining.tolist() == [[2]]
