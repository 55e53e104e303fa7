"""The samplers under the switch, against BoTorch's."""

import numpy as np
import pytest
import torch
from botorch.acquisition import qMaxValueEntropy
from botorch.acquisition.objective import (
    GenericMCObjective,
    LinearMCObjective,
    ScalarizedPosteriorTransform,
)
from botorch.exceptions.errors import InfeasibilityError
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelListGP
from botorch.sampling.pathwise import get_matheron_path_model
from botorch.utils import sampling
from scipy.stats import beta, ks_2samp, kstest
from torch.testing import assert_close

from botorch_ext import accel
from botorch_ext.accel import sampling as pool
from tests.accel.drop_in.cases import BOUNDS
from tests.accel.test_fast_forwards import MODELS, WEIGHTS, like, single
from tests.helpers import rand, tensor, unit_box

pytestmark = pytest.mark.filterwarnings("error:A fast route")

CANDIDATES = rand(300, 2, seed=5)


@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.parametrize("model", MODELS)
def test_the_maxima_are_botorchs_from_the_same_seed(model, maximize):
    def maxima():
        torch.manual_seed(0)
        return qMaxValueEntropy(gp, like(gp, CANDIDATES), maximize=maximize).posterior_max_values

    gp = MODELS[model]()
    with accel.profile() as report:
        ours = maxima()
    assert [row.route for row in report.rows] == ["frozen"]
    assert_close(ours, maxima(), rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    ("make", "transform"),
    [
        (single, None),
        (MODELS["float32"], None),
        (MODELS["warped"], torch.neg),
        (lambda: single(2), lambda Y: Y.prod(-1)),
        (
            lambda: ModelListGP(single(), MODELS["normalised, with fixed noise"]()),
            lambda Y: Y @ WEIGHTS,
        ),
    ],
)
def test_the_optima_of_paths_are_as_high_as_botorchs(make, transform):
    model = make()
    paths = get_matheron_path_model(model, torch.Size([4]))
    arguments = paths, like(model, BOUNDS), 128, 4, transform
    with accel.profile() as report:
        X, values = sampling.optimize_posterior_samples(*arguments, return_transformed=True)
        _, outputs = sampling.optimize_posterior_samples(*arguments)
    assert [row.route for row in report.rows] == ["closed form"]
    their_X, theirs = sampling.optimize_posterior_samples(*arguments, return_transformed=True)
    assert (X.shape, values.shape, outputs.shape) == (
        their_X.shape,
        theirs.shape,
        (4, model.num_outputs),
    )
    assert (values >= theirs - 1e-3 * theirs.abs()).all()


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("default", {}),
        ("a sum of kernels", {"objective": LinearMCObjective(-WEIGHTS)}),
        ("default", {"posterior_transform": ScalarizedPosteriorTransform(WEIGHTS)}),
    ],
)
def test_the_best_candidate_has_botorchs_distribution(model, options, monkeypatch):
    monkeypatch.setattr(pool, "_FIRST_BLOCK", 8)
    strategy = MaxPosteriorSampling(MODELS[model](1 + bool(options)), **options)
    with torch.no_grad():
        theirs = strategy(CANDIDATES, 4000)
    with accel.profile() as report:
        ours = torch.cat([strategy(CANDIDATES, 20) for _ in range(30)])
    assert [row.route for row in report.rows] == ["frozen"]
    for direction in np.array([[1, 0], [0, 1], [1, 1]]):
        assert ks_2samp(ours.numpy() @ direction, theirs.numpy() @ direction).pvalue > 1e-3


@pytest.mark.parametrize("replacement", [True, False])
def test_no_candidate_that_is_left_out_would_have_been_chosen(replacement, monkeypatch):
    def then_the_rest(draws, X, *arguments):
        contenders(draws, X, *arguments)
        drawn.append(len(draws.points))
        expected.append(strategy.maximize_samples(draws.points, draws.values, 6))
        draws.add(X[torch.cdist(X, draws.points).amin(1) > 1e-6])

    drawn, expected = [], []
    contenders = pool._draw_contenders
    monkeypatch.setattr(pool, "_FIRST_BLOCK", 8)
    monkeypatch.setattr(pool, "_draw_contenders", then_the_rest)
    strategy = MaxPosteriorSampling(single(), replacement=replacement)
    with accel.profile():
        for _ in range(10):
            assert torch.equal(strategy(CANDIDATES, 6), expected[-1])
    assert max(drawn) < len(CANDIDATES) / 2


@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ({"objective": GenericMCObjective(lambda Y, X=None: Y[..., 0].cos())}, (CANDIDATES, 2)),
        ({}, (CANDIDATES.view(3, -1, 2), 2)),
        ({}, (CANDIDATES, 2, True)),
    ],
)
def test_other_calls_give_botorchs_very_candidates(options, arguments):
    strategy = MaxPosteriorSampling(single(), **options)
    torch.manual_seed(0)
    theirs = strategy(*arguments)
    torch.manual_seed(0)
    with accel.profile() as report:
        assert torch.equal(strategy(*arguments), theirs)
    assert [row.route for row in report.rows] == ["BoTorch"]


@pytest.mark.parametrize("d", [3, 20])
@pytest.mark.parametrize("kind", ["inequality_constraints", "equality_constraints"])
def test_points_of_a_simplex_are_uniform_and_follow_their_seed(d, kind):
    arguments = {kind: [(torch.arange(d), -torch.ones(d).double(), -1.0)], "seed": 1}
    with accel.profile() as report:
        points = sampling.get_polytope_samples(256, unit_box(d), **arguments)
        assert d > 3 or torch.equal(
            points, sampling.get_polytope_samples(256, unit_box(d), **arguments)
        )
    assert [row.route for row in report.rows] == ["parallel chains"]
    marginal = beta(1, d - (kind == "equality_constraints"))
    assert kstest(points.flatten(), marginal.cdf).pvalue > 0.01


def test_a_start_outside_the_polytope_is_botorchs_error():
    faces = tensor([[1], [-1]]), tensor([[1], [1]])
    with accel.profile(), pytest.raises(InfeasibilityError):
        sampling.sample_polytope(*faces, tensor([[2]]))
