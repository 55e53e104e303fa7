import functools

import moocore
import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataWarning
from botorch.models import MixedSingleTaskGP

from botorch_ext import Categorical, Integer, Optimizer, Real, minimize
from botorch_ext import strategies as S
from botorch_ext.models import freeze
from botorch_ext.optim import Box
from tests.helpers import data, fully_bayesian, gp, rand, tensor, unit_box
from tests.strategies.cases import ALL, MODEL_FREE, SEVERAL, SINGLE

every = pytest.mark.parametrize("name", ALL)


def observed(name):
    return data(m=2 if name in SEVERAL else 1)


def assert_new(batch, q, bounds, *taken):
    assert batch.shape == (q, bounds.shape[1]) and not batch.requires_grad
    assert ((bounds[0] <= batch) & (batch <= bounds[1])).all()
    gaps = (batch[:, None] - torch.cat([batch, *taken])).abs().amax(-1)
    assert ((gaps < 1e-8).sum(1) == 1).all()


def test_every_strategy_has_a_row():
    classes = {cls for cls in map(S.__dict__.get, S.__all__) if issubclass(cls, S.Strategy)}
    assert classes - set(map(type, ALL.values())) == {S.Strategy, S.OCBA, S.Robust}


@every
def test_new_points_in_the_box_by_seed_and_in_either_direction(name):
    (X, Y), strategy = observed(name), ALL[name]
    X, bounds = (
        torch.cat([X, torch.full_like(X[:, :1], 0.1)], 1),
        tensor([[0, 0, 0.1], [1, 1, 0.1]]),
    )
    states = torch.get_rng_state(), np.random.get_state()[1].copy()
    first = strategy.propose(None, X, Y, bounds, 1, seed=1)
    assert_new(first, 1, bounds, X)
    batch = strategy.propose(None, X, Y, bounds, 3, X_pending=first, seed=1)
    assert_new(batch, 3, bounds, X, first)
    assert torch.equal(states[0], torch.get_rng_state())
    assert (states[1] == np.random.get_state()[1]).all()
    if name not in ("liar-min", "liar-max", "mspot-forest"):
        again = strategy.propose(None, X, -Y, bounds, 3, maximize=False, X_pending=first, seed=1)
        assert torch.equal(batch, again)


@every
def test_a_users_own_float32_model_is_used_and_left_alone(name):
    X, Y = (t.float() for t in observed(name))
    model = gp(X, 4000 * Y)
    before = {key: value.clone() for key, value in model.state_dict().items()}
    batch = ALL[name].propose(model, X, 4000 * Y, unit_box(2).float(), 2, seed=0)
    assert batch.dtype == torch.float32
    assert_new(batch, 2, unit_box(2), X)
    assert all(torch.equal(before[key], value) for key, value in model.state_dict().items())


@pytest.mark.parametrize("name", sorted(set(SINGLE) - {"moi", "moi-ei", "niching", "piei"}))
def test_a_model_that_cannot_be_frozen(name):
    X, Y = data()
    pending = rand(1, 2, seed=5)
    batch = SINGLE[name].propose(
        fully_bayesian(X, -Y), X, -Y, unit_box(2), 1, maximize=False, X_pending=pending
    )
    assert_new(batch, 1, unit_box(2), X, pending)


@pytest.mark.parametrize("strategy", [S.Auto(), S.OCBA(reruns=0), S.Robust(2)])
def test_a_run_on_another_device(strategy, device):
    optimizer = Optimizer([(0, 1)] * 2, maximize=True, strategy=strategy, device=device, seed=0)
    optimizer.tell(*(t.repeat(2, 1) for t in data(6)))
    batch = optimizer.ask(2)
    optimizer.tell(batch, batch.sum(1))
    assert batch.device.type == optimizer.result().Y.device.type == device.type
    assert not len(optimizer.pending)


@pytest.mark.parametrize("name", ["auto", "targeted", "targeted-paper"])
def test_the_default_model_in_float32(name):
    X, Y = (t.float() for t in observed(name))
    assert_new(ALL[name].propose(None, X, 4000 * Y, unit_box(2), 3), 3, unit_box(2), X)


@pytest.mark.parametrize("target", [[-9, -9], [2.0, 2.0]], ids=["met", "not met"])
def test_a_target_on_another_device(target, device):
    X, Y = data(m=2)
    inputs = (t.to(device) for t in (freeze(gp(X, Y)), X, Y, unit_box(2)))
    assert_new(S.Targeted().propose(*inputs, 2, target=target).cpu(), 2, unit_box(2), X)


@every
def test_another_device(name, device):
    X, Y = observed(name)
    model = None if ALL[name].surrogate else freeze(gp(X, Y)).to(device)
    on_device = (t.to(device) for t in (X, Y, unit_box(2)))
    batch = ALL[name].propose(model, *on_device, 2, X_pending=rand(1, 2, seed=5).to(device), seed=0)
    assert batch.device.type == device.type
    assert_new(batch.cpu(), 2, unit_box(2), X)


@pytest.mark.parametrize("name", SINGLE | SEVERAL)
def test_flat_data_give_spread_points_and_one_warning(name):
    X, Y = observed(name)
    for rows, values in ((X, torch.ones_like(Y)), (X[:1], Y[:1])):
        with pytest.warns(InputDataWarning, match="space-filling") as caught:
            batch = ALL[name].propose(None, rows, values, unit_box(2), 4)
        assert len(caught) == 1 and torch.pdist(batch).min() > 0.1


@every
def test_a_mixed_space(name):
    space = {
        "rate": Real(1e-4, 1, log=True),
        "depth": Integer(1, 4),
        "kind": Categorical(["a", "b", "c"]),
    }

    def f(p):
        assert type(p["depth"]) is int and 1e-4 <= p["rate"] <= 1
        loss = np.log10(p["rate"]) ** 2 + p["depth"] + (p["kind"] != "b")
        return [loss, -p["depth"]] if name in SEVERAL else loss

    result = minimize(f, space, 9, q=3, n_init=6, strategy=ALL[name], seed=0, progress=False)
    assert not result.failures and len({tuple(p.values()) for p in result.X}) == 9


def bowl(x):
    return float(((x - [0.3, 0.6, 0.45]) ** 2 * [1, 2, 3]).sum())


def two_bowls(x):
    return [bowl(x), bowl(x - 0.1)]


@functools.cache
def outcome(name, several, seed):
    f = two_bowls if several else bowl
    result = minimize(
        f, [(-1, 1)] * 3, 30, q=3, n_init=12, strategy=ALL[name], seed=seed, progress=False
    )
    return -moocore.hypervolume(result.pareto_Y.numpy(), ref=[2, 2]) if several else result.fun


# A linear model cannot describe a bowl.
@pytest.mark.parametrize("name", [name for name in SINGLE | SEVERAL if name != "mspot-linear"])
def test_each_model_based_strategy_beats_random_search(name):
    baseline = np.median([outcome("random", name in SEVERAL, seed) for seed in range(15)])
    assert outcome(name, name in SEVERAL, 0) < baseline


def test_evolution_beats_random_search_given_time():
    def best(name, seed):
        return minimize(
            bowl, [(-1, 1)] * 3, 200, q=10, strategy=MODEL_FREE[name], seed=seed, progress=False
        ).fun

    assert np.median([best("ea", s) for s in range(5)]) < np.median(
        [best("random", s) for s in range(5)]
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: S.SingleCriterion("lcb"), "criterion"),
        (lambda: S.SingleCriterion("ei", 2), "no `parameter`"),
        (lambda: S.SingleCriterion("wei", S.Linear(0, 2)), "from 0 to 1"),
        (lambda: S.SingleCriterion("gei", 1.5), "whole"),
        (lambda: S.Stepwise({3: 1}), "iteration 0"),
        (lambda: S.MSPOT("tree"), "surrogate"),
        (lambda: S.Robust(1), "repeats"),
        (lambda: S.Robust(3, S.Auto()), "one objective"),
        (lambda: S.Auto().propose(None, *data(m=2), unit_box(2)), "Targeted"),
        (lambda: S.MSPOT().propose(None, *data(m=7), unit_box(2)), "1 to 6"),
        (lambda: S.Auto().propose(None, *data(), unit_box(2), 257), "limit of 256"),
        (lambda: S.Auto().propose(gp(*data(m=2)), *data(), unit_box(2)), "1 outputs"),
        (lambda: S.Targeted().propose(None, *data(m=2), unit_box(2), target=[1.0]), "target"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("name", SINGLE | SEVERAL)
def test_a_batch_from_a_model_that_cannot_be_frozen_on_a_mixed_space(name):
    X, Y = (torch.cat([t, t + 0.1]) for t in observed(name))
    X = torch.cat([X[:, :1], (2 * X[:, 1:]).floor().clamp_max(1)], 1)
    model = MixedSingleTaskGP(X, Y, cat_dims=[1]).eval()
    batch = ALL[name].propose(model, X, Y, Box(unit_box(2), categories=[1]), 2, seed=0)
    assert_new(batch, 2, unit_box(2), X)
    assert set(batch[:, 1].tolist()) <= {0, 1}
