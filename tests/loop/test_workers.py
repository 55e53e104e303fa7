"""An evaluation that hangs, dies or is dropped costs that evaluation alone."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

import loky
import pytest
from distributed import Client, LocalCluster, get_worker

from botorch_ext import minimize
from botorch_ext.loop import workers as executor_module
from botorch_ext.strategies import RandomSearch


def run(f, budget, **options):
    options = {"seed": 0, "progress": False, "strategy": RandomSearch(), **options}
    return minimize(f, [(0, 1)], budget, **options)


@contextmanager
def dask_client(threads):
    cluster = LocalCluster(
        n_workers=1,
        threads_per_worker=threads,
        processes=False,
        host="127.0.0.1",
        protocol="tcp",
        dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
    )
    with cluster, Client(cluster, timeout=2) as client:
        yield client


@contextmanager
def one_worker(kind):
    if kind == "dask":
        with dask_client(1) as client:
            yield client.get_executor()
    else:
        with {"threads": ThreadPoolExecutor, "loky": loky.ProcessPoolExecutor}[kind](1) as pool:
            yield pool


@pytest.mark.filterwarnings("ignore:Hung evaluations")
@pytest.mark.parametrize("kind", ["dask", "threads", "loky"])
def test_an_evaluation_that_holds_the_only_worker_is_the_only_failure(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(executor_module, "_PATIENCE_SECONDS", 0.5)
    hung, released = str(tmp_path / "hung"), str(tmp_path / "released")

    def f(x):
        if not os.path.exists(hung):
            os.mkdir(hung)
            while not os.path.exists(released):
                time.sleep(0.05)
        return x[0]

    with one_worker(kind) as executor:
        try:
            result = run(f, 8, q=3, timeout=1, executor=executor)
        finally:
            os.mkdir(released)
    assert len(result.Y) == 8 and ["more than 1 s" in f.reason for f in result.failures] == [True]


@pytest.mark.parametrize("kind", ["dask", "threads"])
def test_time_in_the_queue_does_not_count(kind):
    def f(x):
        time.sleep(0.2)
        return len(get_worker().address) if kind == "dask" else 1.0

    with one_worker(kind) as executor:
        assert not run(f, 10, q=10, timeout=1.5, executor=executor).failures


@pytest.mark.parametrize("closed", ["client", "cluster", "threads"])
def test_what_a_closing_executor_drops_is_run_on_resuming(closed, tmp_path):
    options = {"q": 4, "journal": tmp_path / "run.jsonl"}
    with dask_client(2) as client, ThreadPoolExecutor(2) as threads:
        close = {
            "client": client.close,
            "cluster": client.cluster.close,
            "threads": lambda: threads.shutdown(cancel_futures=True),
        }[closed]

        def callback(result):
            if len(result.Y) == 4:
                threading.Timer(0.2, close).start()

        executor = threads if closed == "threads" else client.get_executor()
        with pytest.raises(RuntimeError, match="executor has closed") as caught:
            run(
                lambda x: time.sleep(0.6) or x[0],
                40,
                executor=executor,
                callback=callback,
                **options,
            )
    assert len(caught.value.result.Y) >= 4 and not caught.value.result.failures
    resumed = run(lambda x: x[0], 40, **options)
    assert not resumed.failures and resumed.X.tolist() == run(sum, 40, q=4).X.tolist()


def test_what_was_queued_when_a_pool_broke_is_not_a_failure(tmp_path):
    killed = str(tmp_path / "killed")

    def f(x):
        if not os.path.exists(killed):
            os.mkdir(killed)
            time.sleep(0.2)
            os.kill(os.getpid(), signal.SIGKILL)
        return x[0]

    with loky.ProcessPoolExecutor(1) as pool, pytest.warns(RuntimeWarning, match="broke"):
        result = run(f, 4, q=4, executor=pool)
    assert len(result.Y) == 4 and len(result.failures) == 1


class SolverError(Exception):
    def __init__(self, step, residual):
        super().__init__(f"diverged at {step}: {residual}")


def diverge(x):
    if x[0] > 0.5:
        raise SolverError(3, 1e9)
    return x[0]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_error_that_cannot_be_pickled_keeps_its_text_and_spares_the_pool():
    def hold_a_lock(x):
        if x[0] > 0.5:
            raise ValueError("diverged at 3", threading.Lock())
        return x[0]

    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        for f, executor in ((diverge, pool), (hold_a_lock, "processes")):
            failures = run(f, 4, n_init=4, executor=executor).failures
            assert ["diverged at 3" in failure.reason for failure in failures] == [True, True]


@pytest.mark.parametrize(("given", "expected"), [(None, 4), ("3", 3)])
def test_workers_share_the_cores_and_import_no_torch(given, expected, monkeypatch):
    monkeypatch.setattr(loky, "cpu_count", lambda: 8)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    if given:
        monkeypatch.setenv("OMP_NUM_THREADS", given)

    def f(x):
        return int(os.environ["OMP_NUM_THREADS"]), "torch" in sys.modules

    assert run(f, 2, q=2, executor="processes").Y.tolist() == [[expected, 0]] * 2
