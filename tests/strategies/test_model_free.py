import numpy as np
import pytest
import torch
from pymoo.operators.crossover.sbx import cross_sbx
from pymoo.operators.mutation.pm import mut_pm
from scipy import stats

from botorch_ext import Categorical, Optimizer
from botorch_ext import strategies as S
from botorch_ext.numerics.regions.box import Box
from botorch_ext.optim.evolutionary import breed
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


@pytest.mark.parametrize("pair", [(0.3, 0.6), (0.99, 0.02), (0.0, 0.1), (0.95, 0.95)])
@pytest.mark.parametrize("rate", [0.0, 0.3, 1.0])
def test_children_are_distributed_as_those_of_pymoos_operators(pair, rate):
    n = 20_000
    parents = np.tile(np.reshape(pair, (2, 1, 1)), (1, n, 1))
    rng = np.random.default_rng(0)
    limits = np.zeros(1), np.ones(1)
    ones = np.ones((n, 1))
    crossed = cross_sbx(parents, *limits, 15 * ones, ones, ones / 2, random_state=rng)[0]
    theirs = mut_pm(crossed, *limits, 15 * ones[:, 0], rate * ones[:, 0], False, random_state=rng)
    ours = breed(parents, rate, Box(unit_box(1)), rng)
    assert stats.ks_2samp(ours[:, 0], theirs[:, 0], method="asymp").pvalue > 1e-3
