"""Points and results in the forms in which they come back from a laboratory."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import InputDataWarning

from botorch_ext import Categorical, Integer, Optimizer, Real, minimize

SPACE = {"t": Real(20, 80), "n": Integer(1, 9), "lot": Categorical(["a", None])}
POINTS = [{"t": 25.0, "n": 2, "lot": "a"}, {"t": 40.0, "n": 3, "lot": None}]
SECOND_MISSING = [[3.0, 4.0], [-1, 1.0]]


def outcomes(optimizer):
    return optimizer.result().Y.nan_to_num(-1).tolist()


@pytest.mark.parametrize(
    "Y",
    [
        pd.DataFrame([[3.0, 4.0], [np.nan, 1.0]]),
        pd.DataFrame({"a": [3, None], "b": [4, 1]}, dtype="Int64"),
        [pd.Series({7: 3.0, 8: 4.0}), pd.Series([pd.NA, 1.0])],
        np.ma.array([[3.0, 4.0], [0.0, 1.0]], mask=[[0, 0], [1, 0]]),
        [np.ma.array([3, 4]), np.ma.array([0, 1], mask=[1, 0])],
        [(3, 4), (np.ma.masked, 1)],
        [("3", " 4.0 "), ("", "１")],
        np.array([["3", "4"], [" ", "1"]]),
        [(3, 4), (np.inf, 1)],
        [(3, 4), (OSError("no signal"), 1)],
    ],
)
def test_values_are_read_and_masked_ones_are_gaps(Y):
    optimizer = Optimizer(SPACE, maximize=False)
    optimizer.tell(POINTS, Y)
    assert outcomes(optimizer) == SECOND_MISSING and not optimizer.result().failures


@pytest.mark.parametrize("empty", [np.ma.masked, pd.NA, None, (None, ""), (np.inf, np.nan)])
def test_a_result_with_no_number_is_a_failure(empty):
    optimizer = Optimizer(SPACE, maximize=False)
    optimizer.tell(POINTS, [(3, 4), empty])
    assert outcomes(optimizer) == [[3, 4], [-1, -1]] and len(optimizer.result().failures) == 1


def test_a_masked_result_of_the_objective_is_a_failure():
    def f(x):
        return np.ma.masked_invalid([np.nan if x[0] > 0.5 else 1 + x[0]]).mean()

    result = minimize(f, [(0, 1)], 4, n_init=4, seed=0, progress=False)
    assert result.fun >= 1 and len(result.failures) == 2


def test_a_table_is_read_by_the_names_of_its_columns():
    table = pd.DataFrame(POINTS, index=[5, 3]).assign(y=[1.0, 2.0])[["y", "lot", "n", "t"]]
    optimizer = Optimizer(SPACE, maximize=False)
    optimizer.tell(table, table["y"])
    optimizer.tell(table.drop(columns="y").iloc[0], 3.0)
    assert [*POINTS, POINTS[0]] == optimizer.result().X and outcomes(optimizer) == [[1], [2], [3]]


@pytest.mark.parametrize(
    ("X", "Y", "message"),
    [
        (POINTS, {0: 5.0, 1: 6.0}, "cannot be a dict"),
        (POINTS, {5.0, 6.0}, "cannot be a set"),
        (POINTS, [{0: 5.0}, {0: 6.0}], "cannot be a dict"),
        (POINTS, np.array([1j, 2]), "`Y` must be a number"),
        (POINTS, torch.tensor([1j, 2]), "`Y` must be a number"),
        (POINTS[0], b"12", "`Y` must hold a number"),
        (pd.DataFrame(POINTS)[["t", "n"]], [1, 2], "DataFrame.*'lot'"),
        (pd.DataFrame(POINTS), pd.Series([1, 2], index=[1, 0]), "different orders"),
        ({"t": np.ma.masked, "n": 2, "lot": "a"}, 1, "finite"),
        (3, 1, "must be a dict"),
    ],
)
def test_what_cannot_be_read_by_position_is_refused_by_name(X, Y, message):
    optimizer = Optimizer(SPACE, maximize=False)
    with pytest.raises(ValueError, match=message):
        optimizer.tell(X, Y)
    assert outcomes(optimizer) == []


ROUNDINGS = {
    "2 decimals": lambda X: X.round(2),
    "3 decimals in float32": lambda X: X.round(3).astype(np.float32),
    "2 digits": np.vectorize(lambda x: float(f"{x:.2g}")),
    "3 digits": np.vectorize(lambda x: float(f"{x:.3g}")),
}


@pytest.mark.parametrize("rounded", ROUNDINGS.values(), ids=ROUNDINGS)
@pytest.mark.parametrize("seed", range(5))
def test_a_rounded_point_clears_its_own_pending_entry(rounded, seed):
    space = [(20, 80), (0.123, 0.987), (-1234, 5678)]
    optimizer = Optimizer(space, maximize=False, n_init=40, seed=seed)
    X = optimizer.ask(40)
    for i in range(20):
        optimizer.tell(rounded(X[i].numpy()), 1.0)
    assert torch.equal(optimizer.pending, X[20:])
    optimizer.tell(rounded(X[20:].numpy())[::-1], np.ones(20))
    assert len(optimizer.pending) == 0


def test_only_a_pending_point_may_be_rounded_across_a_bound():
    optimizer = Optimizer([(0, 0.996)], maximize=True, n_init=3, seed=0)
    optimizer.tell([0.0, 0.3, 0.6, 0.9], [0.0, 1.0, 2.0, 3.0])
    with pytest.warns(InputDataWarning, match="outside"):
        optimizer.tell([1.0], 4.0)
    optimizer.retract(-1)
    assert optimizer.ask().item() > 0.95
    optimizer.tell([1.0], 4.0)
    assert len(optimizer.pending) == 0 and optimizer.result().x == 0.996


def test_an_exact_point_keeps_its_entry_from_a_rounded_neighbour():
    optimizer = Optimizer([(0, 1)], maximize=True, seed=0)
    x = optimizer.ask().item()
    optimizer.tell([x + 1e-3], 1.0)
    assert optimizer.pending.item() == x
    optimizer.tell([round(x, 2), x], [2.0, 3.0])
    assert len(optimizer.pending) == 0


@pytest.mark.parametrize(
    ("really_run", "most_offers"),
    [
        (lambda x: round(x, 2), 1),
        (lambda x: round(4 * x) / 4, 1),
        (lambda x: 50 + 0.9987 * (x - 50), 1),
        (lambda x: 20 + (x + 10) % 60, 2),
    ],
    ids=["rounded", "on a dial", "as measured", "something else"],
)
def test_a_suggestion_does_not_come_back_day_after_day(really_run, most_offers, tmp_path):
    asked = []
    for _ in range(4):
        with Optimizer([(20, 80)], maximize=False, seed=0, journal=tmp_path / "log") as optimizer:
            asked.append(optimizer.ask().item())
            optimizer.tell([really_run(asked[-1])], asked[-1])
    assert max(map(asked.count, asked)) <= most_offers


def test_results_from_elsewhere_leave_a_suggestion_on_offer(tmp_path):
    with Optimizer([(0, 1)] * 3, maximize=False, seed=0, journal=tmp_path / "log") as optimizer:
        X = optimizer.ask()
        optimizer.tell(torch.eye(3), [1.0, 2.0, 3.0])
    with Optimizer([(0, 1)] * 3, maximize=False, journal=tmp_path / "log") as optimizer:
        assert torch.equal(optimizer.ask(), X)


def test_a_sheet_with_many_unrun_rows_gets_one_warning():
    sheet = pd.DataFrame({"x0": np.linspace(0, 1, 6), "y": [1, None, None, 2, None, np.inf]})
    optimizer = Optimizer([(0, 1)], maximize=True)
    with pytest.warns(match=r"3 rows have inputs and no results .rows 1, 2, 4.*failed") as caught:
        optimizer.tell(sheet[["x0"]], sheet["y"])
    assert len(caught) == 1 and caught[0].filename == __file__


def test_results_filtered_otherwise_than_their_points_are_refused():
    sheet = pd.DataFrame({"x0": np.linspace(0, 1, 6), "y": range(6)})
    optimizer = Optimizer([(0, 1)], maximize=True)
    with pytest.raises(ValueError, match="for different rows"):
        optimizer.tell(sheet[["x0"]].loc[[1, 2, 4]], sheet["y"].loc[[2, 4, 5]])
    optimizer.tell(sheet[["x0"]].loc[[1, 2, 4]], pd.Series([1, 2, 4]))
    assert len(optimizer.result().Y) == 3
