"""A journal's categories keep their meaning."""

import json
from functools import partial

import numpy as np
import pytest

from botorch_ext import Categorical, Optimizer
from botorch_ext.loop import JournalError
from tests.helpers import run_python


class Plain:
    def __init__(self, size):
        self.size = size


def adder(amount):
    return lambda x: x + amount


CHOICES = {
    "strings": ["a", "b", "c"],
    "equal numbers": [1, True, 1.0],
    "a value and its text": [(1, 2), "(1, 2)", float("nan"), "nan", None],
    "lambdas": [lambda x: x + 1, lambda x: x - 1, lambda x: x + 2],
    "closures": [adder(1), adder(2), adder(3)],
    "partials": [partial(adder(1), 0), partial(adder(2), 0), len],
    "objects": [Plain(1), Plain(2), Plain([1])],
    "long arrays": list(np.eye(2000)[1000:1003]),
}


def optimizer(choices, path):
    return Optimizer({"c": Categorical(choices)}, maximize=True, journal=path / "run.jsonl")


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("choices", CHOICES.values(), ids=CHOICES)
def test_choices_in_another_order_are_followed(choices, tmp_path):
    for value, choice in enumerate(choices):
        with optimizer(choices[value:] + choices[:value], tmp_path) as resumed:
            resumed.tell({"c": choice}, value)
    with optimizer(choices[::-1], tmp_path) as resumed:
        told = [point["c"] for point in resumed.result().X]
    assert list(map(id, told)) == list(map(id, choices))


def test_a_pending_choice_is_followed_too(tmp_path):
    with optimizer(["a", "b", "c"], tmp_path) as first:
        asked = first.ask(1)
    with optimizer(["c", "a", "b"], tmp_path) as second:
        asked = second.ask(1) + second.ask(1)
    with optimizer(["b", "c", "a"], tmp_path) as third:
        assert third.pending == asked and asked[0] != asked[1]


def test_choices_are_recognised_in_another_process(tmp_path):
    code = f"""
        from botorch_ext import Categorical, Optimizer
        choices = [frozenset("abcdef"), lambda: 1, lambda: 2][::STEP]
        path = {str(tmp_path / "run.jsonl")!r}
        optimizer = Optimizer({{"c": Categorical(choices)}}, maximize=True, journal=path)
        optimizer.tell({{"c": choices[-1]}}, STEP)
        print(optimizer.result().x["c"]())
    """
    for step in ("1", "-1"):
        done = run_python(code.replace("STEP", step))
        assert done.stdout == "2\n" and "apart" not in done.stderr


def test_choices_that_cannot_be_told_apart_give_a_warning(tmp_path):
    choices = CHOICES["lambdas"]
    with optimizer(choices, tmp_path) as first:
        first.tell({"c": choices[1]}, 1.0)
    header, *rest = (tmp_path / "run.jsonl").read_text().splitlines()
    released = {key: value for key, value in json.loads(header).items() if key != "fingerprints"}
    (tmp_path / "run.jsonl").write_text("\n".join([json.dumps(released), *rest]))
    with pytest.warns(RuntimeWarning, match="cannot tell some choices of ..c.. apart"):
        assert optimizer(choices, tmp_path).result().x["c"] is choices[1]


def test_choices_that_are_all_others_are_refused(tmp_path):
    optimizer(["a", "b"], tmp_path).close()
    with pytest.raises(JournalError, match="another `space`"):
        optimizer(["x", "y"], tmp_path)
