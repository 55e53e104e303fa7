import numpy as np
import pytest
import torch
from scipy import stats

from botorch_ext import Categorical, Optimizer
from botorch_ext import strategies as S
from tests.helpers import rand, unit_box
from tests.strategies.oracle import propose


def test_random_search_is_uniform():
    for column in propose(S.RandomSearch(), 200).T:
        assert stats.kstest(column.numpy(), "uniform").pvalue > 0.01


def test_a_latin_hypercube_has_one_point_in_each_slice_of_each_input():
    for column in propose(S.LatinHypercube(), 20).T:
        assert sorted((20 * column).long().tolist()) == list(range(20))


def test_offspring_come_from_the_best_points_and_more_from_the_better_ones():
    X = rand(200, 3)
    Y = X[:, :1]
    parents = X[Y[:, 0].topk(40).indices]
    children = S.Evolution(40, mutation_rate=0).propose(None, X, Y, unit_box(3), 200, seed=0)
    assert children[:, 0].min() > 0.7
    assert children[:, 0].mean() > parents[:, 0].mean() + 0.02
    assert torch.cdist(children, X).min() > 0


@pytest.mark.parametrize("n", [3, 5, 10, 23])
def test_a_design_tries_the_choices_of_each_category_equally_often(n):
    sizes = [2, 4, 7, 11]
    space = {f"factor {size}": Categorical(range(size)) for size in sizes}
    points = Optimizer(space, maximize=True, n_init=n, seed=n).ask(n)
    for name, size in zip(space, sizes, strict=True):
        counts = np.bincount([point[name] for point in points], minlength=size)
        assert counts.max() - counts.min() <= 1
