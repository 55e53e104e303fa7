"""The formulas against mpmath at 60 digits."""

from functools import partial

import mpmath as mp
import pytest
import torch

from botorch_ext.numerics.autodiff import apply_formula
from botorch_ext.numerics.improvement.single_point import (
    FAR_TAIL,
    log_gei,
    log_mgfi,
    log_wei,
    switch_point,
    wei,
)
from tests.helpers import assert_close, rand, tensor

mp.mp.dps = 60
U = [-1e4, -3e3, -501, -499, -100, -38, -20, -8, -3, -1, -0.3, 0, 0.4, 2, 8, 11.9, 12.1, 38, 100]
SIGMA = 0.7


def moment(g, u):
    u = mp.mpf(u)
    return mp.factorial(g) / mp.sqrt(2 * mp.pi) * mp.exp(-u * u / 4) * mp.pcfd(-g - 1, -u)


def gei(g):
    return partial(log_gei, g=tensor(g), g_max=g)


def assert_matches(formula, exact, us, sigma=SIGMA, derivatives=True):
    delta = tensor(us) * sigma
    value, by_delta, by_sigma = formula(delta, torch.full_like(delta, sigma))
    for i, point in enumerate((mp.mpf(d), mp.mpf(sigma)) for d in delta.tolist()):
        assert value[i].item() == pytest.approx(float(exact(*point)), rel=1e-10, abs=1e-10)
        for partial_, order in ((by_delta, (1, 0)), (by_sigma, (0, 1))) if derivatives else ():
            slope = float(mp.diff(exact, point, order))
            assert partial_[i].item() == pytest.approx(slope, rel=1e-8, abs=1e-12)


@pytest.mark.parametrize("g", range(51))
def test_log_gei_matches_the_parabolic_cylinder_function(g):
    near_switch = [switch_point(max(g, 1)) * f for f in (0.9, 0.9999, 1.0001, 1.2)]
    us = U + near_switch + (-6 * rand(5, seed=g)).tolist()
    exact = lambda d, s: mp.log(s**g * moment(g, d / s))  # noqa: E731
    assert_matches(gei(g), exact, us, derivatives=g in (0, 1, 2, 7, 50))


def test_gei_has_the_value_that_the_misprinted_sum_misses():
    assert gei(3)(tensor([0.3]), tensor([0.9]))[0].exp().item() == pytest.approx(1.0574951342, 1e-9)


@pytest.mark.parametrize("sigma_t", [0, 1e-3, 1, 30, 1e3])
def test_log_mgfi_matches_mpmath(sigma_t):
    t = sigma_t / SIGMA

    def exact(d, s):
        return mp.log(mp.ncdf(d / s + s * t)) + (d - 1) * t + (s * t) ** 2 / 2

    formula = partial(log_mgfi, t=tensor(t), scale=tensor(1.0))
    assert_matches(formula, exact, [*U, -sigma_t, -sigma_t / 2])


def test_mgfi_is_the_integral_that_defines_it():
    integral = mp.quad(lambda y: mp.exp(1.3 * (y / 2 - 1)) * mp.npdf(y, -0.4, SIGMA), [0, 3, 30])
    value = log_mgfi(tensor(-0.4), tensor(SIGMA), tensor(1.3), tensor(2.0))[0].exp()
    assert value.item() == pytest.approx(float(integral), rel=1e-12)


def exact_wei(w, d, s):
    return w * d * mp.ncdf(d / s) + (1 - mp.mpf(w)) * s * mp.npdf(d / s)


@pytest.mark.parametrize("w", [0, 1e-9, 0.2, 0.4999999, 0.5])
def test_log_wei_matches_mpmath(w):
    assert_matches(partial(log_wei, w=tensor(w)), lambda d, s: mp.log(exact_wei(w, d, s)), U)


@pytest.mark.parametrize("w", [0, 0.5, 0.8, 1])
def test_plain_wei_matches_mpmath_where_it_is_negative_too(w):
    assert_matches(partial(wei, w=tensor(w)), partial(exact_wei, w), U)


def test_a_tensor_of_orders_gives_what_each_order_gives_alone():
    orders, delta = [0, 1, 2, 9, 50], tensor(U)
    together = log_gei(delta, tensor(1.0), tensor(orders).unsqueeze(-1), 50)
    for i, g in enumerate(orders):
        for joint, alone in zip(together, gei(g)(delta, tensor(1.0)), strict=True):
            assert_close(joint[i], alone, 1e-9)


@pytest.mark.parametrize("g", [0, 1, 2, 3, 10, 50])
def test_gradcheck_passes_across_every_switch(g):
    u = tensor([FAR_TAIL, switch_point(max(g, 1)), 0.0, 12.0]).requires_grad_()
    sigma = torch.ones_like(u).requires_grad_()
    assert torch.autograd.gradcheck(partial(apply_formula, gei(g)), (u, sigma), rtol=1e-6)


@pytest.mark.parametrize(
    "formula",
    [
        partial(log_mgfi, t=tensor(2.0), scale=tensor(0.5)),
        partial(log_wei, w=tensor(0.3)),
        partial(wei, w=tensor(0.9)),
    ],
)
def test_gradcheck_passes_for_mgfi_and_wei(formula):
    u = tensor([FAR_TAIL, -4.0, 0.0, 12.0]).requires_grad_()
    sigma = torch.ones_like(u).requires_grad_()
    assert torch.autograd.gradcheck(partial(apply_formula, formula), (u, sigma), rtol=1e-6)
