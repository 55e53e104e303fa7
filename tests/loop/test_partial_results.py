"""Results of which only some outcomes were measured."""

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP

from botorch_ext import Optimizer, minimize
from botorch_ext import strategies as S
from botorch_ext.models import BootstrapGP
from botorch_ext.numerics.outcomes.gaps import is_due_to_chance, is_due_to_place, worst_nearby
from tests.helpers import rand

A = np.linspace(0, 1, 12)
STRENGTH = np.cos(5 * A)
GLOSS = np.where(A < 0.45, np.nan, A)


def two_column_gp(X, Y, bounds):
    assert Y.shape[1] == 2 and Y.isfinite().all()
    model = SingleTaskGP(X, Y, torch.full_like(Y, 1e-6))
    model.covar_module.lengthscale = 0.2
    return model


def unfrozen_gp(X, Y, bounds):
    return BootstrapGP(X, Y, bounds, replicates=2, seed=0)


@pytest.mark.parametrize("factory", [None, two_column_gp, unfrozen_gp])
@pytest.mark.parametrize("strategy", [None, S.Front(), S.MSPOT(archive=True)])
def test_each_outcome_is_modelled_on_its_own_rows_and_no_gap_is_on_the_front(factory, strategy):
    options = {"model_factory": factory, "strategy": strategy, "seed": 0}
    optimizer = Optimizer([(0, 1)], maximize=[True, True], **options)
    optimizer.tell(A[:, None], np.stack([STRENGTH, GLOSS], 1))
    mean, std = optimizer.predict([[A[1]], [A[9]]])
    assert mean[:, 0].tolist() == pytest.approx(STRENGTH[[1, 9]], abs=0.02)
    assert std[0, 1] > 5 * std[1, 1]
    result = optimizer.result()
    assert not result.failures and (result.pareto_X >= 0.45).all()
    np.testing.assert_array_equal(result.to_frame()[["y0", "y1"]].T, [STRENGTH, GLOSS])
    assert len(optimizer.ask(2)) == 2


@pytest.mark.parametrize("noisy", [False, True])
def test_a_point_counts_once_its_constraint_is_measured_too(noisy):
    optimizer = Optimizer([(0, 1)], maximize=True, constraints=1, noisy=noisy, seed=0)
    optimizer.tell(A[:, None], [[a, None] for a in A])
    result = optimizer.result()
    assert result.x is None and not result.feasible and "measured" in result.message
    assert optimizer.predict([[0.5]])[0].isnan().tolist() == [[False, True]]
    assert len(optimizer.ask(2)) == 2
    optimizer.tell(A[[3, 6], None], [[None, -1.0], [None, -1.0]])
    assert optimizer.result().x == A[6] and optimizer.result().fun == pytest.approx(A[6], abs=0.01)


def test_known_noise_with_gaps():
    optimizer = Optimizer([(0, 1)], maximize=[True, True], seed=0)
    Y = np.stack([STRENGTH, GLOSS], 1)
    optimizer.tell(A[:, None], Y, Yvar=1e-4 + 0 * Y)
    assert optimizer.predict([[A[1]]])[0][0, 0] == pytest.approx(STRENGTH[1], abs=0.02)
    assert optimizer.result().x >= 0.45 and len(optimizer.ask(2)) == 2


def limited(x):
    return ((x - 0.7) ** 2).sum(), x[1] - 0.9


@pytest.mark.parametrize("missing", [np.nan, np.inf])
@pytest.mark.parametrize("seed", range(2))
def test_the_search_leaves_a_region_where_an_outcome_is_never_had(missing, seed):
    def f(x):
        loss, excess = limited(x)
        return loss, missing if x[0] > 0.5 else excess

    result = minimize(f, [(0, 1)] * 2, 40, constraints=1, seed=seed, progress=False)
    assert result.Y[:, 0].isfinite().all() and not result.failures
    # The best that can be had is 0.04.
    assert result.x[0] <= 0.5 and result.fun < 0.08


def test_gaps_by_chance_cost_little():
    rng = np.random.default_rng(0)

    def f(x):
        return np.where(rng.random(2) < [0, 0.4], np.nan, limited(x))

    assert minimize(f, [(0, 1)] * 2, 30, constraints=1, seed=0, progress=False).fun < 1e-4


@pytest.mark.parametrize("share", [0.1, 0.5, 0.8])
def test_gaps_are_put_down_to_their_place_only_where_they_gather(share):
    X = rand(400, 2)
    by_chance = rand(400, seed=1) < share
    assert is_due_to_place(X, by_chance).sum() <= 0.05 * by_chance.sum()
    by_place = X[:, 0] < share
    assert is_due_to_place(X, by_place).sum() >= 0.6 * by_place.sum()


def test_scattered_failures_are_put_down_to_chance_and_those_along_an_edge_are_not():
    X = rand(400, 2)
    scattered = rand(400, seed=1) < 0.2
    assert is_due_to_chance(X, scattered).sum() >= 0.95 * scattered.sum()
    assert not is_due_to_chance(X, X[:, 0] < 0.2).any()


def test_a_failure_gets_the_worst_of_its_surroundings_which_widen_with_distance():
    X = torch.linspace(0, 1, 11, dtype=torch.float64).unsqueeze(1)
    failures = X.new_tensor([[-0.01], [-0.35], [-2.0]])
    assert worst_nearby(failures, X, -X)[:, 0].tolist() == pytest.approx([-0.1, -0.3, -1.0])
