import numpy as np
import pytest
import torch

from botorch_ext import Integer, Real, minimize
from botorch_ext.numerics.outcomes.thinning import spaced_rows
from tests.helpers import rand


def two_peaks(k):
    return -np.exp(-((k - 8) ** 2) / 60) - 1.6 * np.exp(-((k - 33) ** 2) / 3)


@pytest.mark.parametrize(("seed", "q"), [(0, 1), (1, 1), (2, 4)])
def test_a_narrow_peak_of_a_noisy_grid_is_found_beside_a_broad_one(seed, q):
    rng = np.random.default_rng(seed)

    def loss(point):
        return two_peaks(point["k"]) + 0.02 * rng.standard_normal()

    assert minimize(loss, {"k": Integer(0, 40)}, 40, q=q, noisy=True, seed=seed).x == {"k": 33}


@pytest.mark.parametrize("seed", [0, 1])
def test_the_wider_search_does_not_repeat_its_own_points(seed):
    result = minimize(lambda point: two_peaks(point["k"]), {"k": Real(0, 40)}, 40, seed=seed)
    assert result.x["k"] == pytest.approx(33, abs=0.1)


@pytest.mark.parametrize("q", [1, 4])
def test_the_search_goes_on_exploring_once_a_bowl_is_used_up(q):
    X = minimize(lambda x: ((x - 0.3) ** 2).sum(), [(0, 1)], 48, q=q, seed=0).X
    line = torch.linspace(0, 1, 200, dtype=X.dtype)
    assert (X - 0.3).abs().min() < 1e-5
    assert (line - X).abs().amin(0).max() < 0.08


def test_a_noisy_grid_that_is_used_up_is_repeated():
    rng = np.random.default_rng(0)

    def loss(point):
        return abs(point["k"] - 2) + 0.1 * rng.standard_normal()

    result = minimize(loss, {"k": Integer(0, 4)}, 20, q=2, noisy=True, seed=0)
    assert len(result.Y) == 20
    assert result.x == {"k": 2}


def test_spaced_rows_are_apart_and_each_dropped_one_is_close_to_a_better_one():
    X = rand(200, 2)
    y = X.sum(1).sin()
    rows = spaced_rows(X, y, 0.1)
    assert torch.pdist(X[rows]).min() > 0.1
    is_covered = (torch.cdist(X, X[rows]) <= 0.1) & (y[rows] >= y[:, None])
    assert is_covered.any(1).all()
