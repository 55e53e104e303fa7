"""A `Box` goes wherever `bounds` does, and its discrete columns keep their meaning there."""

import matplotlib
import torch

from botorch_ext import acquisition as A
from botorch_ext import minimize, plot
from botorch_ext.models import BootstrapGP, fit_gp
from botorch_ext.optim import Box
from tests.helpers import Landscape, assert_close, data, tensor

matplotlib.use("Agg")

BOX = Box(tensor([[0, 0], [5, 3]]), integers=[0], categories=[1])
X = (data()[0] * tensor([5, 3])).round()
Y = data()[1]


def test_the_models_take_their_categories_from_it():
    points = X.flip(0) + tensor([0.5, 0])
    expected = fit_gp(X, Y, BOX.bounds, categories=[1]).posterior(points).mean
    for model in (fit_gp(X, Y, BOX), BootstrapGP(X, Y, Box(BOX), replicates=2)):
        assert_close(model.posterior(points).mean, expected, 1e-6)


def test_a_niche_reaches_into_no_other_category():
    flat = Landscape(lambda x: 0 * x[..., 0])
    niching = A.NichingAcquisition(flat, BOX, radius=0.9, X_pending=tensor([[2, 1]]))
    values = niching(tensor([[2, category] for category in range(4)]).unsqueeze(1))
    assert (values < 0).tolist() == [False, True, False, False]


def test_it_is_a_space():
    result = minimize(lambda x: abs(x[0] - 2) + (x[1] != 3), BOX, 30, seed=0, progress=False)
    assert result.x.tolist() == [2, 3] and len(result.X.unique(dim=0)) == len(result.X) == 24


def test_the_figures_take_it():
    model = fit_gp(X, Y, BOX)
    assert plot.criterion(A.LogMGFI(model, 1.0, 1.0), BOX).get_xlim() == (0, 5)
    sample = plot.pi_ei_front(A.PIEI(model, 1.0), BOX).collections[0].get_offsets()
    assert len(sample) == 24 and torch.tensor(sample).isfinite().all()
