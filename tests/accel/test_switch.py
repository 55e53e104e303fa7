"""Turning the switch on and off, and its report."""

import inspect
import pickle
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import botorch
import pytest
import torch
from botorch import fit
from botorch.acquisition import (
    LogExpectedImprovement,
    PosteriorMean,
    qMultiFidelityKnowledgeGradient,
)
from botorch.acquisition import qLogNoisyExpectedImprovement as NEI
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement as NEHVI
from botorch.optim import optimize
from botorch.optim import optimize_acqf as by_another_name
from IPython.core.interactiveshell import InteractiveShell

from botorch_ext import accel
from botorch_ext.accel import switch
from tests.accel.drop_in.cases import BOUNDS, X, gp
from tests.accel.fitting.models import built
from tests.helpers import assert_close

ORIGINALS = (optimize.optimize_acqf, fit.fit_gpytorch_mll, NEHVI.__init__)


@pytest.fixture(autouse=True)
def switched_off_afterwards():
    yield
    accel.uninstall()


def search(function=None):
    return (function or by_another_name)(LogExpectedImprovement(gp(1), 1.0), BOUNDS, 1, 2, 16)


def bindings():
    return optimize.optimize_acqf, fit.fit_gpytorch_mll, NEHVI.__init__


def calls(report):
    return {(row.function, row.route): row.calls for row in report.rows}


def test_every_binding_is_replaced_and_put_back_whenever_it_was_made(monkeypatch):
    assert not accel.enabled() and bindings() == ORIGINALS
    accel.install()
    accel.install()
    later = types.ModuleType("later")
    monkeypatch.setitem(sys.modules, "later", later)
    exec("from botorch import fit_gpytorch_mll", vars(later))
    assert accel.enabled() and not set(bindings()) & set(ORIGINALS)
    assert by_another_name is botorch.optim.optimize_acqf is optimize.optimize_acqf
    assert later.fit_gpytorch_mll is fit.fit_gpytorch_mll
    accel.uninstall()
    assert not accel.enabled() and bindings() == ORIGINALS
    assert (by_another_name, later.fit_gpytorch_mll) == ORIGINALS[:2]


def test_all_nine_functions_have_botorchs_signatures():
    assert [patch.is_understood for patch in switch._FUNCTION_PATCHES] == [True] * 9
    with accel.profile() as report:
        assert list(map(inspect.signature, bindings())) == list(map(inspect.signature, ORIGINALS))
        assert b"botorch_ext" not in pickle.dumps(by_another_name)
    assert not report.notes


def test_a_reference_that_outlives_the_switch_is_botorchs_function():
    with accel.profile():
        kept = [by_another_name]
    results = []
    for function in (kept[0], by_another_name):
        torch.manual_seed(0)
        results.append(search(function))
    assert_close(*results, 0)


def test_a_fall_back_is_exactly_botorchs_with_all_its_inner_calls():
    def run():
        torch.manual_seed(0)
        acqf = qMultiFidelityKnowledgeGradient(gp(1), 2, valfunc_cls=PosteriorMean)
        return by_another_name(acqf, BOUNDS, 1, 2, 4, {"maxiter": 2})

    with accel.profile() as report:
        ours = run()
    assert_close(ours, run(), 0)
    assert calls(report) == {("optimize_acqf", "BoTorch"): 1}
    assert "fantasy models" in str(report) and "fantasy models" in report._repr_html_()


def test_the_report_has_a_row_for_each_function_and_route():
    with accel.profile() as outer:
        with accel.profile() as inner:
            model = fit.fit_gpytorch_mll(built("list")).model.models[0]
        assert accel.enabled()
        for _ in range(2):
            by_another_name(NEI(gp(1), X), BOUNDS, 1, 2, 16)
    assert not accel.enabled() and not model.training
    assert calls(inner) == {("fit_gpytorch_mll", "fused"): 1}
    assert calls(outer) == calls(inner) | {
        ("optimize_acqf", "closed form"): 2,
    }
    assert all(row.seconds > 0 and row.function in str(outer) for row in outer.rows)


def test_a_profile_leaves_a_switch_on_that_it_did_not_turn_on():
    with accel.profile():
        accel.install()
    with accel.profile():
        pass
    assert accel.enabled()


def test_the_same_seed_gives_the_same_results_twice():
    def run():
        model = fit.fit_gpytorch_mll(built("fixed noise")).model
        bounds = torch.stack([torch.zeros(3), torch.ones(3)]).double()
        return by_another_name(NEI(model, model.train_inputs[0]), bounds, 2, 2, 16)

    accel.install()
    assert_close(run(), run(), 0)


def test_threads_are_accelerated_while_another_is_within_a_fall_back():
    entered = threading.Event()
    done = threading.Event()

    def waiting(mll, **arguments):
        entered.set()
        assert done.wait(60)

    mlls = [built("default") for _ in range(4)]
    with accel.profile() as report, ThreadPoolExecutor(4) as pool:
        slow = pool.submit(fit.fit_gpytorch_mll, mlls[0], optimizer=waiting)
        assert entered.wait(60)
        fitted = list(pool.map(fit.fit_gpytorch_mll, mlls[1:]))
        done.set()
        slow.result()
    assert calls(report) == {("fit_gpytorch_mll", "fused"): 3, ("fit_gpytorch_mll", "BoTorch"): 1}
    assert_close(fitted[0].state_dict(), fitted[2].state_dict(), 0)


def test_the_switch_for_one_package_reaches_no_other_and_no_other_thread():
    with switch.only_within("tests"), switch.collecting(accel.Report()) as report:
        search()
        search(optimize.optimize_acqf)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(search).result()
    assert calls(report) == {("optimize_acqf", "closed form"): 1}
    assert bindings() == ORIGINALS and by_another_name is ORIGINALS[0]


def test_on_an_untested_botorch_the_constructors_are_left_alone(monkeypatch):
    monkeypatch.setattr(botorch, "__version__", "0.18.99")
    with accel.profile() as report:
        assert NEHVI.__init__ is ORIGINALS[2]
        search()
    assert "0.18.99" in str(report) and calls(report) == {("optimize_acqf", "closed form"): 1}


def test_a_function_with_other_arguments_is_not_understood():
    later = types.SimpleNamespace(fit_gpytorch_mll=lambda mll, closure=None, precise=True: mll)
    assert not switch._function_patch(accel.fit_gpytorch_mll, later.fit_gpytorch_mll).is_understood


def test_a_new_keyword_costs_the_fast_route_only_where_it_is_used():
    def later(
        mll,
        closure=None,
        optimizer=None,
        closure_kwargs=None,
        optimizer_kwargs=None,
        *,
        digits=1000,
        **kwargs,
    ):
        return digits

    patch = switch._function_patch(accel.fit_gpytorch_mll, later)
    assert patch.is_understood
    with accel.profile() as report:
        patch.replacement(built("default"), max_attempts=2)
        patch.replacement(built("default"), digits=int("1000"))
        assert patch.replacement(built("default"), digits=3) == 3
    assert calls(report) == {("fit_gpytorch_mll", "fused"): 2, ("fit_gpytorch_mll", "BoTorch"): 1}


def test_the_notebook_extension(monkeypatch, tmp_path):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])
    shell = InteractiveShell(user_ns={"search": ORIGINALS[0]})
    shell.run_line_magic("load_ext", "botorch_ext.accel")
    assert accel.enabled() and shell.user_ns["search"] is not ORIGINALS[0]
    shell.run_line_magic("unload_ext", "botorch_ext.accel")
    assert not accel.enabled() and shell.user_ns["search"] is ORIGINALS[0]
