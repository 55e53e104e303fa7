"""The objectives are closures, so that workers get them by value and need not import torch."""

import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import loky
import pytest
import torch
from distributed import Client, LocalCluster

from botorch_ext import Integer, minimize, strategies


def run(f, budget, **options):
    return minimize(f, [(0, 1)] * 2, budget, **{"seed": 0, "q": 2, "progress": False, **options})


def uneven():
    def f(x):
        time.sleep(0.05 * x[0])
        return float(((x - 0.3) ** 2).sum())

    return f


def test_every_executor_gives_the_points_of_the_serial_run():
    serial = run(uneven(), 10).X
    with ThreadPoolExecutor(2) as threads, loky.ProcessPoolExecutor(2) as processes:
        for executor in (threads, processes, "processes"):
            assert torch.equal(run(uneven(), 10, executor=executor).X, serial)
        assert processes.submit(abs, -1).result() == 1


def test_a_dask_cluster():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        executor = client.get_executor()
        assert torch.equal(run(uneven(), 10, executor=executor).X, run(uneven(), 10).X)
        result = run(lambda x: 1 / int(x[0] < 0.7), 12, executor=executor, asynchronous=True)
        assert len(result.Y) == 12 and "ZeroDivisionError" in result.failures[0].reason
        settings = {
            "q": 4,
            "strategy": strategies.Robust(4),
            "executor": executor,
            "progress": False,
        }
        noisy = minimize(
            lambda p: int.from_bytes(os.urandom(4)), {"a": Integer(0, 1)}, 12, **settings
        )
        assert len(noisy.Y.unique()) == 12


@pytest.mark.parametrize("strategy", [None, strategies.SMBOEA(), strategies.Targeted()])
def test_a_slow_evaluation_holds_up_only_its_own_slot(strategy):
    calls, running, most, rest_done = [], [], [], threading.Event()

    def f(x):
        calls.append(x)
        running.append(0)
        most.append(len(running))
        if len(calls) == 12:
            rest_done.set()
        assert calls[0] is not x or rest_done.wait(60)
        running.pop()
        return [x[0], 1 - x[0] + x[1]] if isinstance(strategy, strategies.Targeted) else x.sum()

    with ThreadPoolExecutor(8) as pool:
        result = run(f, 12, q=3, executor=pool, asynchronous=True, strategy=strategy)
    assert (
        not result.failures and len(result.X.unique(dim=0)) == len(calls) == 12 and max(most) <= 3
    )


def test_offspring_fill_the_slots_while_the_model_is_being_fitted():
    released = threading.Event()

    def stuck(X, Y, bounds):
        released.wait(60)
        raise AssertionError("not needed")

    with ThreadPoolExecutor(2) as pool:
        result = run(
            uneven(),
            20,
            executor=pool,
            asynchronous=True,
            strategy=strategies.SMBOEA(),
            model_factory=stuck,
        )
    released.set()
    assert len(result.Y) == 20


@pytest.mark.parametrize("own", [True, False])
def test_a_killed_worker_is_a_failure_and_the_run_goes_on(own, tmp_path):
    marker = str(tmp_path / "killed")

    def f(x):
        if x[0] > 0.84 and not os.path.exists(marker):
            os.mkdir(marker)
            os.kill(os.getpid(), signal.SIGKILL)
        return float(x.sum())

    if own:
        result = run(f, 14, n_init=8, executor="processes")
    else:
        with loky.ProcessPoolExecutor(2) as pool, pytest.warns(RuntimeWarning, match="broke"):
            result = run(f, 14, n_init=8, executor=pool)
    assert len(result.Y) == 14 and 1 <= len(result.failures) <= (1 if own else 2)
    assert "SIGKILL" in result.failures[0].reason


def test_an_evaluation_that_hangs_times_out():
    def f(x):
        time.sleep(600 if x[0] > 0.875 else 0)
        return float(x.sum())

    result = run(f, 10, n_init=8, timeout=2)
    assert len(result.Y) == 10 and [
        "more than 2 s" in failure.reason for failure in result.failures
    ] == [True]
