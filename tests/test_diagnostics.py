"""Cross-validation against BoTorch's and against leaving points out, and effects against theory."""

import math

import numpy as np
import pandas
import pytest
import torch
from botorch.cross_validation import efficient_loo_cv
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from gpytorch.kernels import LinearKernel
from matplotlib import pyplot

from botorch_ext import Categorical, Integer, Linear, Optimizer, Pool, Real, diagnostics
from tests.helpers import data, gp, rand

pyplot.switch_backend("agg")


@pytest.fixture(autouse=True)
def figures_are_closed():
    yield
    pyplot.close("all")


def told(X, Y, Yvar=None, space=None, **options):
    optimizer = Optimizer(space or [(0, 1)] * X.shape[1], **{"maximize": True, "seed": 0} | options)
    optimizer.tell(X, Y, Yvar)
    return optimizer


def with_set_hyperparameters(X, Y, bounds):
    return gp(X, Y, 0.4, 0.05)


def test_the_predictions_are_those_of_botorchs_closed_form():
    X, Y = data(15, 2)
    Y = 50 * Y + 7
    found = diagnostics.cross_validate(told(X, Y, model_factory=with_set_hyperparameters))
    theirs = efficient_loo_cv(with_set_hyperparameters(X, Y, None)).posterior
    np.testing.assert_allclose(found.predicted, theirs.mean.detach().flatten(), 1e-6)
    np.testing.assert_allclose(found.std**2, theirs.variance.detach().flatten(), 1e-6)
    assert found.r2 == pytest.approx(
        1 - ((Y[:, 0] - found.predicted) ** 2).mean() / Y.numpy().var()
    )


def test_replicates_are_left_out_together():
    X, Y = data(8, 2)
    X, Y = torch.cat([X, X[:1], X[:1]]), torch.cat([Y, Y[:1] + 0.1, Y[:1] - 0.3])

    def factory(X, Y, bounds):
        return gp(X, Y, 0.4, 0.05, outcome_transform=None)

    found = diagnostics.cross_validate(told(X, Y, noisy=True, model_factory=factory))
    without = factory(X[1:8], Y[1:8], None).posterior(X[:1], observation_noise=True)
    np.testing.assert_allclose(found.predicted[[0, 8, 9]], without.mean.item(), 1e-6)
    np.testing.assert_allclose(found.std[[0, 8, 9]] ** 2, without.variance.item(), 1e-6)


def test_replicates_of_pure_noise_do_not_predict_each_other():
    X = rand(20, 2).repeat(3, 1)
    Y = rand(20, seed=1).repeat(3) + 0.01 * rand(60, seed=2)
    assert diagnostics.cross_validate(told(X, Y, noisy=True)).r2 < 0.3


@pytest.mark.parametrize("Yvar", [None, 0.01])
def test_the_intervals_hold_about_95_percent_of_noisy_results(Yvar):
    X, Y = data(120, 2)
    found = diagnostics.cross_validate(told(X, Y + 0.1 * torch.randn_like(Y), Yvar, noisy=True))
    assert 0.9 <= found.coverage <= 0.99 and found.r2 > 0.95


@pytest.mark.parametrize("unit", [1e-9, 1e200])
def test_each_outcome_is_in_its_own_units_and_rows_whatever_is_missing(unit):
    X, Y = data(30, 2, 2)
    Y[:, 1] *= unit
    Y[3] = Y[5, 1] = math.nan
    found = diagnostics.cross_validate(told(X, Y, maximize=[True, False]), "y1")
    frame = found.to_frame()
    assert frame.index.tolist() == [row for row in range(30) if row not in (3, 5)]
    assert frame["observed"].tolist() == Y[found.rows, 1].tolist()
    assert found.r2 > 0.95 and found.coverage > 0.85
    assert "R²" in repr(found)


def test_the_total_effects_are_those_of_ishigamis_function():
    X = math.pi * (2 * torch.quasirandom.SobolEngine(3, True, 0).draw(300).double() - 1)
    a, b, c = X.T
    Y = a.sin() + 7 * b.sin() ** 2 + 0.1 * c**4 * a.sin()
    shares = diagnostics.importance(told(X, Y, space=[(-math.pi, math.pi)] * 3))
    assert shares == pytest.approx({"x0": 0.5576, "x1": 0.4424, "x2": 0.2437}, abs=0.02)


SPACE = {
    "$t$": Real(1, 100, log=True),
    "base": Categorical(["KOH", "CsF", "$$"]),
    "steps": Integer(1, 4),
}


def reaction(space=SPACE):
    optimizer = Optimizer(space, maximize=False, n_init=24, seed=0)
    points = optimizer.ask(24)
    optimizer.tell(points, [math.log10(p["$t$"]) + (p["base"] == "CsF") for p in points])
    return optimizer


def full_factorial():
    levels = [[1.0, 25.0, 50.0, 75.0, 100.0], SPACE["base"].choices, [1, 2, 3, 4]]
    return Pool(pandas.MultiIndex.from_product(levels, names=list(SPACE)).to_frame(index=False))


def test_categories_and_log_scales_have_their_shares():
    # The variances are 4 / 12 of the uniform log, and 2 / 9 of the category.
    expected = {"$t$": 0.6, "base": 0.4, "steps": 0.0}
    assert diagnostics.importance(reaction()) == pytest.approx(expected, abs=0.02)


def test_a_pools_shares_are_over_its_rows():
    of_time = np.log10([1, 25, 50, 75, 100]).var()
    expected = np.array([of_time, 2 / 9, 0]) / (of_time + 2 / 9)
    shares = diagnostics.importance(reaction(full_factorial()))
    assert list(shares.values()) == pytest.approx(expected, abs=0.04)


def test_under_constraints_only_feasible_changes_count():
    def shares(constraint):
        space = dict.fromkeys("abc", Real(0, 1))
        optimizer = Optimizer(space, maximize=True, n_init=25, seed=0, input_constraints=constraint)
        points = optimizer.ask(25)
        optimizer.tell(points, [p["a"] + p["c"] for p in points])
        return diagnostics.importance(optimizer)

    # A tenth of the range has a hundredth of the variance.
    narrow = shares([lambda p: p["a"] <= 0.1])
    assert narrow == pytest.approx({"a": 0.01, "b": 0.0, "c": 0.99}, abs=0.04)
    # To change b is to change a by as much.
    tied = shares([Linear({"a": 1, "b": 1}, 1, 1)])
    assert tied == pytest.approx(dict.fromkeys("abc", 0.5), abs=0.04)


@pytest.mark.parametrize("space", [SPACE, full_factorial()], ids=["named", "pool"])
def test_the_figures_show_the_predictions_under_their_real_labels(space):
    optimizer = reaction(space)
    axes = diagnostics.slices(optimizer)
    assert [ax.get_xlabel() for ax in axes] == list(SPACE)
    labels = [label.get_text() for label in axes[1].get_xticklabels()]
    assert set(labels) == set(SPACE["base"].choices)
    mean, _ = optimizer.predict([optimizer.result().x | {"base": base} for base in labels])
    np.testing.assert_allclose(axes[1].lines[0].get_ydata().astype(float), mean[:, 0])

    both = diagnostics.contour(optimizer, "$t$", "base")
    assert both.get_xscale() == ("log" if space is SPACE else "linear")
    for ax in (axes[0], both, diagnostics.cross_validate(optimizer).plot()):
        ax.figure.canvas.draw()


def test_asking_changes_none_of_the_runs_points():
    asked, left_alone = reaction(), reaction()
    diagnostics.cross_validate(asked)
    diagnostics.importance(asked)
    assert asked.model.posterior(torch.zeros(1, 3).double()).mean.shape == (1, 1)
    assert asked.ask(2) == left_alone.ask(2)


X, Y = data(6, 2)


@pytest.mark.parametrize("function", [diagnostics.cross_validate, diagnostics.importance])
@pytest.mark.parametrize(
    ("build", "outcome", "message"),
    [
        (lambda: Optimizer([(0, 1)], maximize=True), 0, "3 or more different points; there are 0"),
        (lambda: told(X[[0, 0, 1, 1]], Y[:4]), 0, "there are 2"),
        (lambda: told(X, 0 * Y), 0, "are equal"),
        (lambda: told(X, Y), "yield", "must be one of 'y'"),
        (lambda: told(X, Y), 1, "`outcome`"),
    ],
)
def test_what_cannot_be_answered_is_refused(function, build, outcome, message):
    with pytest.raises(ValueError, match=message):
        function(build(), outcome)


def test_an_unknown_variable_and_a_model_without_the_closed_form_are_refused():
    with pytest.raises(ValueError, match="must be one of 'x0', 'x1'; got 'time'"):
        diagnostics.slices(told(X, Y), ["time"])
    linear = told(
        X, Y, model_factory=lambda X, Y, _: SingleTaskGP(X, Y, covar_module=LinearKernel())
    )
    with pytest.raises(UnsupportedError, match="`model_factory`"):
        diagnostics.cross_validate(linear)
    assert diagnostics.importance(linear).keys() == {"x0", "x1"}
