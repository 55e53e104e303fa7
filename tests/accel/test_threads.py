"""GPyTorch's settings belong to the process. What another thread does to them changes no route."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import gpytorch
import pytest
from botorch.acquisition import LogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.settings import validate_input_scaling
from gpytorch.kernels import RBFKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_ext import accel
from botorch_ext.models import fit_gp
from botorch_ext.models.settings import lazy_kernels
from tests.accel.drop_in.cases import BOUNDS, X, Y
from tests.helpers import assert_close

pytestmark = pytest.mark.filterwarnings("error:A fast route")
LAZY = gpytorch.settings.lazily_evaluate_kernels


@contextmanager
def while_another_thread_evaluates_a_kernel():
    has_begun = threading.Event()
    may_end = threading.Event()

    class Waiting(RBFKernel):
        def forward(self, *points, **options):
            has_begun.set()
            may_end.wait()
            return super().forward(*points, **options)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(lambda: Waiting()(X).to_dense())
        has_begun.wait()
        try:
            assert LAZY.off()
            yield
        finally:
            may_end.set()


class OwnFeatures(SingleTaskGP):
    def forward(self, x):
        return super().forward(x.square())


@pytest.mark.parametrize("cls", [SingleTaskGP, OwnFeatures])
def test_a_fit_and_a_search_are_the_same_while_another_thread_evaluates_a_kernel(cls):
    def step():
        model = cls(X, Y[:, :1])
        with accel.profile() as report:
            accel.fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            acqf = LogExpectedImprovement(model, 1.0)
            result = accel.optimize_acqf(acqf, BOUNDS, 1, 2, 16, {"seed": 0})
        return sorted((row.route, row.reasons) for row in report.rows), result

    routes, result = step()
    with while_another_thread_evaluates_a_kernel():
        other_routes, other_result = step()
    assert other_routes == routes == [("closed form", ()), ("fused", ())]
    assert_close(other_result, result)
    assert LAZY.on()


def test_lazy_kernels_leaves_other_threads_and_the_class_as_they_are():
    before = dict(vars(LAZY))
    with LAZY(False), lazy_kernels(), ThreadPoolExecutor(1) as pool:
        assert LAZY.on() and pool.submit(LAZY.off).result()
        assert_close(RBFKernel()(X).to_dense(), RBFKernel().forward(X, X))
    assert dict(vars(LAZY)) == before | {"_state": None}


def test_fits_in_threads_leave_the_settings_as_they_were():
    def settings():
        return validate_input_scaling.on(), gpytorch.settings.min_fixed_noise.value(X.dtype)

    before = settings()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: fit_gp(X, Y[:, :1], BOUNDS), range(16)))
    assert settings() == before
