"""One fitted model, with BoTorch's own predictions on a grid to judge a strategy's points by."""

import torch
from botorch.acquisition import LogExpectedImprovement

from tests.helpers import data, gp, unit_box

GRID = torch.cartesian_prod(*[torch.linspace(0, 1, 60, dtype=torch.float64)] * 2)
X, Y = data()
MODEL = gp(X, Y)


def propose(strategy, q, **options):
    return strategy.propose(MODEL, X, Y, unit_box(2), q, **{"seed": 0, **options})


def mean_and_sigma(points):
    with torch.no_grad():
        posterior = MODEL.posterior(points.unsqueeze(1))
    return posterior.mean.view(-1), posterior.variance.view(-1).sqrt()


def pi_and_ei(points):
    mean, sigma = mean_and_sigma(points)
    with torch.no_grad():
        ei = LogExpectedImprovement(MODEL, Y.max())(points.unsqueeze(1)).exp()
    return torch.special.ndtr((mean - Y.max()) / sigma), ei


def log_mgfi(points, t, scale):
    """Equation 4.14 of Wang (2018)."""
    mean, sigma = mean_and_sigma(points)
    delta = (mean - Y.max()) / scale
    sigma = sigma / scale
    log_probability = torch.special.log_ndtr(delta / sigma + sigma * t)
    return log_probability + (delta - 1) * t + (sigma * t) ** 2 / 2


def is_maximum(acqf, point):
    """Whether the point is as good as any of the grid."""
    return acqf(point.view(1, 2)) >= acqf(GRID).max() - 1e-4


def lag_behind_front(criteria, points):
    """By how much of their ranges some grid point beats each point in all the criteria at once."""
    on_grid = torch.stack(criteria(GRID), -1)
    leads = on_grid - torch.stack(criteria(points), -1).unsqueeze(1)
    return (leads / (on_grid.amax(0) - on_grid.amin(0))).amin(-1).amax(-1)


def assert_maximises(acq_function, point):
    """`is_maximum` for an acquisition function, which takes each point as a batch of one."""
    with torch.no_grad():
        assert is_maximum(lambda points: acq_function(points.unsqueeze(1)), point)
