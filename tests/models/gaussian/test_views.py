"""Models that are derived from another take every argument of `Model.posterior`."""

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform

from botorch_ext.models import BootstrapGP, fit_gp
from botorch_ext.models.gaussian.conditioning import fantasize
from botorch_ext.models.gaussian.views import with_signs
from tests.helpers import assert_close, data, rand, tensor, unit_box

X, Y = data(m=2)
YVAR = tensor([0.5, 0.25]).expand_as(Y)
POINTS = rand(4, 3, 2, seed=1)


def fitted():
    return fit_gp(X, Y, unit_box(2), Yvar=YVAR)


VIEWS = {
    "bootstrap": lambda: BootstrapGP(X, Y, unit_box(2), replicates=2, Yvar=YVAR),
    "oriented": lambda: with_signs(fitted(), tensor([1, -1])),
    "told": lambda: fantasize(fitted(), rand(2, 2, seed=2)),
}


@pytest.mark.parametrize("build", VIEWS.values(), ids=VIEWS)
@pytest.mark.parametrize("noise", [True, rand(4, 3, 2, seed=3)], ids=["its own", "given"])
def test_noise_adds_what_it_adds_to_the_plain_gp(build, noise):
    added = [
        model.posterior(POINTS, observation_noise=noise).variance - model.posterior(POINTS).variance
        for model in (build(), fitted())
    ]
    assert_close(*added)
    assert (added[0] > 0).all()


@pytest.mark.parametrize("build", VIEWS.values(), ids=VIEWS)
def test_outputs_are_chosen_before_the_transform(build):
    model, double = build(), ScalarizedPosteriorTransform(tensor([2.0]))
    whole, part = model.posterior(POINTS), model.posterior(POINTS, [1], False, double)
    assert_close((part.mean, part.variance), (2 * whole.mean[..., 1:], 4 * whole.variance[..., 1:]))


def test_a_transform_as_the_second_argument_still_works():
    model, summed = VIEWS["bootstrap"](), ScalarizedPosteriorTransform(torch.ones(2).double())
    assert_close(model.posterior(POINTS, summed).mean[..., 0], model.posterior(POINTS).mean.sum(-1))
