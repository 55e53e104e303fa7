import gc
import math
import random

import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataWarning

from botorch_ext import Categorical, Integer, Optimizer
from tests.helpers import data, gp, rand

SQUARE = [(0, 1)] * 2


def make(**options):
    return Optimizer(SQUARE, **{"maximize": True, "seed": 0, **options})


def test_the_direction_has_no_default():
    with pytest.raises(TypeError, match="maximize"):
        Optimizer(SQUARE)


@pytest.mark.filterwarnings("error")
def test_asking_beyond_the_design_before_any_result():
    optimizer = make(n_init=10)
    assert torch.pdist(torch.cat([optimizer.ask(12), optimizer.ask(3)])).min() > 0.05


@pytest.mark.parametrize("form", [torch.Tensor.tolist, torch.Tensor.numpy, torch.Tensor.float])
@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
def test_results_in_any_order_and_form_clear_their_pending_points(form, shape):
    optimizer = make()
    X = optimizer.ask(5)
    told = torch.cat([X[[3, 0, 4]].round(decimals=6), rand(1, 2)])
    optimizer.tell(form(told), form(told.sum(1).view(shape)))
    assert torch.equal(optimizer.pending, X[1:3])
    torch.testing.assert_close(optimizer.result().X, told, atol=1e-7, rtol=0)
    assert optimizer.result().fun == pytest.approx(told.sum(1).max())


def test_one_point_with_one_number_or_several():
    optimizer, several = make(), make(maximize=[True, False])
    optimizer.tell([0.1, 0.2], 3.0)
    several.tell([0.1, 0.2], [3.0, 4.0])
    several.tell([[0.3, 0.2]], [4.0, 3.0])
    assert optimizer.result().fun == 3 and several.result().pareto_Y.tolist() == [[4, 3]]


def test_points_told_at_the_start_are_the_design_and_the_factory_sees_them():
    seen = []

    def factory(X, Y, bounds):
        seen.append((X, bounds))
        return gp(X, Y)

    optimizer, (X, Y) = make(n_init=10, model_factory=factory), data(20)
    optimizer.tell(X, Y)
    optimizer.ask(2)
    assert len(seen) == 1 and torch.equal(seen[0][0], X) and seen[0][1].tolist() == [[0, 0], [1, 1]]


def test_repeated_and_all_but_repeated_points():
    optimizer, (X, Y) = make(), data()
    optimizer.tell(torch.cat([X, X, X + 1e-15]), torch.cat([Y, Y + 0.01, Y]))
    assert torch.cdist(optimizer.ask(2), X).min() > 1e-6


@pytest.mark.parametrize("n", [1, 8])
def test_flat_data_warn_once(n):
    optimizer = make(n_init=n)
    optimizer.tell(rand(n, 2), [1.0] * n)
    with pytest.warns(InputDataWarning, match="space-filling") as caught:
        X = torch.cat([optimizer.ask(2), optimizer.ask(2)])
    assert len(caught) == 1 and torch.pdist(X).min() > 0.1


def test_failures_are_kept_with_their_reasons():
    optimizer = make()
    optimizer.tell(rand(5, 2), [math.nan, math.inf, None, KeyError("mesh"), 2.0])
    result = optimizer.result()
    assert result.fun == 2 and result.Y[:4].isnan().all()
    for failure, word in zip(result.failures, ("nan", "inf", "None", "mesh"), strict=True):
        assert word in failure.reason
    assert optimizer.ask(3).isfinite().all()


@pytest.mark.parametrize(
    ("X", "Y", "message"),
    [
        (rand(3, 2), [1, 2], "3 points but `Y` has 2"),
        (rand(2, 3), [1, 2], "n x 2"),
        ([[0.5, 0.5], [0.5, math.inf]], [1, 2], "finite"),
        ([[0.5, math.nan]], [1], "finite"),
        (rand(2, 2), [1, "bad"], "`Y`"),
        (rand(2, 2), [[1, 2], [3, 4]], "1 values"),
    ],
)
def test_a_bad_tell_changes_nothing(X, Y, message, tmp_path):
    optimizer = make(journal=tmp_path / "log")
    optimizer.tell(optimizer.ask(2)[0], 1.0)
    before = (tmp_path / "log").read_bytes()
    with pytest.raises(ValueError, match=message):
        optimizer.tell(X, Y)
    assert len(optimizer.result().Y) == len(optimizer.pending) == 1
    assert (tmp_path / "log").read_bytes() == before


def test_a_discrete_space_runs_out():
    optimizer, seen = (
        Optimizer({"a": Integer(0, 2), "b": Categorical(["x", "y"])}, maximize=True, n_init=3),
        [],
    )
    while points := optimizer.ask(4):
        optimizer.tell(points, [p["a"] for p in points])
        seen += [tuple(p.values()) for p in points]
    assert len(seen) == len(set(seen)) == 6


@pytest.mark.parametrize("seed", [3, None])
def test_the_seed_decides_and_the_global_generators_are_untouched(seed):
    def run():
        optimizer = make(seed=seed, n_init=4, maximize=[True, False])
        for _ in range(4):
            X = optimizer.ask(2)
            optimizer.tell(X, X.sin())
        return optimizer.result().X

    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    before = states()
    assert torch.equal(run(), run()) == (seed is not None)
    assert states() == before


@pytest.mark.parametrize("asks", [10, pytest.param(200, marks=pytest.mark.slow)])
def test_many_asks_keep_no_tensors(asks):
    def tensors():
        gc.collect()
        return sum(type(o) is torch.Tensor for o in gc.get_objects())

    optimizer = make()
    optimizer.tell(*data())
    optimizer.ask()
    before = tensors()
    for _ in range(asks):
        optimizer.ask()
    assert tensors() <= before


def test_limits_are_refused_at_once(monkeypatch):
    with pytest.raises(ValueError, match="limit of 256"):
        make().ask(257)
    with pytest.raises(ValueError, match="limit of 100000"):
        make(budget=100_001)
    monkeypatch.setattr("botorch_ext._checks.MAX_POINTS", 40)
    optimizer = make()
    optimizer.tell(rand(41, 2), rand(41))
    with pytest.raises(ValueError, match="limit of 40 "):
        optimizer.ask()


def test_the_result_before_any_tell():
    result = make(target=[1.0, 2.0]).result()
    assert result.x is None and result.Y.shape == (0, 2) and result.target_met is False
