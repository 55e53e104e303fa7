import pytest
import torch

from botorch_ext import strategies as S
from tests.strategies.oracle import GRID, X, is_maximum, mean_and_sigma, pi_and_ei, propose


def mean(points):
    return mean_and_sigma(points)[0]


def log_ei(points):
    return pi_and_ei(points)[1].log()


def test_the_first_points_maximise_the_mean_and_ei_of_one_and_the_same_model():
    batch = propose(S.SMBOEA(), 15)
    assert len(batch.unique(dim=0)) == 15
    assert is_maximum(mean, batch[0])
    assert is_maximum(log_ei, batch[1])


def test_a_conditioned_ei_point_moves_away_from_the_first():
    plain = propose(S.SMBOEA(), 2)
    conditioned = propose(S.SMBOEA(conditioned=True), 2)
    assert not is_maximum(log_ei, conditioned[1])
    assert torch.pdist(conditioned) > torch.pdist(plain)


@pytest.mark.parametrize(("iteration", "criterion"), [(0, log_ei), (1, mean)])
def test_single_points_take_turns(iteration, criterion):
    assert is_maximum(criterion, propose(S.SMBOEA(), 1, iteration=iteration))


def test_the_evolutionary_filler_stays_nearer_to_evaluated_points_than_a_random_one():
    def distance(filler):
        return torch.cdist(propose(S.SMBOEA(filler), 60)[2:], X).amin(1).median()

    assert distance("ea") < 0.8 * distance("random")


def test_the_space_filling_point_is_about_the_farthest_from_all_others():
    batch = propose(S.SMBOEA(space_filling=True), 4)
    others = torch.cat([X, batch[:2]])
    assert torch.cdist(batch[2:3], others).min() > 0.8 * torch.cdist(GRID, others).amin(1).max()


def test_screened_offspring_have_a_higher_ei():
    plain, screened = (propose(S.SMBOEA(screened=flag), 12)[2:] for flag in (False, True))
    assert log_ei(screened).min() > log_ei(plain).median()
