"""What a large fit or search adds to the peak memory of a fresh process."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import botorch.fit
import botorch.optim
from botorch.acquisition import qKnowledgeGradient
from botorch.models import SingleTaskGP
from botorch.test_functions import Hartmann

from benchmarks.common import peak_memory
from benchmarks.speed.drop_in.data import observations, unit_box
from benchmarks.speed.switch.fits import KINDS, marginal_likelihood
from benchmarks.speed.tables import Settings, Table, set_threads
from botorch_ext import accel


def fit(name: str, n: int, is_ours: bool) -> None:
    """BoTorch's peak comes within its first evaluations."""
    mll = marginal_likelihood(KINDS[name], n, 6, 100)
    if is_ours:
        accel.fit_gpytorch_mll(mll)
    else:
        botorch.fit.fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 3}})


def knowledge_gradient(n: int, is_ours: bool) -> None:
    """With the options that need least memory in BoTorch."""
    X, Y = observations(Hartmann(6), n, 100)
    acqf = qKnowledgeGradient(SingleTaskGP(X, Y), 128)
    optimize = accel.optimize_acqf if is_ours else botorch.optim.optimize_acqf
    options = {"batch_limit": 1, "maxiter": 3, "num_inner_restarts": 2, "raw_inner_samples": 16}
    optimize(acqf, unit_box(X), 4, 4, 8, options)


WORK = {
    "BoTorch's default fit": (partial(fit, "BoTorch's default"), 1500),
    "a fit with Matérn and Gamma priors": (partial(fit, "Matérn, Gamma priors"), 1500),
    "a fit with a kernel of your own": (partial(fit, "a kernel of your own"), 1500),
    "knowledge gradient, 128 fantasies, q = 4": (knowledge_gradient, 500),
}


def added_mebibytes(name: str, is_ours: bool) -> str:
    warnings.simplefilter("ignore")
    set_threads(1)
    work, n = WORK[name]
    work(20, is_ours)
    small = peak_memory()
    work(n, is_ours)
    return f"{peak_memory() - small:.0f}"


def memory(settings: Settings) -> Table:
    def row(name: str) -> list[Any]:
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as fresh:
            return [name, WORK[name][1], *fresh.map(added_mebibytes, [name] * 2, [False, True])]

    return Table(["work", "n", "BoTorch (MiB)", "ours"], map(row, WORK))
