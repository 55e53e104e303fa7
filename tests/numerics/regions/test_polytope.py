"""Sampling and climbing under linear constraints, against known moments and SciPy's SLSQP."""

import numpy as np
import pytest
import torch
from scipy.optimize import Bounds, LinearConstraint, minimize
from scipy.stats import beta, kstest

from botorch_ext.numerics.ascent.quasi_newton import ascend
from botorch_ext.numerics.regions.polytope import EmptyRegion, LinearRows, Polytope


def rows(*constraints):
    return LinearRows(*(np.array(column, dtype=float) for column in zip(*constraints, strict=True)))


def in_cube(d, *constraints):
    return Polytope(rows(*constraints), np.zeros(d), np.ones(d))


@pytest.mark.parametrize("d", [2, 3, 10])
@pytest.mark.parametrize("by_inequalities", [False, True])
def test_shares_are_uniform_on_the_simplex(d, by_inequalities):
    ones = np.ones(d)
    constraints = [(ones, 1, np.inf), (-ones, -1, np.inf)] if by_inequalities else [(ones, 1, 1)]
    X = in_cube(d, *constraints).sample(2000, np.random.default_rng(0))
    assert np.abs(X.sum(1) - 1).max() < 1e-12
    assert X.min() >= 0
    assert kstest(X[:, 0], beta(1, d - 1).cdf).statistic < 0.05


def test_a_thin_strip_in_odd_units_is_filled():
    strip = rows(([1e-6, -1e3], 0, 1e-4))
    X = Polytope(strip, np.zeros(2), np.array([1e6, 1e-3])).sample(1000, np.random.default_rng(0))
    levels = X @ strip.weights[0]
    assert ((levels >= 0) & (levels <= 1e-4)).all()
    assert kstest(X[:, 0] / 1e6, "uniform").statistic < 0.06


def test_a_single_point_and_an_empty_region():
    X = in_cube(2, ([1, 1], 2, np.inf)).sample(3, np.random.default_rng(0))
    assert X.tolist() == [[1, 1]] * 3
    with pytest.raises(EmptyRegion):
        in_cube(2, ([1, 1], 2.001, np.inf)).sample(3, np.random.default_rng(0))


@pytest.mark.parametrize("seed", range(30))
def test_the_ascent_finds_the_constrained_maximum_of_a_concave_function(seed):
    rng = np.random.default_rng(seed)
    d = rng.integers(3, 9)
    weights = rng.normal(size=(4, d))
    levels = weights @ rng.uniform(0.2, 0.8, d)
    low = levels - [0, 0.2, np.inf, 0.1] if seed % 2 else levels - 0.3
    linear = LinearRows(weights, low, levels + np.array([0, np.inf, 0.2, 0.1]))
    root = rng.normal(size=(d, d))
    hessian = root @ root.T + 0.1 * np.eye(d)
    centre = rng.normal(0.5, 1, d)

    def function(x):
        slope = (torch.from_numpy(centre) - x) @ torch.from_numpy(hessian)
        return 0.5 * (slope * (x - torch.from_numpy(centre))).sum(-1, keepdim=True), slope

    polytope = Polytope(linear, np.zeros(d), np.ones(d))
    starts = polytope.sample(8, rng)
    x = torch.from_numpy(starts).unsqueeze(1)
    found, values = ascend(function, x, torch.zeros_like(x), torch.ones_like(x), linear=linear)
    expected = minimize(
        lambda x: 0.5 * (x - centre) @ hessian @ (x - centre),
        starts[0],
        method="SLSQP",
        bounds=Bounds(0, 1),
        constraints=[
            LinearConstraint(*row) for row in zip(weights, linear.low, linear.high, strict=True)
        ],
        options={"ftol": 1e-12},
    )
    assert polytope.contains(found[:, 0].numpy(), 1e-7).all()
    assert polytope.contains(polytope.project(found[:, 0].numpy())).all()
    assert -values.median() <= expected.fun + 1e-4
