"""Everything works inside `torch.inference_mode`, on objects made inside it or outside."""

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_ext import acquisition as A
from botorch_ext import minimize, optim, targeting
from botorch_ext.models import BootstrapGP, fit_gp, freeze
from tests.acquisition.cases import CASES
from tests.helpers import assert_close, data, gp, unit_box
from tests.strategies.cases import ALL, SEVERAL


def both_ways(function):
    torch.manual_seed(0)
    expected = function()
    torch.manual_seed(0)
    with torch.inference_mode():
        return function(), expected


MODELS = {
    "frozen": lambda X, Y: freeze(fit_gp(X, Y, unit_box(2))),
    "fit_gp": lambda X, Y: fit_gp(X, Y, unit_box(2)),
    "bootstrap": lambda X, Y: BootstrapGP(X, Y, unit_box(2), replicates=2, seed=0),
    "theirs": gp,
}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.cls.__name__)
def test_a_criterion_in_optimize_acqf(case):
    def best():
        acqf = case(freeze(gp(*data(m=case.m))), 0.5)
        options = {"gen_candidates": optim.gen_candidates_lbfgs}
        return optimize_acqf(acqf, unit_box(2), case.q, 2, 32, **options)

    # The copy of the sampler's draws is laid out differently, and so rounds differently.
    assert_close(*both_ways(best), 1e-5)


def botorchs(acqf):
    options = {"gen_candidates": optim.gen_candidates_lbfgs}
    return optimize_acqf(acqf, unit_box(2), 1, 4, 64, **options)


OPTIMIZERS = {
    "LogEI": lambda model: botorchs(LogExpectedImprovement(model, 1.5)),
    "qLogNEI": lambda model: botorchs(qLogNoisyExpectedImprovement(model, data()[0])),
    "greedy": lambda model: optim.optimize_acqf_greedy(
        A.qLogMGFI(model, 1.5, 1.0), unit_box(2), 2, 4, 64
    ),
    "niching": lambda model: optim.optimize_acqf_niching(
        A.LogMGFI(model, 1.5, 1.0), unit_box(2), 2, generations=3
    ),
    "higa": lambda model: optim.optimize_acqf_higa(
        A.PIEI(model, 1.5), unit_box(2), 2, iterations=30
    ),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("optimize", OPTIMIZERS.values(), ids=OPTIMIZERS)
@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_an_optimizer_does_as_well_on_any_model(make, optimize):
    inside, outside = both_ways(lambda: optimize(make(*data()))[1].max())
    assert inside >= outside - 0.02


@pytest.mark.parametrize("name", ALL)
def test_a_strategy(name):
    def propose():
        X, Y = data(m=2 if name in SEVERAL else 1)
        return ALL[name].propose(None, X, Y, unit_box(2), 2, seed=0)

    assert_close(*both_ways(propose))


def test_simulated_fronts():
    assert_close(*both_ways(lambda: targeting.simulate_fronts(freeze(gp(*data(m=2))), unit_box(2))))


def test_a_run_whose_factory_needs_autograd():
    def factory(X, Y, bounds):
        model = SingleTaskGP(X, Y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return model

    options = {"n_init": 4, "seed": 0, "progress": False, "model_factory": factory}
    assert_close(*both_ways(lambda: minimize(sum, [(0, 1)] * 2, 6, **options).X))
