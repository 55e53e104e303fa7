"""A finite result of any size or sign."""

import sys

import pytest

from botorch_ext import minimize
from botorch_ext import strategies as S
from botorch_ext.models import fit_gp
from tests.helpers import assert_close, data, gp, tensor, unit_box

MOST = sys.float_info.max
SINGLE = {"auto": None, "mgfi": S.SingleCriterion("mgfi"), "ocba": S.OCBA(), "robust": S.Robust(2)}


def run(f, budget=12, **options):
    return minimize(f, [(0, 1)], budget, n_init=5, seed=0, progress=False, **options)


def bowl(x):
    return (x[0] - 0.4) ** 2


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("strategy", SINGLE.values(), ids=SINGLE)
def test_a_penalty_is_avoided_and_a_prize_is_found(strategy):
    avoided = run(lambda x: MOST if x[0] > 0.7 else bowl(x), 26, strategy=strategy)
    assert avoided.Y.max() == MOST and abs(avoided.x[0] - 0.4) < 0.1 and not avoided.failures
    prize = run(lambda x: MOST if x[0] > 0.7 else -MOST * (x[0] < 0.2), 20, strategy=strategy)
    assert prize.pareto_Y[0, 0] == -MOST


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_several_objectives_and_a_constraint():
    def f(x):
        return (1e300, MOST, MOST) if x[0] > 0.7 else (x[0], 1 - x[0], 0.2 - x[0])

    result = run(f, target=[0.45, 0.65], strategy=S.Targeted(constraints=1))
    assert result.target_met and 0.35 <= result.x[0] <= 0.45


@pytest.mark.parametrize("unit", [1e300, 1e-300])
@pytest.mark.parametrize("factory", [None, lambda X, Y, bounds: gp(X, Y)], ids=["ours", "theirs"])
def test_the_unit_does_not_change_the_proposal(unit, factory):
    (X, Y), target = data(m=2), tensor([1.5, 1.5])
    plain, scaled = (
        S.Targeted().propose(factory, X, u * Y, unit_box(2), target=u * target, seed=0)
        for u in (1.0, unit)
    )
    assert_close(scaled, plain, 1e-4)


def test_fit_gp_names_outcomes_that_a_botorch_model_cannot_hold():
    X, Y = data()
    with pytest.raises(ValueError, match=r"variance of `Y`.*Rescale"):
        fit_gp(X, 1e200 * Y, unit_box(2))
