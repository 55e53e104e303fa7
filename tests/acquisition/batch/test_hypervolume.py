"""The hypervolume gain against moocore's volumes of plain draws, and against BoTorch."""

import copy
import pickle

import botorch.optim
import moocore
import numpy as np
import pytest
import torch
from botorch.acquisition.multi_objective.objective import (
    GenericMCMultiOutputObjective,
    IdentityMCMultiOutputObjective,
)
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP
from torch.testing import assert_close

from botorch_ext import optim
from botorch_ext.acquisition import qLogHypervolumeGain
from botorch_ext.numerics.improvement.hypervolume import DrawBoxes
from tests.accel.drop_in.cases import BOUNDS, PENDING, X, Y, gp, qnehvi, sampler
from tests.helpers import newer, rand, tensor, value_and_grad

EnsembleMapSaasSingleTaskGP = newer("botorch.models.map_saas.EnsembleMapSaasSingleTaskGP")

BATCHES = rand(4, 3, 2, seed=11)
TWO_OF_THREE = {
    "objective": IdentityMCMultiOutputObjective([0, 1]),
    "constraints": [lambda Y: Y[..., 2] - 0.2],
}


def by_plain_draws(acqf, batch):
    known = acqf.drawn_points
    samples = sampler(4096)(acqf.model.posterior(torch.cat([known, batch])))
    samples = samples.flatten(0, -3)
    ref_point = acqf.ref_point * acqf.signs
    values = acqf.objective(samples) * acqf.signs
    for constraint in acqf.constraints or ():
        values = torch.where(constraint(samples).unsqueeze(-1) > 0, ref_point, values)
    volume = moocore.Hypervolume(ref_point.numpy(), maximise=True)
    gains = [volume(draw) - volume(draw[: len(known)]) for draw in values.detach().numpy()]
    return np.mean(gains)


def ensemble():
    members = [EnsembleMapSaasSingleTaskGP(X, y, num_taus=2) for y in Y[:, :2].split(1, 1)]
    return ModelListGP(*members).eval()


CASES = {
    "two": lambda: (gp(2), [-1.0, -1.0], {}),
    "four": lambda: (gp(4), [-1.0] * 4, {}),
    "one minimised": lambda: (gp(2), [-1.0, 1.5], {"maximize": [True, False]}),
    "constrained, pending": lambda: (gp(3), [-1.0, -1.0], {**TWO_OF_THREE, "X_pending": PENDING}),
    "ensemble": lambda: (ensemble(), [-1.0, -1.0], {}),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("q", [1, 3])
def test_the_value_is_the_volume_that_a_batch_adds(name, q):
    model, ref_point, options = CASES[name]()
    acqf = qLogHypervolumeGain(model, ref_point, X, num_draws=1024, **options)
    expected = tensor([by_plain_draws(acqf, batch[:q]) for batch in BATCHES])
    actual = acqf(BATCHES[:, :q]).exp()
    assert_close(actual, expected, rtol=0.04, atol=0.02 * float(expected.max()))


def test_a_batch_has_the_gradient_of_botorchs_criterion(monkeypatch):
    monkeypatch.setattr(
        "botorch.acquisition.multi_objective.logei._load_attempted", True, raising=False
    )
    ours = qLogHypervolumeGain(gp(2), [-1.0, -1.0], X, num_draws=1024)
    _, actual = value_and_grad(ours, BATCHES[:2])
    _, expected = value_and_grad(qnehvi(4096), BATCHES[:2])
    assert_close(actual, expected, rtol=0.05, atol=0.05 * float(expected.abs().max()))


@pytest.mark.parametrize("options", [{}, TWO_OF_THREE])
def test_each_optimizer_finds_a_batch_as_good(options):
    model = gp(3 if options else 2)
    acqf = qLogHypervolumeGain(model, [-1.0, -1.0], X, num_draws=256, **options)
    search = BOUNDS, 2, 8, 128
    assert optim.explain(acqf, *search).route == "closed form"
    theirs, their_values = botorch.optim.optimize_acqf(acqf, *search, sequential=True)
    ours, values = optim.optimize_acqf(acqf, *search, sequential=True)
    assert_close(values, their_values, rtol=0, atol=0.1)
    joint, _ = optim.optimize_acqf(acqf, *search)
    greedy, _ = optim.optimize_acqf_greedy(acqf, *search)
    assert (acqf(torch.stack([ours, joint, greedy])) >= acqf(theirs) - 0.03).all()


def test_copies_float32_and_the_device(device):
    acqf = qLogHypervolumeGain(gp(2), [-1.0, -1.0], X, seed=3)
    expected = acqf(BATCHES)
    assert_close(pickle.loads(pickle.dumps(acqf))(BATCHES), expected)
    assert_close(copy.deepcopy(acqf).to(device)(BATCHES.to(device)).cpu(), expected)
    single = copy.deepcopy(acqf).float()(BATCHES.float())
    assert_close(single.double(), expected, rtol=0, atol=0.02)


def test_an_objective_that_is_not_affine_is_refused():
    objective = GenericMCMultiOutputObjective(lambda Y, X=None: Y.exp())
    with pytest.raises(UnsupportedError, match=r"not affine.*qLogNoisyExpectedHypervolume"):
        qLogHypervolumeGain(gp(2), [0.0, 0.0], X, objective=objective)


def test_too_many_boxes_give_a_lower_bound_and_explain_says_so(monkeypatch):
    def acqf():
        return qLogHypervolumeGain(gp(4), [-1.0] * 4, X, seed=0)

    exact = acqf()(BATCHES[:, :1])
    assert not optim.explain(acqf(), BOUNDS).obstacles
    monkeypatch.setattr("botorch_ext.acquisition.gains.MOST_BOXES", 10)
    assert (acqf()(BATCHES[:, :1]) < exact).all()
    assert "smallest are left out" in str(optim.explain(acqf(), BOUNDS))


@pytest.mark.parametrize("m", [2, 3, 5])
def test_the_boxes_of_each_draw_fill_what_its_feasible_points_leave(m):
    rng = np.random.default_rng(m)
    points = rng.random((7, 12, m)).round(1)
    is_feasible = rng.random((7, 12)) < np.linspace(0, 1, 7)[:, None]
    boxes = DrawBoxes.shared(np.zeros((1, m)), np.full((1, m), np.inf), 7, 10**6)
    boxes = boxes.without(points[:, :9], is_feasible[:, :9])
    table = boxes.without(points[:, 9:], is_feasible[:, 9:]).table(torch.device("cpu"))
    levels = torch.nn.functional.pad(table.levels, (0, 1), value=2.0)
    left = (levels.gather(-1, table.upper) - levels.gather(-1, table.lower)).prod(1).sum(-1)
    volume = moocore.Hypervolume(np.zeros(m), maximise=True)
    assert_close(left, tensor([2**m - volume(draw) for draw in points * is_feasible[..., None]]))
