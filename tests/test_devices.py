"""Whole fits, searches and runs on another device. The contract tests hold the rest."""

import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.sampling.pathwise import get_matheron_path_model

from botorch_ext import Categorical, Integer, Optimizer, Real, minimize, optim
from botorch_ext import acquisition as A
from botorch_ext import strategies as S
from botorch_ext.models import MARS, BootstrapGP, RandomForest, fit_gp, freeze
from tests.helpers import assert_close, data, gp, rand, tensor, unit_box, value_and_grad

BOUNDS = tensor([[0, 0, 0], [1, 4, 2]])


def mixed(device, m=1):
    X, Y = data(15, 3, m)
    box = optim.Box(BOUNDS.to(device), integers=[1], categories=[2])
    return box.from_unit(X.to(device)), Y.to(device), box


def on_both(function, device, tolerance=1e-5):
    expected, actual = function(torch.device("cpu")), function(device)
    assert {t.device.type for t in actual} == {device.type}
    assert_close([t.cpu() for t in actual], list(expected), tolerance)


MODELS = {
    "fit_gp": lambda X, Y, box: fit_gp(X, Y, box.bounds),
    "float32": lambda X, Y, box: freeze(fit_gp(X.float(), Y.float(), box.bounds)),
    "categories": fit_gp,
    "known noise": lambda X, Y, box: freeze(fit_gp(X, Y, box, Yvar=0.01 * Y.abs())),
    "warm start": lambda X, Y, box: fit_gp(X, Y, box, warm_start=fit_gp(X[:9], Y[:9], box)),
    "frozen there": lambda X, Y, box: freeze(gp(X, Y, input_transform=Normalize(3, indices=[1]))),
    "frozen list": lambda X, Y, box: freeze(ModelListGP(gp(X, Y[:, :1]), gp(X[:9], Y[:9, 1:]))),
    "conditioned": lambda X, Y, box: freeze(gp(X[:9], Y[:9])).condition_on_observations(X, Y),
    "bootstrap": lambda X, Y, box: BootstrapGP(X, Y, box, replicates=2, seed=0),
    "forest": lambda X, Y, box: RandomForest(X, Y, trees=3, seed=0),
    "mars": lambda X, Y, box: MARS(X, Y),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_fitted_and_frozen_there(name, device):
    def predict(device):
        X, Y, box = mixed(device, 2)
        posterior = MODELS[name](X, Y, box).posterior(box.from_unit(rand(4, 3).to(device)))
        return posterior.mean, posterior.variance

    on_both(predict, device, 1e-2 if name == "float32" else 1e-4)


def test_sample_paths(device):
    X, Y, box = mixed(device, 2)
    paths = get_matheron_path_model(freeze(fit_gp(X, Y, box)), torch.Size([8]))
    assert_close(paths(X).mean(0).cpu(), Y.cpu(), 0.2)


SEARCHES = {
    "greedy": lambda model, box: optim.optimize_acqf_greedy(
        A.qLogMGFI(model, 1.5, 1.0), box, 2, 4, 64, seed=0
    ),
    "niching": lambda model, box: optim.optimize_acqf_niching(
        A.LogMGFI(model, 1.5, 1.0), box, 2, generations=10, fixed_features={1: 2}, seed=0
    ),
    "higa": lambda model, box: optim.optimize_acqf_higa(A.PIEI(model, 1.5), box, 2, seed=0),
    "moi": lambda model, box: optim.optimize_acqf_moi(A.PIEI(model, 1.5), box, 2, seed=0),
}


@pytest.mark.parametrize("search", SEARCHES.values(), ids=SEARCHES)
def test_discrete_columns_are_searched_there(search, device):
    def points(device):
        X, Y, box = mixed(device)
        return search(freeze(fit_gp(X, Y, box)), box)[:1]

    on_both(points, device, 1e-2)


@pytest.mark.parametrize("options", [{}, {"with_grad": False}])
def test_botorchs_own_criterion_is_climbed_there(options, device):
    X, Y = (t.to(device) for t in data())
    acqf = qLogNoisyExpectedImprovement(freeze(gp(X, Y)), X, prune_baseline=False)
    settings = {"gen_candidates": optim.gen_candidates_lbfgs, "options": options}
    _, value = optimize_acqf(acqf, unit_box(2).to(device), 1, 4, 64, **settings)
    assert value >= acqf(rand(200, 1, 2).to(device)).max()


@pytest.mark.parametrize("strategy", [None, S.Targeted(constraints=1)], ids=["auto", "targeted"])
def test_minimize_runs_there(strategy, device):
    space = {"x": Real(1e-3, 1, log=True), "n": Integer(1, 5), "c": Categorical(["a", "b"])}

    def f(p):
        loss = (p["x"] - 0.1) ** 2 + (p["n"] - 2) ** 2 + (p["c"] == "a")
        return loss if strategy is None else (loss, -p["x"], p["n"] - 4)

    def outcomes(device):
        options = {"q": 2, "n_init": 8, "seed": 0, "progress": False, "strategy": strategy}
        return (minimize(f, space, 12, device=device, **options).Y,)

    on_both(outcomes, device, 1e-3)


def test_a_categorical_kernel_copies_nothing_from_the_host(stand_in):
    X, Y, box = mixed(stand_in.DEVICE)
    model = fit_gp(X, Y, box)
    acqf = A.LogMGFI(freeze(model), 1.5, 1.0)
    for evaluate in (
        lambda: value_and_grad(acqf, X.unsqueeze(1)),
        lambda: model.covar_module.forward(X, X),
        lambda: box.gaps(X, X),
    ):
        evaluate()
        stand_in.transfers.clear()
        evaluate()
        assert stand_in.transfers["to the device"] == 0


def test_a_device_without_float64_is_refused_by_name(stand_in, monkeypatch):
    X, Y, bounds = (t.float().to(stand_in.DEVICE) for t in (*data(), unit_box(2)))
    model = gp(*(t.float() for t in data())).to(stand_in.DEVICE)
    monkeypatch.setitem(stand_in.settings, "float64", False)
    for call in (
        lambda: fit_gp(X, Y, bounds),
        lambda: freeze(model),
        lambda: RandomForest(X, Y),
        lambda: A.LogMGFI(model, 1.0, 1.0),
        lambda: A.qLogMGFI(model, Y.max(), 1.0),
        lambda: A.LogMultipliedExpectedImprovement(model, [1.0]),
        lambda: optim.gen_candidates_lbfgs(X.unsqueeze(1), torch.sum, 0.0, 1.0),
        lambda: S.Auto().propose(None, X, Y, bounds),
        lambda: Optimizer([(0, 1)], maximize=True, device=stand_in.DEVICE),
    ):
        with pytest.raises(UnsupportedError, match=r"standin.*float64.*CPU"):
            call()


def test_the_stand_in_is_as_strict_as_cuda(stand_in):
    there = rand(3).to(stand_in.DEVICE)
    for mix in (lambda: there + rand(3), lambda: rand(3)[there.long()], there.numpy):
        with pytest.raises((RuntimeError, TypeError)):
            mix()
