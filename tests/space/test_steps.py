"""Steps, log scales and ordered choices, against decimal arithmetic and plain enumeration."""

import itertools
from decimal import Decimal

import numpy as np
import pytest
from botorch.exceptions import InputDataWarning

from botorch_ext import Integer, Optimizer, Ordinal, Real, minimize


def decimals(low, step, count):
    return [float(Decimal(low) + k * Decimal(step)) for k in range(count)]


GRIDS = {
    "tenths": (Real(0, 1, step=0.1), decimals("0", "0.1", 11)),
    "short of the bound": (Real(-0.35, 0.4, step=0.2), decimals("-0.35", "0.2", 4)),
    "thirds": (Real(0, 1, step=1 / 3), [0, 1 / 3, 2 / 3, 0.9999999999999999]),
    "tiny": (Real(1e-9, 7e-9, step=1e-9), decimals("1e-9", "1e-9", 7)),
    "halves off whole": (Real(0.5, 4.5, step=1), decimals("0.5", "1", 5)),
    "log real": (Real(0.1, 1.2, log=True, step=0.1), decimals("0.1", "0.1", 12)),
    "fives": (Integer(-7, 20, step=5), list(range(-7, 21, 5))),
    "log integer": (Integer(1, 12, log=True), list(range(1, 13))),
    "log eights": (Integer(8, 70, log=True, step=8), list(range(8, 71, 8))),
    "sizes": (Ordinal([16, 45, 200]), [16, 45, 200]),
    "words": (Ordinal(["low", "mid", "high"]), ["low", "mid", "high"]),
}


@pytest.mark.parametrize("name", GRIDS)
def test_a_run_takes_each_value_once_as_it_is_written(name):
    variable, expected = GRIDS[name]
    result = minimize(
        lambda p: np.sin(expected.index(p["v"])), {"v": variable}, 20, seed=0, progress=False
    )
    values = [point["v"] for point in result.X]
    assert sorted(values, key=expected.index) == expected
    assert "used up" in result.message
    assert {type(value) for value in values} == {type(expected[-1])}


def test_a_log_integer_is_spread_over_its_decades_and_its_optimum_found():
    space = {"n": Integer(1, 10**6, log=True)}
    design = [p["n"] for p in Optimizer(space, maximize=True, n_init=60, seed=0).ask(60)]
    assert 25 <= sum(n < 1000 for n in design) <= 35
    result = minimize(lambda p: np.log(p["n"] / 37) ** 2, space, 20, seed=0, progress=False)
    assert result.x == {"n": 37}


def test_the_order_of_levels_helps_the_model():
    levels = ["".join(pair) for pair in itertools.product("abcdefg", repeat=2)]
    space = {"level": Ordinal(levels)}
    result = minimize(
        lambda p: (levels.index(p["level"]) - 31) ** 2, space, 12, seed=0, progress=False
    )
    assert result.fun == 0


def test_a_told_value_is_put_on_its_step_or_kept_with_a_warning():
    optimizer = Optimizer({"x": Real(0, 1, step=0.1), "n": Integer(0, 10, step=5)}, maximize=True)
    optimizer.tell({"x": 0.1 + 0.2, "n": 5.0}, 1.0)
    assert optimizer.result().X == [{"x": 0.3, "n": 5}]
    for point in ({"x": 0.33, "n": 5}, {"x": 0.3, "n": 4}, {"x": 1.1, "n": 5}):
        with pytest.warns(InputDataWarning, match="outside"):
            optimizer.tell(point, 2.0)
        assert optimizer.result().X[-1] == point and optimizer.result().fun == 1.0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Real(0, 1, step=0), "step"),
        (lambda: Real(0, 1, step=1e-20), "step"),
        (lambda: Integer(0, 9, step=1.5), "step"),
        (lambda: Integer(0, 9, log=True), "low"),
        (lambda: Ordinal([1, 1]), "repeat"),
    ],
)
def test_a_bad_variable_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
