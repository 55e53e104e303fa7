import moocore
import pytest
import torch
from sklearn.linear_model import LinearRegression

from botorch_ext import strategies as S
from tests.helpers import assert_close, data, gp, tensor, unit_box
from tests.strategies.oracle import GRID

X, Y = data(n=25, m=2)
MODEL = gp(X, Y)


def predicted(points):
    with torch.no_grad():
        return MODEL.posterior(points.unsqueeze(1)).mean.squeeze(1).numpy()


@pytest.mark.parametrize("search", ["sampling", "nsga2", "smsemoa"])
def test_the_batch_covers_the_predicted_front(search):
    batch = S.MSPOT("gp", search).propose(MODEL, X, Y, unit_box(2), 10, seed=0)
    front = moocore.filter_dominated(predicted(GRID), maximise=True)
    volume = moocore.Hypervolume(ref=front.min(0) - 0.1, maximise=True)
    assert volume(predicted(batch)) > 0.85 * volume(front) > volume(predicted(X[:10]))


def test_a_pending_point_keeps_the_batch_away_from_its_part_of_the_front():
    first = S.MSPOT().propose(MODEL, X, Y, unit_box(2), 2, seed=0)
    second = S.MSPOT().propose(MODEL, X, Y, unit_box(2), 2, X_pending=first, seed=1)
    assert torch.cdist(first, second).min() > 0.05


@pytest.mark.parametrize("n", [2, 30])
def test_the_linear_surrogate_is_scikit_learns_least_squares(n):
    bounds = tensor([[0.0, -100.0], [1.0, 300.0]])
    model = S.MSPOT("linear").surrogate(torch.lerp(*bounds, X[:n]), Y[:n], bounds)
    ours = model.posterior(torch.lerp(*bounds, GRID)).mean
    assert_close(ours.numpy(), LinearRegression().fit(X[:n], Y[:n]).predict(GRID))
