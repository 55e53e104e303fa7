import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy.optimize import Bounds

from botorch_ext import Categorical, Integer, Optimizer, Real
from tests.helpers import tensor


def design(space, n=20):
    return Optimizer(space, maximize=True, n_init=n, seed=0).ask(n)


def test_every_spelling_of_a_box_is_the_same_space():
    expected = design(tensor([[0, 2], [1, 5]]))
    for space in ([(0, 1), (2, 5)], Bounds([0, 2], [1, 5]), ((0, 1), (2, 5))):
        assert torch.equal(design(space), expected)
    assert design(torch.tensor([[0.0], [1.0]])).dtype == torch.float32


def test_the_design_is_a_latin_hypercube_on_each_variables_own_scale():
    kinds = [None, "a", (1, 2), len]
    points = design({"r": Real(1e-20, 1, log=True), "i": Integer(-2, 2), "c": Categorical(kinds)})
    assert sorted(int(-np.log10(p["r"])) for p in points) == list(range(20))
    assert sorted(p["i"] for p in points) == sorted([-2, -1, 0, 1, 2] * 4)
    assert [[p["c"] for p in points].count(kind) for kind in kinds] == [5] * 4


@pytest.mark.parametrize("space", [[[0, 1], [2, 3]], np.array([[0, 1], [2, 3]])])
def test_a_square_table_is_ambiguous(space):
    with pytest.raises(
        ValueError, match=r"ambiguous.*\[\(0.0, 1.0\), \(2.0, 3.0\)\].*torch.tensor"
    ):
        design(space)


@pytest.mark.parametrize(
    "make",
    [
        lambda: [(1, 0)],
        lambda: [(0, np.inf)],
        lambda: [],
        lambda: {},
        lambda: {"a": (0, 1)},
        lambda: "box",
        lambda: Real(0, 1, log=True),
        lambda: Real(2, 1),
        lambda: Integer(0.5, 3),
        lambda: Categorical([]),
        lambda: Categorical("abc"),
        lambda: Categorical([1, 1]),
        lambda: Categorical({1, 2}),
        lambda: Categorical(3),
        lambda: Categorical([float("nan"), float("nan")]),
    ],
)
def test_bad_spaces_are_refused(make):
    with pytest.raises(ValueError, match=r"`(space|bounds|low|high|choices)`"):
        design(make())


@dataclass
class Layer:
    width: int


def test_odd_choices_are_matched_by_equality():
    def make():
        nested = [(1, (2, 3)), [[4], [5, 6]], {"a": [1]}, {1, 2}, np.arange(3), Layer(3), Layer(4)]
        return [*nested, None, float("nan"), "nan", len, 1, 1.0, True, "1", bytearray(b"a")]

    variable = Categorical(make())
    assert [variable.position(value) for value in make()] == list(range(16))
    assert [variable.position(value) for value in ([0, 1, 2], np.str_("1"), 7)] == [4, 14, None]
    variable.choices[5].width = 9
    assert variable.position(variable.choices[5]) == 5
    assert pickle.loads(pickle.dumps(variable)).position(Layer(9)) == 5


def test_choices_are_matched_in_linear_time():
    comparisons = []

    class Counted(str):
        __hash__ = str.__hash__

        def __eq__(self, other):
            comparisons.append(other)
            return str.__eq__(self, other)

    variable = Categorical(Counted(i) for i in range(3000))
    assert [variable.position(Counted(i)) for i in range(3000)] == list(range(3000))
    assert len(comparisons) <= 3000
