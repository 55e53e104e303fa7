"""Earlier results outside today's space, and points that were rounded as they were written down."""

import warnings

import pytest
from botorch.exceptions import InputDataWarning

from botorch_ext import Categorical, Integer, Linear, Optimizer, Ordinal, Real
from tests.strategies.cases import ALL, SEVERAL

SPACE = {
    "heat": Real(20, 80, step=5),
    "dose": Real(0.01, 1, log=True),
    "runs": Integer(1, 5),
    "mesh": Ordinal([16, 45, 200]),
    "stir": Ordinal(["slow", "fast"]),
    "solvent": Categorical(["water", "ethanol"]),
}
INSIDE = {"heat": 30, "dose": 0.1, "runs": 2, "mesh": 45, "stir": "slow", "solvent": "water"}
CHANGES = [
    {"heat": 95},
    {"heat": 42.5},
    {"heat": 1e300},
    {"dose": 0.0},
    {"runs": 2.5},
    {"mesh": 100},
    {"mesh": 1000},
    {"stir": "shaken"},
    {"solvent": "benzene"},
    {"solvent": (1, 2)},
]
OLD = [INSIDE | change for change in CHANGES]


def is_inside(point):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Optimizer(SPACE, maximize=True).tell(point, 0.0)
    return not caught


@pytest.mark.parametrize("name", ALL)
def test_they_are_kept_as_told_with_one_warning_and_never_proposed_or_recommended(name):
    optimizer = Optimizer(SPACE, maximize=True, strategy=ALL[name], n_init=4, seed=0)
    Y = [[y, -(y**2)] if name in SEVERAL else y for y in range(len(OLD) + 1)]
    with pytest.warns(InputDataWarning) as caught:
        optimizer.tell([INSIDE, *OLD], Y)
    (warning,) = caught
    assert warning.filename == __file__
    for part in ("10 of", "'heat' is 95.0, 42.5", "(rows 1, 2, 3)", "'benzene'", "'runs' is 2.5"):
        assert part in str(warning.message)
    result = optimizer.result()
    assert [INSIDE, *OLD] == result.X and result.x in (INSIDE, None)
    assert all(map(is_inside, optimizer.ask(3)))


@pytest.mark.parametrize(
    ("variable", "old", "new"),
    [
        (Real(0, 50), [51, 55, 60, 70, 80], 50),
        (Integer(0, 50, step=10), [5, 15, 25, 45], 30),
        (Ordinal([10, 20, 30, 40]), [5, "15", 25, 45.0], 30),
    ],
)
def test_the_model_learns_from_them(variable, old, new):
    optimizer = Optimizer({"x": variable}, maximize=True)
    optimizer.tell([{"x": x} for x in old], list(map(float, old)))
    assert optimizer.predict({"x": new})[0].item() == pytest.approx(new, abs=1)


def test_a_resumed_run_has_them_and_goes_on_as_an_unbroken_one(tmp_path):
    points = [INSIDE, *OLD[:-1]]
    unbroken = Optimizer(SPACE, maximize=True, seed=0)
    with Optimizer(SPACE, maximize=True, seed=0, journal=tmp_path / "log") as first:
        for optimizer in (unbroken, first):
            optimizer.tell(points, range(len(points)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        resumed = Optimizer(SPACE, maximize=True, journal=tmp_path / "log")
    assert points == resumed.result().X and resumed.ask(3) == unbroken.ask(3)
    resumed.tell(INSIDE | {"solvent": " Benzene"}, 99)
    resumed.close()

    wider = SPACE | {"solvent": Categorical(["benzene", "ethanol"])}
    with pytest.warns(InputDataWarning, match="'solvent' is 'water'"):
        result = Optimizer(wider, maximize=True, journal=tmp_path / "log").result()
    assert result.x == OLD[-2] and result.fun == 99


def test_a_refused_table_leaves_no_choice_behind():
    optimizer = Optimizer(SPACE, maximize=True)
    optimizer.tell(INSIDE, 1.0)
    with pytest.raises(ValueError, match="`Y`"):
        optimizer.tell(OLD[-2], "high")
    with pytest.raises(ValueError, match=r"'benzene'.*outside"):
        optimizer.predict(OLD[-2])


@pytest.mark.parametrize(
    ("shares", "is_met"),
    [
        ((0.333, 0.333, 0.333), True),
        ((0.33, 0.333, 0.33), True),
        ((0.67, 0.17, 0.17), True),
        ((0.05, 0.05, 0.89), True),
        ((0.0123, 0.456, 0.532), True),
        ((0.5, 0.3, 0.3), False),
        ((0.55, 0.5, 0.0), False),
        ((0.329, 0.329, 0.329), False),
        ((0.5, 0.4, 0.0), False),
    ],
)
@pytest.mark.parametrize("unit", [1, 100])
def test_a_constraint_is_met_if_only_the_digits_miss_it(shares, is_met, unit):
    space = {name: Real(0, unit) for name in "abc"}
    whole = Linear(dict.fromkeys("abc", 1), unit, unit)
    optimizer = Optimizer(space, maximize=True, input_constraints=[whole])
    point = {name: round(unit * share, 6) for name, share in zip("abc", shares, strict=True)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        optimizer.tell(point, 1.0)
    assert optimizer.result().x == (point if is_met else None)
    assert ["input_constraints" in str(w.message) for w in caught] == [True] * (not is_met)
