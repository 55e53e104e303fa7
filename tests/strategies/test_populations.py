from unittest import mock

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.sampling import SobolQMCNormalSampler

from botorch_ext import strategies as S
from botorch_ext.models import fit_gp
from botorch_ext.optim import moi
from tests.helpers import rand, unit_box
from tests.strategies.oracle import (
    GRID,
    lag_behind_front,
    mean_and_sigma,
    pi_and_ei,
    propose,
)


@pytest.mark.parametrize("polish", [True, False])
def test_each_niche_holds_the_best_ei_outside_the_higher_niches(polish):
    batch = propose(S.Niching(0.3, polish=polish), 5)
    _, ei = pi_and_ei(batch)
    batch = batch[ei.argsort(descending=True)]
    assert torch.pdist(batch).min() >= 0.3 - 1e-6
    assert pi_and_ei(batch)[1][0] >= 0.999 * pi_and_ei(GRID)[1].max()
    for i in (1, 2):
        is_free = torch.cdist(GRID, batch[:i]).amin(1) > 0.3
        nearby = GRID[is_free & ((GRID - batch[i]).norm(dim=1) < 0.1)]
        assert pi_and_ei(batch)[1][i] >= 0.9 * pi_and_ei(nearby)[1].max()


def test_a_filled_batch_has_every_worthwhile_peak_and_is_worth_more_than_an_unfilled_one():
    X = rand(40, 2)
    Y = (10 * X).sin().sum(-1, keepdim=True)
    model = fit_gp(X, Y, unit_box(2))
    filled, unfilled = (
        S.Niching(fill=fill).propose(model, X, Y, unit_box(2), 8, seed=0) for fill in (None, False)
    )
    ei = LogExpectedImprovement(model, Y.max())(GRID.unsqueeze(1)).exp()
    image = ei.view(1, 60, 60)
    is_peak = (image == torch.nn.functional.max_pool2d(image, 9, 1, 4)).view(-1)
    worthwhile = GRID[is_peak & (ei > 0.12 * ei.max())]
    assert 1 < len(worthwhile) < 8
    assert torch.cdist(worthwhile, filled).amin(1).max() < 0.03
    q_ei = qLogExpectedImprovement(
        model, Y.max(), SobolQMCNormalSampler(torch.Size([4096]), seed=0)
    )
    assert q_ei(filled) > q_ei(unfilled)


def test_the_pi_ei_batch_spans_the_front_of_pi_against_ei():
    batch = propose(S.PIEI(), 6)
    assert lag_behind_front(pi_and_ei, batch).max() < 1e-3
    for found, on_grid in zip(pi_and_ei(batch), pi_and_ei(GRID), strict=True):
        assert found.max() > 0.98 * on_grid.max()


def test_moi_without_distances_spans_the_front_of_mean_against_sigma():
    batch = propose(S.MOIMBO(distance=None, selection="hv"), 6)
    assert lag_behind_front(mean_and_sigma, batch).max() < 0.03
    for found, on_grid in zip(mean_and_sigma(batch), mean_and_sigma(GRID), strict=True):
        assert found.max() > 0.9 * on_grid.max()


@pytest.mark.parametrize("distance", ["nn", "nb"])
def test_a_distance_objective_spreads_moi_s_batch(distance):
    def spacing(distance):
        strategy = S.MOIMBO("ei", distance, "hv")
        return sum(torch.pdist(propose(strategy, 5, seed=seed)).min() for seed in range(8))

    assert spacing(distance) > 3 * spacing(None)


def test_selection_by_the_first_objective_gathers_moi_s_batch_at_the_best_prediction():
    mean, _ = mean_and_sigma(propose(S.MOIMBO(), 5))
    assert mean.min() > 0.98 * mean_and_sigma(GRID)[0].max()


@pytest.mark.parametrize(("brood", "size"), [(1, 1), (None, 5)])
def test_moi_breeds_as_many_children_at_once_as_asked(brood, size):
    with mock.patch.object(moi, "breed", wraps=moi.breed) as breed:
        batch = propose(S.MOIMBO(brood=brood), 5)
    assert {call.args[0].shape[1] for call in breed.call_args_list} == {size}
    assert breed.call_count * size == 400
    assert mean_and_sigma(batch)[0].max() > 0.99 * mean_and_sigma(GRID)[0].max()
