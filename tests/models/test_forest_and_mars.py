import numpy as np
import pytest
import torch
from botorch.acquisition import PosteriorMean
from sklearn.ensemble import RandomForestRegressor

from botorch_ext.models import MARS, RandomForest
from botorch_ext.numerics.sampling import draw_seed
from tests.helpers import assert_close, data, rand


def test_the_forest_predicts_as_scikit_learns():
    (X, Y), points = data(40), rand(50, 2, seed=1)
    Y = (Y - Y.mean()) / Y.std(correction=0)
    X = (X - X.amin(0)) / (X.amax(0) - X.amin(0))
    peer = RandomForestRegressor(100, random_state=draw_seed(np.random.default_rng(0))).fit(
        X, Y[:, 0]
    )
    posterior = RandomForest(X, Y, seed=0).posterior(points)
    assert_close(posterior.mean[:, 0].numpy(), peer.predict(points), 0.02)
    assert (posterior.variance > 0).all()


def test_mars_recovers_an_additive_function_and_drops_the_idle_inputs():
    def f(X):
        return torch.stack([3 * (X[:, 0] - 0.5).abs() + 2 * X[:, 1], 5 - X[:, 2]], 1)

    X, points = rand(150, 8), rand(100, 8, seed=1)
    model = MARS(X, f(X))
    assert_close(model.posterior(points).mean, f(points), rtol=0, atol=0.06)
    assert set(model.column.tolist()) == {0, 1, 2}


@pytest.mark.parametrize("cls", [MARS, RandomForest])
def test_units_do_not_matter_and_botorch_can_use_them(cls):
    (X, Y), points = data(40), rand(7, 1, 2, seed=1)
    plain, scaled = (
        PosteriorMean(cls(X, Y))(points),
        PosteriorMean(cls(1e6 + X, 1e-9 * Y))(1e6 + points),
    )
    assert_close(1e9 * scaled, plain, 1e-4 if cls is MARS else 0.15)


@pytest.mark.parametrize("cls", [MARS, RandomForest])
@pytest.mark.parametrize("rows", [[0], [0, 0, 0, 0, 0], [0, 1, 2, 3, 4]])
def test_tiny_and_constant_data(cls, rows):
    X = rand(5, 3)[rows]
    assert_close(
        cls(X, torch.ones_like(X[:, :2])).posterior(rand(4, 3)).mean, torch.ones(4, 2).double()
    )
