"""Code that runs beside the optimizer keeps its own seeded random numbers."""

import random
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from botorch.acquisition import qUpperConfidenceBound

from botorch_ext import Optimizer, minimize
from botorch_ext.numerics.sampling import seeded_globals
from botorch_ext.optim import optimize_acqf
from botorch_ext.strategies import Strategy
from tests.helpers import data, gp
from tests.strategies.cases import ALL, SEVERAL


@pytest.mark.parametrize("name", ALL)
def test_no_strategy_reseeds_a_global_generator_even_for_a_moment(name, monkeypatch):
    monkeypatch.setattr(np.random, "seed", pytest.fail)
    optimizer = Optimizer([(0, 1)] * 2, maximize=True, strategy=ALL[name], seed=0)
    optimizer.tell(*data(m=2 if name in SEVERAL else 1))
    assert len(optimizer.ask()) == 1 and len(optimizer.ask(2)) == 2


def test_an_asynchronous_run_with_a_factory_leaves_the_objective_its_streams():
    draws = []

    def f(x):
        for _ in range(30 + int(30 * x[0])):
            draws.append((np.random.random(), random.random(), torch.rand(()).item()))
            time.sleep(0.002)
        return x.sum()

    def factory(X, Y, bounds):
        time.sleep(0.02)
        return gp(X, Y)

    np.random.seed(0), random.seed(0), torch.manual_seed(0)
    with ThreadPoolExecutor(3) as pool:
        options = {"q": 3, "executor": pool, "asynchronous": True, "model_factory": factory}
        minimize(f, [(0, 1)] * 2, 12, progress=False, seed=0, **options)
    np.random.seed(0), random.seed(0), torch.manual_seed(0)
    alone = [(np.random.random(), random.random(), torch.rand(()).item()) for _ in draws]
    assert np.array_equal(np.sort(draws, 0), np.sort(alone, 0))


def test_seeding_for_a_model_on_the_cpu_touches_no_gpu(monkeypatch):
    for name in ("device_count", "get_rng_state", "manual_seed_all", "current_device"):
        monkeypatch.setattr(torch.cuda, name, pytest.fail)
    with seeded_globals(5, torch.device("cpu")):
        assert torch.initial_seed() == 5


def test_a_users_strategy_follows_the_seed_whichever_generator_it_draws_from():
    class Mine(Strategy):
        def choose(self, step, q):
            acqf = qUpperConfidenceBound(step.model, 4 * np.random.random() + random.random())
            return optimize_acqf(acqf, step.box.bounds, q, 2, 16)[0]

    def points(seed):
        optimizer = Optimizer([(0, 1)] * 2, maximize=True, strategy=Mine(), seed=seed)
        optimizer.tell(*data())
        before = torch.get_rng_state()
        X = optimizer.ask(2)
        assert torch.get_rng_state().equal(before)
        torch.rand(1), np.random.random(), random.random()
        return X

    assert points(0).equal(points(0)) and not points(0).equal(points(1))
