"""Whole fits, searches and runs on another device. The contract tests hold the rest."""

import weakref
from dataclasses import replace

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.exceptions import InputDataWarning, UnsupportedError
from botorch.exceptions.warnings import NumericsWarning
from botorch.models import ModelListGP
from botorch.models.transforms import Normalize, Standardize
from botorch.optim import optimize_acqf
from botorch.sampling.pathwise import get_matheron_path_model
from torch.utils._python_dispatch import TorchDispatchMode  # noqa: PLC2701

from botorch_ext import AtMost, Categorical, Integer, Linear, Optimizer, Real, minimize, optim
from botorch_ext import acquisition as A
from botorch_ext import strategies as S
from botorch_ext.models import MARS, BootstrapGP, RandomForest, fit_gp, freeze
from botorch_ext.models.frozen.fused import FusedPosterior
from botorch_ext.models.frozen.fused_gp import FrozenGP
from botorch_ext.numerics.chunks import memory_budget
from botorch_ext.optim.search.scoring import score, screen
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


def test_sources_and_a_limit_on_ingredients_work_there(device):
    def predictions(device):
        rules = [Linear(dict.fromkeys(range(3), 1), high=1), AtMost(2, range(3))]
        options = {"maximize": True, "input_constraints": rules, "seed": 0, "device": device}
        optimizer = Optimizer([(0, 1)] * 3, **options)
        earlier = Optimizer([(0, 1)] * 3, n_init=12, **options).ask(12)
        optimizer.tell(earlier, 9 * earlier[:, 0].sin(), source="earlier")
        X = optimizer.ask(5)
        optimizer.tell(X, X[:, 0].sin())
        assert optimizer.ask().device.type == device.type
        return optimizer.predict(earlier)[:1]

    on_both(predictions, device, 1e-2)


def test_the_stopping_rule_and_the_search_for_slips_work_there(device):
    X = torch.linspace(0, 1, 15, dtype=torch.float64)[:, None]
    optimizer = Optimizer([(0, 1)], maximize=True, tolerance=0.01, device=device)
    optimizer.tell(X, -(X - 0.5).square(), Yvar=1e-8)
    assert optimizer.converged
    optimizer.tell([0.9], 7.0)
    with pytest.warns(InputDataWarning, match="row 15"):
        optimizer.result()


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


def predicted_dtypes(monkeypatch):
    """The dtype and the number of GPs of each prediction from now on."""
    seen = []
    marginals = FusedPosterior.marginals

    def recording(state, X):
        seen.append((state.dtype, len(state.std)))
        return marginals(state, X)

    monkeypatch.setattr(FusedPosterior, "marginals", recording)
    return seen


def test_only_well_conditioned_gps_are_screened_in_float32(device, monkeypatch):
    X, Y = (torch.stack([t, t]) for t in data(20))
    X[1, 1] = X[1, 0] + 1e-5
    # Offsets that float32 could not hold.
    model = gp(X + 1e5, Y + 1e7, noise=1e-4, outcome_transform=Standardize(1, batch_shape=(2,)))
    state = freeze(model).to(device).state
    factor = state.factor.clone()
    factor[1, 1, 1] = 1e-4
    acqf = A.LogMGFI(FrozenGP(replace(state, factor=factor)), Y.max() + 1e7, 1.0, scale=1.0)
    samples = (rand(512, 2, 2) + 1e5).to(device)
    expected = score(acqf, samples).cpu()
    seen = predicted_dtypes(monkeypatch)
    actual = screen(acqf, samples).cpu()
    assert seen == [(torch.float32, 1), (torch.float64, 1)]
    assert_close(actual.topk(20, 0).indices, expected.topk(20, 0).indices)
    assert_close(actual.topk(20, 0).values, expected.topk(20, 0).values, 1e-3)


def test_the_ascent_stays_in_float64_and_tf32_turns_screening_off(device, monkeypatch, request):
    X, Y, bounds = (t.to(device) for t in (*data(), unit_box(2)))
    acqf = A.LogMGFI(freeze(gp(X, Y)), Y.max(), 1.0)
    seen = predicted_dtypes(monkeypatch)
    optim.optimize_acqf_greedy(acqf, bounds, 1, 4, 64)
    assert seen[0][0] == torch.float32 and {dtype for dtype, _ in seen[1:]} == {torch.float64}

    seen.clear()
    precision = torch.get_float32_matmul_precision()
    request.addfinalizer(lambda: torch.set_float32_matmul_precision(precision))
    torch.set_float32_matmul_precision("high")
    optim.optimize_acqf_greedy(acqf, bounds, 1, 4, 64)
    assert {dtype for dtype, _ in seen} == {torch.float64}
    with pytest.warns(NumericsWarning, match="TF32"):
        freeze(gp(X.float(), Y.float()))


def test_a_closed_form_keeps_within_batch_limit(device, monkeypatch):
    X, Y, bounds = (t.to(device) for t in (*data(200), unit_box(2)))
    acqf = LogExpectedImprovement(gp(X, Y), Y.max())
    seen = predicted_dtypes(monkeypatch)
    monkeypatch.setattr("botorch_ext.optim.greedy.screen", score)

    def num_chunks(**options):
        seen.clear()
        optim.optimize_acqf(acqf, bounds, 1, 20, 4096, options={"maxiter": 1, **options})
        return len(seen)

    assert num_chunks(batch_limit=5) >= num_chunks() + 4096 * 200 // 2**17 - 1


def test_a_chunk_fits_a_small_gpu():
    live = {}
    peak = 0

    class Peak(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            nonlocal peak
            result = func(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor):
                storage = result.untyped_storage()
                live[id(storage)] = storage.nbytes()
                weakref.finalize(storage, live.pop, id(storage), None)
                peak = max(peak, sum(live.values()))
            return result

    # The meta device has shapes and no memory.
    acqf = A.qLogGeneralizedExpectedImprovement(freeze(gp(*data(200, 6))), 1.0, 3).to("meta")
    with torch.no_grad(), Peak():
        acqf(torch.empty(16384, 8, 6, dtype=torch.float64, device="meta"))
    assert 0 < peak < memory_budget(torch.device("meta"))
