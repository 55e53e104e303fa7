import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    PosteriorMean,
    UpperConfidenceBound,
    qExpectedImprovement,
    qLowerBoundMaxValueEntropy,
)
from botorch.acquisition.penalized import L2Penalty, PenalizedAcquisitionFunction
from botorch.generation import gen_candidates_scipy
from botorch.optim import optimize_acqf
from scipy.optimize import minimize, rosen, rosen_der

from botorch_ext.acquisition import LogGeneralizedExpectedImprovement, LogMGFI
from botorch_ext.models import RandomForest, freeze
from botorch_ext.optim import (
    gen_candidates_evolution,
    gen_candidates_lbfgs,
    gen_candidates_niching,
    optimize_acqf_greedy,
    optimize_acqf_higa,
)
from tests.helpers import Landscape, assert_close, data, gp, rand, tensor, unit_box

ROSENBROCK = Landscape(
    lambda x: -(100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1), True
)
BOWL = Landscape(lambda x: -((x - 0.6) ** 2).sum(-1))


def optimise(acqf, bounds, q=1, **kwargs):
    return optimize_acqf(acqf, bounds, q, 4, 32, gen_candidates=gen_candidates_lbfgs, **kwargs)


@pytest.mark.parametrize(("d", "high"), [(2, 2.0), (3, 0.5), (8, 0.7), (80, 0.7)])
def test_every_restart_reaches_scipys_bounded_optimum(d, high):
    options = {"ftol": 1e-14, "gtol": 1e-9}
    best = minimize(rosen, [0.3] * d, jac=rosen_der, bounds=[(0, high)] * d, options=options)
    _, values = gen_candidates_lbfgs(high * rand(6, 1, d), ROSENBROCK, 0.0, high)
    assert_close(values, torch.full_like(values, -best.fun), 1e-4)


def test_a_restart_does_not_depend_on_the_others():
    X, Y = data(20, 3)
    acqf, starts = LogMGFI(freeze(gp(X, Y)), Y.max(), 1.0), rand(8, 1, 3, seed=1)
    together = gen_candidates_lbfgs(starts, acqf, 0.0, 1.0)[0]
    alone = [gen_candidates_lbfgs(start, acqf, 0.0, 1.0)[0] for start in starts]
    assert_close(together, torch.stack(alone), 1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_the_optimum_is_as_good_as_stock_botorchs(seed):
    X, Y = data(40, 4, seed=seed)
    model, starts = gp(X, Y, 0.5), rand(20, 1, 4, seed=seed + 10)
    stock = LogExpectedImprovement(model, Y.max())
    _, theirs = optimize_acqf(stock, unit_box(4), 1, 20, batch_initial_conditions=starts)
    ours = LogGeneralizedExpectedImprovement(freeze(model), Y.max(), 1)
    assert gen_candidates_lbfgs(starts, ours, 0.0, 1.0)[1].max() >= theirs - 1e-5


def test_a_parameter_for_each_restart_stays_with_its_restart():
    model, starts = freeze(gp(*data())), rand(6, 1, 2, seed=1)
    for build in (
        lambda p: LogMGFI(model, 1.0, p),
        lambda p: UpperConfidenceBound(model, p[..., None]),
    ):
        values = torch.linspace(0.1, 4, 6, dtype=torch.float64)
        together = gen_candidates_lbfgs(starts, build(values), 0.0, 1.0)[0]
        alone = [
            gen_candidates_lbfgs(x, build(v), 0.0, 1.0)[0]
            for x, v in zip(starts, values, strict=True)
        ]
        assert_close(together, torch.stack(alone), 1e-6)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_bounds_and_fixed_features_come_back_exactly(dtype):
    bounds = tensor([[-0.1, 0.7, 0.0, 0.3], [0.32121, 0.9, 1.0, 0.3]]).to(dtype)
    best, _ = optimise(BOWL, bounds, q=2, fixed_features={2: 0.1})
    assert torch.equal(best, tensor([[0.32121, 0.7, 0.1, 0.3]] * 2).to(dtype))


def test_a_feature_can_be_fixed_for_each_restart_and_bounds_can_be_open():
    fixed = tensor([0.1, 0.2, 0.3])
    for bounds in ((None, None), (-5.0, None), (None, 7.0)):
        best, _ = gen_candidates_lbfgs(4 * rand(3, 2, 2), BOWL, *bounds, fixed_features={0: fixed})
        assert torch.equal(best[..., 0], fixed.unsqueeze(-1).expand(3, 2))
        assert_close(best[..., 1], torch.full_like(best[..., 1], 0.6), 1e-4)


def test_constraints_are_honoured():
    total = (torch.tensor([0, 1]), tensor([-1.0, -1.0]), -0.8)
    for kind in ("inequality_constraints", "equality_constraints"):
        assert_close(optimise(BOWL, unit_box(2), **{kind: [total]})[0], tensor([[0.4, 0.4]]), 1e-4)
    best, _ = optimize_acqf(
        BOWL,
        unit_box(2),
        1,
        2,
        gen_candidates=gen_candidates_lbfgs,
        nonlinear_inequality_constraints=[(lambda x: 0.5 - (x**2).sum(), True)],
        batch_initial_conditions=0.3 * rand(2, 1, 2),
    )
    assert_close(best, tensor([[0.5, 0.5]]), 1e-4)


def test_a_timeout_returns_the_best_so_far_and_unknown_options_pass():
    starts = rand(3, 1, 4)
    best, value = gen_candidates_lbfgs(starts, ROSENBROCK, 0, 1, timeout_sec=0, options={"x": 1})
    assert_close((best, value), (starts, ROSENBROCK(starts)))


def test_nan_never_wins():
    holed = Landscape(lambda x: torch.where(x[..., 0] > 0.5, torch.nan, x[..., 0]))
    best, value = gen_candidates_lbfgs(tensor([[[0.2]], [[0.9]]]), holed, 0.0, 1.0)
    assert value.argmax() == 0
    assert best[0].item() == pytest.approx(0.5, abs=1e-6)


def test_it_runs_on_another_device(device):
    X, Y = data()
    model, starts = freeze(gp(X, Y)), rand(3, 1, 2)
    expected = gen_candidates_lbfgs(starts, LogMGFI(model, 1.0, 1.0), 0, 1)
    acqf = LogMGFI(model.to(device), 1.0, 1.0)
    actual = gen_candidates_lbfgs(starts.to(device), acqf, 0, 1)
    assert actual[0].device.type == device.type
    assert_close([t.cpu() for t in actual], list(expected), 1e-6)


def tilted(x):
    return -((x[..., 0] - 0.6) ** 2) - 30 * (x[..., 0] - x[..., 1] - 0.3) ** 2


UNUSABLE = {
    "NaN": lambda x: tilted(x) + torch.where(x > 2, (x - 2).sqrt(), 0).sum(-1),
    "NaN further on": lambda x: tilted(x) + torch.where(x < 0.2, (0.2 - x).sqrt(), 0)[..., 0] * 0,
    "missing": lambda x: tilted(x.detach()),
    "zero": lambda x: tilted(x.detach()) + 0 * x[..., 0],
}


@pytest.mark.parametrize("function", UNUSABLE.values(), ids=UNUSABLE)
@pytest.mark.parametrize("q", [1, 2])
def test_the_optimum_is_found_without_a_usable_gradient(function, q):
    best, value = gen_candidates_lbfgs(0.2 * rand(3, q, 2), Landscape(function), 0.0, 1.0)
    assert_close(best, tensor([0.6, 0.3]).expand(3, q, 2), 1e-3)
    assert_close(value, Landscape(function)(best))


def test_a_forest_is_climbed_by_each_optimizer_that_follows_a_gradient():
    model = RandomForest(*data(60), trees=20)
    mean, starts = PosteriorMean(model), rand(8, 1, 2, seed=1)
    top = mean(rand(2000, 1, 2)).quantile(0.99)
    assert mean(starts).max() < top <= gen_candidates_lbfgs(starts, mean, 0.0, 1.0)[1].max()
    assert optimize_acqf_greedy(mean, unit_box(2), 1, 4, 4, seed=0)[1] >= top


def test_higa_finds_the_pareto_set_without_a_gradient():
    criteria = [Landscape(lambda x, c=c: -(x.detach() - c).square().sum(-1)) for c in (0.3, 0.7)]
    batch, _ = optimize_acqf_higa(criteria, unit_box(5), 4, seed=0)
    assert batch.std(1).max() < 0.02


GENERATORS = [gen_candidates_lbfgs, gen_candidates_niching, gen_candidates_evolution]


@pytest.mark.parametrize("generate", GENERATORS)
def test_callback_with_grad_and_use_parallel_mode_are_honoured(generate):
    def no_autograd(x):
        return torch.from_numpy(-((x.numpy() - 0.6) ** 2).sum(-1))

    seen, starts = [], rand(3, 1, 2)
    for acqf, options, keywords in (
        (BOWL, {"callback": seen.append}, {}),
        (Landscape(no_autograd), {"with_grad": False}, {}),
        *((BOWL, {}, {"use_parallel_mode": mode}) for mode in (True, False, None)),
    ):
        options["generations"] = 30
        best, value = generate(starts, acqf, 0.0, 1.0, options=options, **keywords)
        assert_close(best[value.argmax()], tensor([[0.6, 0.6]]), 1e-2)
    assert min(abs(point - 0.6).max() for point in seen) < 1e-2


def test_scipys_own_options_are_honoured():
    starts = rand(3, 1, 4)
    for options in ({"factr": 1e15}, {"method": "TNC", "maxfun": 3}):
        ours = gen_candidates_lbfgs(starts, ROSENBROCK, 0.0, 1.0, options=options)
        assert_close(ours, gen_candidates_scipy(starts, ROSENBROCK, 0.0, 1.0, options=options), 0)


def costly(name):
    X, Y = data()
    model = gp(X, Y)
    if name == "entropy":
        return qLowerBoundMaxValueEntropy(model, rand(100, 2))
    acqf = qExpectedImprovement(model, Y.max())
    return acqf if name == "kinks" else PenalizedAcquisitionFunction(acqf, L2Penalty(X[0]), 0.01)


def calls_and_result(generate, acqf, starts):
    rows = []
    hook = acqf.register_forward_hook(lambda _, __, value: rows.append(len(value)))
    result = generate(starts, acqf, 0.0, 1.0)
    hook.remove()
    return sum(rows), result


@pytest.mark.parametrize("name", ["entropy", "kinks", "wrapped"])
def test_on_botorchs_costly_criteria_it_takes_botorchs_own_steps(name):
    acqf, starts = costly(name), rand(5, 1, 2, seed=1)
    ours = calls_and_result(gen_candidates_lbfgs, acqf, starts)
    assert_close(ours, calls_and_result(gen_candidates_scipy, acqf, starts), 0)


def test_a_nan_gradient_that_stops_scipy_does_not_stop_it():
    acqf = costly("kinks")
    slipped = PenalizedAcquisitionFunction(acqf, Landscape(UNUSABLE["NaN"]), 0.0)
    starts = rand(5, 1, 2, seed=1)
    best = gen_candidates_scipy(starts, acqf, 0.0, 1.0)[1].max()
    assert gen_candidates_lbfgs(starts, slipped, 0.0, 1.0)[1].max() >= best - 1e-4


def test_restarts_on_a_plateau_end_as_early_as_in_scipy():
    peak = Landscape(lambda x: (-200 * (x - 0.6).square().sum(-1)).exp())
    starts = torch.cat([0.3 * rand(9, 1, 3), tensor([[[0.55, 0.62, 0.64]]])])
    ours, theirs = (
        calls_and_result(g, peak, starts) for g in (gen_candidates_lbfgs, gen_candidates_scipy)
    )
    assert ours[0] <= 1.5 * theirs[0] and ours[1][1].max() >= theirs[1][1].max() - 1e-8
