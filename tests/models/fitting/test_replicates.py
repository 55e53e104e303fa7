"""Merged replicates and unmeasured outcomes, against GPyTorch on the rows as they were told."""

from functools import partial

import pytest
import torch
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_ext.models import fit_gp
from botorch_ext.models.fitting.estimator import MAPEstimator
from botorch_ext.numerics.outcomes.scaling import likeliest_offset
from tests.helpers import assert_close, data, rand, unit_box

POINTS = rand(7, 2, seed=9)


def replicated(m=1):
    X, Y = data(15, m=m)
    rows = (15 * rand(90, seed=1) ** 2).long()
    return X[rows], Y[rows] + 0.2 * torch.randn(90, m, dtype=torch.float64)


def moments(model, **options):
    posterior = model.posterior(POINTS, **options)
    return posterior.mean, posterior.variance


@pytest.mark.parametrize("known", [False, True])
def test_the_merged_model_is_gpytorchs_of_every_row(known):
    X, Y = replicated(2)
    Yvar = 0.01 + 0.1 * rand(90, 2, seed=2) if known else None
    estimator = MAPEstimator(X, Y, unit_box(2), Yvar)
    merged = estimator.frozen(estimator.fit()[0])
    assert merged.state.factor.shape[-1] == len(X.unique(dim=0)) <= 15
    for noise in (False, True):
        expected = moments(fit_gp(X, Y, unit_box(2), Yvar=Yvar), observation_noise=noise)
        assert_close(moments(merged, observation_noise=noise), expected, 1e-7)


def test_the_merged_fit_ends_where_gpytorchs_gradient_on_every_row_is_zero():
    model = fit_gp(*replicated(), unit_box(2)).train()
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    (90 * mll(model(*model.train_inputs), model.train_targets)).backward()
    for parameter in model.parameters():
        assert (parameter.grad * parameter).abs().max() < 0.05


def test_known_and_learned_noise_at_one_point_merge_exactly():
    X, Y = replicated(2)
    Yvar = torch.where(rand(90, 2, seed=3) < 0.5, 0.01 + 0.1 * rand(90, 2, seed=2), torch.nan)
    merged, apart = (MAPEstimator(X, Y, unit_box(2), Yvar, merges=m) for m in (True, False))
    logs, _ = apart.fit(tolerance=1e-9)
    assert_close(merged.fit(tolerance=1e-9)[0], logs, 1e-3)
    assert_close(moments(merged.frozen(logs)), moments(apart.frozen(logs)))


def test_the_warp_is_that_of_every_row():
    X, Y = replicated()
    gaps = (Y.max() - Y).expm1()
    merged, apart = (MAPEstimator(X, Y, unit_box(2), merges=m) for m in (True, False))
    logs, _ = merged.fit()
    columns = torch.cat([gaps, Y], 1)
    first, second = (estimator.whiten(logs, columns) for estimator in (merged, apart))
    assert_close(first.T @ first, second.T @ second)
    assert likeliest_offset(gaps, partial(merged.whiten, logs)) < gaps.max()


def test_each_outcome_has_the_gp_of_its_own_rows():
    X, Y = replicated(2)
    is_measured = (X > 0.3) & (rand(90, 2, seed=4) < 0.8)
    estimator = MAPEstimator(X, Y.masked_fill(~is_measured, torch.nan), unit_box(2))
    mean, variance = moments(estimator.frozen(estimator.fit()[0]))
    for j, rows in enumerate(is_measured.T):
        expected = moments(fit_gp(X[rows], Y[rows, j : j + 1], unit_box(2)))
        assert_close((mean[:, j : j + 1], variance[:, j : j + 1]), expected, 2e-3)
