"""The report's account of the time that was not accelerated."""

import sys
import time

import gpytorch
import pytest
import torch
from botorch import fit
from botorch.acquisition import LogExpectedImprovement
from botorch.models import SingleTaskGP, SingleTaskVariationalGP

from botorch_ext import accel
from botorch_ext.accel import activities
from tests.accel.fitting.models import X, Y, built


class Seen(Exception):
    """Ends a call, and tells what the stack was doing."""


def look(*args, **kwargs):
    raise Seen(activities.activity_of(sys._getframe())[0])


def watched(monkeypatch, model):
    monkeypatch.setattr(gpytorch.means.ConstantMean, "forward", look)
    return model


def backward(monkeypatch):
    x = torch.ones(1, requires_grad=True)
    x.register_hook(look)
    x.sum().backward()


@pytest.mark.parametrize(
    ("call", "activity"),
    [
        (lambda patch: watched(patch, SingleTaskGP(X, Y)).posterior(X), activities.POSTERIOR),
        (
            lambda patch: LogExpectedImprovement(watched(patch, SingleTaskGP(X, Y)), 0.0)(X[:1]),
            activities.ACQUISITION,
        ),
        (lambda patch: watched(patch, SingleTaskGP(X, Y))(X), activities.TRAINING),
        (lambda patch: watched(patch, SingleTaskVariationalGP(X, Y)).model(X), activities.TRAINING),
        (backward, activities.TRAINING),
        (look, "tests"),
    ],
)
def test_a_stack_is_named_by_its_outermost_known_call(call, activity, monkeypatch):
    with pytest.raises(Seen) as seen:
        call(monkeypatch)
    assert seen.value.args == (activity,)


def test_nuts_is_named():
    """The sampler itself is not installed, so the stack is looked at as the function begins."""
    found = []

    def on_call(frame, event, argument):
        found.append(activities.activity_of(frame)[0])

    sys.setprofile(on_call)
    try:
        with pytest.raises((AttributeError, ImportError)):
            fit.fit_fully_bayesian_model_nuts(None)
    finally:
        sys.setprofile(None)
    assert activities.NUTS in found


def test_the_report_accounts_for_all_the_time_and_ends_with_the_accelerated_share():
    model = SingleTaskGP(X, Y)
    with accel.profile() as report:
        fit.fit_gpytorch_mll(built("default"))
        fit.fit_gpytorch_mll(built("default"), optimizer=lambda *_, **__: time.sleep(0.1))
        while report.not_accelerated.get(activities.POSTERIOR, 0) < 0.1 * report.seconds:
            model.posterior(X)
    fast, slow = report.rows
    assert report.accelerated_share == fast.seconds / report.seconds
    assert report.not_accelerated["BoTorch's `fit_gpytorch_mll`"] == slow.seconds
    assert sum(report.not_accelerated.values()) <= report.seconds + slow.seconds
    for text in (str(report), report._repr_html_()):
        assert "freeze(model)" in text and f"Accelerated: {report.accelerated_share:.0%} of" in text
    assert str(report).splitlines()[-1].startswith("Accelerated")
