"""What every batch optimizer promises."""

import numpy as np
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.exceptions import UnsupportedError
from botorch.optim import optimize_acqf

from botorch_ext import acquisition as A
from botorch_ext import optim
from botorch_ext.models import freeze
from tests.helpers import Direct, assert_close, data, fully_bayesian, gp, rand, tensor, unit_box


def greedy(cls, *parameters):
    def run(model, best, bounds, q, pending=None, maximize=True, **options):
        extra = {} if cls is qLogExpectedImprovement else {"maximize": maximize}
        acqf = cls(model, best, *parameters, X_pending=pending, **extra)
        return optim.optimize_acqf_greedy(acqf, bounds, q, 3, 32, **options)

    return run


def niching(model, best, bounds, q, pending=None, maximize=True, **options):
    acqf = A.LogGeneralizedExpectedImprovement(model, best, 1, maximize=maximize)
    return optim.optimize_acqf_niching(acqf, bounds, q, generations=3, X_pending=pending, **options)


def front(optimizer):
    def run(model, best, bounds, q, pending=None, maximize=True, **options):
        criteria = A.PIEI(model, best, maximize=maximize)
        return optimizer(criteria, bounds, q, iterations=12, X_pending=pending, **options)

    return run


OWN = {
    "greedy EI": greedy(A.qLogGeneralizedExpectedImprovement, 1),
    "greedy PI": greedy(A.qLogGeneralizedExpectedImprovement, 0),
    "greedy mEI": greedy(A.qLogMultipliedExpectedImprovement),
    "niching": niching,
    "higa": front(optim.optimize_acqf_higa),
    "moi": front(optim.optimize_acqf_moi),
}
ALL = {**OWN, "greedy fallback": greedy(qLogExpectedImprovement)}
every = pytest.mark.parametrize("run", ALL.values(), ids=ALL)
own = pytest.mark.parametrize("run", OWN.values(), ids=OWN)
X, Y = data(10, 3)
MODEL, BEST, BOX = gp(X, Y), Y.max().item(), unit_box(3)


def assert_valid(batch, bounds, q, pending=None):
    assert (batch.shape, batch.dtype, batch.requires_grad) == (
        (q, bounds.shape[1]),
        bounds.dtype,
        False,
    )
    assert ((batch >= bounds[0]) & (batch <= bounds[1])).all()
    assert (torch.pdist(batch if pending is None else torch.cat([batch, pending])) > 1e-7).all()


@every
@pytest.mark.parametrize(
    "model", [MODEL, freeze(MODEL), fully_bayesian(X, Y)], ids=["gp", "frozen", "saas"]
)
def test_any_model_gives_distinct_points_in_the_box_away_from_pending_ones(run, model):
    bounds = tensor([[0.0, 0.1, 0.0], [0.32121, 0.1, 1.0]])
    pending, _ = run(model, BEST, bounds, 1, seed=0)
    with torch.no_grad():
        batch, values = run(model, BEST, bounds, 3, pending, seed=0)
    assert_valid(batch, bounds, 3, pending)
    assert values.isfinite().all()


@every
def test_a_seed_repeats_the_batch_and_leaves_the_global_generators_alone(run):
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    first, second = (run(freeze(MODEL), BEST, BOX, 3, seed=5) for _ in range(2))
    assert_close(first, second, 0)
    assert_close((torch.get_rng_state(), np.random.get_state()[1]), before, 0)


@own
@pytest.mark.parametrize("unit", [1e9, 1e-9, -1.0])
def test_units_and_direction_do_not_change_the_batch(run, unit):
    expected, _ = run(freeze(MODEL), BEST, BOX, 3, seed=0)
    batch, _ = run(freeze(gp(X, unit * Y)), unit * BEST, BOX, 3, maximize=unit > 0, seed=0)
    assert torch.cdist(batch, expected).amin(1).max() < 1e-3


@own
def test_flat_float32_and_out_of_reach_criteria_still_give_a_batch(run):
    flat = freeze(gp(X + 1e3, Y))
    assert_valid(run(flat, BEST, BOX, 6, seed=0)[0], BOX, 6)
    assert_valid(run(freeze(MODEL), BEST + 1e4, BOX, 4, seed=0)[0], BOX, 4)
    single = freeze(gp(X.float(), 4000 * Y.float()))
    batch, values = run(single, 4000 * BEST, BOX.float(), 4, seed=0)
    assert_valid(batch, BOX.float(), 4)
    assert values.dtype == torch.float32


@every
def test_fixed_features_come_back_exactly(run):
    fixed = {0: 0.1, -1: tensor(2.0)}
    expected, _ = run(freeze(MODEL), BEST, tensor([[0.1, 0, 2], [0.1, 1, 2]]), 2, seed=0)
    for bounds in (BOX, optim.Box(tensor([[0, 0, 0], [1, 1, 3]]), categories=[2])):
        batch, _ = run(freeze(MODEL), BEST, bounds, 2, fixed_features=fixed, seed=0)
        assert batch[:, [0, 2]].tolist() == [[0.1, 2.0]] * 2
        if bounds is BOX:
            assert_close(batch, expected)
    for wrong in ({3: 0.0}, {0: torch.nan}, {0: tensor([0.1, 0.2])}, {2: 0.5}):
        with pytest.raises(ValueError, match="fixed_features"):
            run(MODEL, BEST, bounds, 2, fixed_features=wrong)


@every
def test_a_discrete_box_is_used_up_without_repeats(run):
    box = optim.Box(tensor([[0, 0, 0.5], [2, 1, 0.5]]), integers=[0], categories=[1])
    batch, _ = run(freeze(MODEL), BEST, box, 6, seed=0)
    assert sorted(batch.tolist()) == [[a, b, 0.5] for a in range(3) for b in range(2)]
    with pytest.raises(ValueError, match="no further distinct point"):
        run(freeze(MODEL), BEST, box, 7, seed=0)


@every
def test_constraints_and_bad_arguments_are_refused(run):
    with pytest.raises(UnsupportedError, match="inequality_constraints"):
        run(MODEL, BEST, BOX, 2, inequality_constraints=[(torch.tensor([0]), tensor([1.0]), 0.5)])
    for bounds, q, message in (
        (BOX.flip(0), 2, "lower <= upper"),
        (BOX.T, 2, "2 x d"),
        (BOX, 0, "at least 1"),
        (BOX, 10**4, "limit of 256"),
    ):
        with pytest.raises(ValueError, match=message):
            run(MODEL, BEST, bounds, q)


@own
def test_it_runs_on_another_device(run, device):
    bounds = tensor([[0.0, 0.1, 0.0], [1.0, 0.1, 1.0]])
    expected, _ = run(freeze(MODEL), BEST, bounds, 2, seed=0)
    batch, values = run(freeze(MODEL).to(device), BEST, bounds.to(device), 2, seed=0)
    assert batch.device.type == values.device.type == device.type
    assert torch.cdist(batch.cpu(), expected).amin(1).max() < 1e-2


@pytest.mark.parametrize("generate", [optim.gen_candidates_niching, optim.gen_candidates_evolution])
def test_population_generators_follow_botorchs_protocol(generate):
    acqf = A.qLogMGFI(freeze(MODEL), BEST, 1.0, X_pending=rand(1, 3))
    options = {"generations": 5, "unknown": 1}
    settings = {"gen_candidates": generate, "options": options, "fixed_features": {1: 0.1}}
    batch, value = optimize_acqf(acqf, BOX, 2, 3, 16, **settings)
    assert_valid(batch, tensor([[0, 0.1, 0], [1, 0.1, 1]]), 2)
    assert_close(acqf(batch)[0], value)

    starts, fixed, state = rand(3, 1, 3), {0: tensor([0.1, 0.2, 0.1])}, torch.get_rng_state()
    first, second = (
        generate(starts, acqf, 0.0, 1.0, options=options, fixed_features=fixed) for _ in range(2)
    )
    assert_close((first, torch.get_rng_state()), (second, state), 0)
    assert torch.equal(first[0][:, 0, 0], fixed[0])
    quick, _ = generate(starts, acqf, 0.0, 1.0, options={"generations": 10**9}, timeout_sec=0)
    assert_valid(quick[:, 0], BOX, 3)
    with pytest.raises(UnsupportedError, match="equality_constraints"):
        generate(
            starts,
            acqf,
            0.0,
            1.0,
            equality_constraints=[(torch.tensor([0]), tensor([1.0]), 0.5)],
        )
    with pytest.raises(ValueError, match="finite"):
        generate(starts, A.LogMGFI(Direct(), 0, 1))
