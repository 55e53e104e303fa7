"""HIGA-MO and MOI-MBO."""

import itertools

import moocore
import numpy as np
import pytest
import torch
from botorch.acquisition import PosteriorMean, PosteriorStandardDeviation
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.test_functions import Branin
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_ext import acquisition as A
from botorch_ext.models import freeze
from botorch_ext.optim import optimize_acqf_higa, optimize_acqf_moi
from botorch_ext.optim.moi import with_distance, worst
from tests.helpers import Landscape, assert_close, data, gp, rand, unit_box


def grid(bounds, n):
    return torch.cartesian_prod(*(torch.linspace(*pair, n).double() for pair in bounds.T.tolist()))


def best_volume(values, q):
    """The largest hypervolume of any q of the points, by dynamic programming along their front."""
    front = moocore.filter_dominated(values, maximise=True)
    x, y = front[np.argsort(front[:, 0])].T
    best = x * y
    for _ in range(q - 1):
        added = np.where(x[:, None] >= x, best + (x[:, None] - x) * y[:, None], 0)
        best = added.max(1)
    return best.max()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("q", [3, 20])
def test_higa_matches_the_best_points_of_a_dense_grid_on_the_thesis_example(seed, q):
    bounds = Branin().bounds
    X = torch.lerp(*bounds, rand(10, 2, seed=seed))
    Y, kernel = Branin()(X).unsqueeze(-1), ScaleKernel(MaternKernel(1.5, ard_num_dims=2))
    model = SingleTaskGP(
        X,
        Y,
        1e-5 * Y.var().expand_as(Y),
        covar_module=kernel,
        input_transform=Normalize(2, bounds=bounds),
    )
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    criteria = A.PIEI(freeze(model), Y.min(), maximize=False)
    batch, values = optimize_acqf_higa(criteria, bounds, q, seed=seed)
    assert_close(values, criteria(batch.unsqueeze(1)))
    volume = moocore.hypervolume(values.numpy(), ref=[0, 0], maximise=True)
    assert volume >= 0.99 * best_volume(criteria(grid(bounds, 400).unsqueeze(1)).numpy(), q)


def test_higa_moves_where_pi_and_ei_underflow():
    criteria = A.PIEI(freeze(gp(*data(30, 4))), 100.0)
    batch, values = optimize_acqf_higa(criteria, unit_box(4), 4, raw_samples=16, seed=0)
    assert (values == 0).all()
    assert (
        criteria.log_values(batch.unsqueeze(1)).max() > criteria.log_values(rand(999, 1, 4)).max()
    )


def test_higa_finds_the_known_pareto_set_of_three_criteria():
    corners = torch.eye(3, 4).double()
    criteria = [Landscape(lambda x, c=c: -(x - c).square().sum(-1)) for c in corners]
    batch, _ = optimize_acqf_higa(criteria, 2 * unit_box(4) - 0.5, 6, seed=0)
    assert (batch[:, :3].sum(-1) - 1).abs().max() < 0.03
    assert batch[:, 3].abs().max() < 0.03


VARIANTS = [
    variant
    for variant in itertools.product(["mean.se", "ei"], ["nn", "nb", None], ["first", "hv"])
    if variant[:2] != ("ei", None)
]


@pytest.mark.parametrize(("objectives", "distance", "selection"), VARIANTS)
def test_all_ten_moi_variants_reach_the_top_of_their_first_criterion(
    objectives, distance, selection
):
    model = freeze(gp(*data()))
    criteria = [PosteriorMean(model), PosteriorStandardDeviation(model)]
    criteria = [A.GeneralizedExpectedImprovement(model, 1.5, 1)] if objectives == "ei" else criteria
    batch, values = optimize_acqf_moi(
        criteria, unit_box(2), 5, distance=distance, selection=selection, seed=0
    )
    assert_close(values, A.StackedCriteria(criteria)(batch.unsqueeze(1)))
    assert values[:, 0].max() > criteria[0](rand(999, 1, 2)).quantile(0.97)


@pytest.mark.parametrize("seed", range(10))
def test_moi_drops_the_member_that_brute_force_drops(seed):
    values, points = rand(7, 2, seed=seed).numpy(), rand(7, 3, seed=seed + 99).numpy()
    gaps = np.linalg.norm(points[:, None] - points, axis=-1)
    better = [
        min([g for g, v in zip(row, values[:, 0], strict=True) if v > own], default=np.inf)
        for row, own in zip(gaps, values[:, 0], strict=True)
    ]
    members = values[None], gaps[None], np.full((1, 7), np.inf)
    assert with_distance(*members, "nb")[0, :, 2] == pytest.approx(better)
    (objectives,) = with_distance(*members, "nn")
    assert objectives[:, 2] == pytest.approx(np.sort(gaps)[:, 1])

    last = np.arange(7)
    while not (top := moocore.is_nondominated(objectives[last], maximise=True)).all():
        last = last[~top]
    assert worst(objectives[None], "first") == last[objectives[last, 0].argmin()]
    scaled = (objectives - objectives.min(0)) / np.ptp(objectives, axis=0)
    left = [
        moocore.hypervolume(
            np.vstack([scaled[last[last != i]], [-1] * 3]), ref=[-1] * 3, maximise=True
        )
        for i in last
    ]
    assert worst(objectives[None], "hv") == last[np.argmax(left)]
