from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats

from botorch_ext import strategies as S
from botorch_ext.acquisition import LogGeneralizedExpectedImprovement
from botorch_ext.strategies.step import Step
from tests.strategies import oracle
from tests.strategies.oracle import GRID, MODEL, Y, is_maximum, mean_and_sigma, propose


@pytest.fixture
def drawn(monkeypatch):
    """The parameters that a strategy gave its instances."""
    parameters = {}
    search = Step.best_of_each

    def recording(step, build, **given):
        parameters.update(given)
        return search(step, build, **given)

    monkeypatch.setattr(Step, "best_of_each", recording)
    return parameters


def upper_bound(weight, points):
    mean, sigma = mean_and_sigma(points)
    return mean + weight * sigma


@pytest.mark.parametrize(
    ("criterion", "name", "distribution"),
    [
        ("ucb", "weight", stats.expon()),
        # The root of a log-normal(0, 1).
        ("ucb_lognormal", "weight", stats.lognorm(0.5)),
        ("mgfi", "t", stats.lognorm(1)),
    ],
)
def test_instances_draw_the_papers_parameters_and_each_gets_its_maximum(
    criterion, name, distribution, drawn
):
    batch = propose(S.MultiInstance(criterion), 200)
    assert stats.kstest(drawn[name].numpy(), distribution.cdf).pvalue > 0.01
    first = drawn[name][0]
    if criterion == "mgfi":
        assert is_maximum(partial(oracle.log_mgfi, t=first, scale=Y.std()), batch[0])
    else:
        assert is_maximum(partial(upper_bound, first), batch[0])
    _, sigma = mean_and_sigma(batch)
    assert stats.spearmanr(drawn[name], sigma).statistic > 0.9


def test_mgei_holds_the_maximum_of_each_order():
    batch = propose(S.MGEI([0, 20]), 2)
    for order in (0, 20):
        criterion = LogGeneralizedExpectedImprovement(MODEL, Y.max(), order)
        assert criterion(batch.unsqueeze(1)).max() >= criterion(GRID.unsqueeze(1)).max() - 1e-4


def test_random_sums_give_different_points_on_the_front_of_their_terms(drawn):
    def terms(points):
        return (*oracle.pi_and_ei(points), *mean_and_sigma(points))

    batch = propose(S.RandomScalarization(), 20)
    assert oracle.lag_behind_front(terms, batch).max() < 1e-3
    for weights, term in zip(drawn.values(), terms(GRID), strict=True):
        scaled = weights * (term.max() - term.min())
        assert stats.kstest(scaled.numpy(), "uniform").pvalue > 0.01


def test_a_portfolio_has_one_point_at_each_level_of_risk():
    batch = propose(S.Portfolio(), 5)
    _, sigma = mean_and_sigma(batch)
    risk = sigma / mean_and_sigma(GRID)[1].max()
    assert (risk.diff() > 0).all()
    assert risk.numpy() == pytest.approx(np.linspace(0.1, 0.9, 5), abs=0.15)
    # Among points of the same risk, each is the likeliest to improve.
    grid_pi, _ = oracle.pi_and_ei(GRID)
    for pi, level in zip(oracle.pi_and_ei(batch)[0], sigma, strict=True):
        same_risk = torch.isclose(mean_and_sigma(GRID)[1], level, rtol=0.02)
        assert pi >= 0.9 * grid_pi[same_risk].max()


def test_sampled_temperatures_are_cooled_over_the_run(drawn):
    propose(S.MultiInstance("mgfi"), 3)
    plain = drawn["t"]
    propose(S.MultiInstance("mgfi", cooling=S.Linear(2, 1)), 3, iteration=5, iterations=10)
    assert torch.allclose(drawn["t"], 1.5 * plain)
