"""Runs on a `Pool`."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import InputDataWarning

from botorch_ext import Linear, Optimizer, Pool, minimize, plot, strategies
from botorch_ext.loop import JournalError
from tests.strategies.test_contract import ALL

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "name": [f"recipe {i}" for i in range(60)],
        "metal": RNG.choice(["Pd", "Ni", "Cu"], 60),
        "load": RNG.random(60),
        "turns": RNG.integers(1, 9, 60),
        "dry": RNG.random(60) < 0.5,
        "constant": 2.5,
    }
).assign(again=lambda table: table["load"])
ROWS = TABLE.to_dict("records")


def loss(row):
    return (row["load"] - 0.4) ** 2 + 0.1 * (row["metal"] != "Ni") + 0.01 * row["turns"]


def names(rows):
    return [row["name"] for row in rows]


def run(pool=None, budget=20, f=loss, **options):
    return minimize(f, pool or Pool(TABLE), budget, seed=0, progress=False, **options)


@pytest.mark.parametrize("name", ALL)
def test_every_strategy_proposes_rows_of_the_pool(name):
    result = run(strategy=ALL[name], budget=16, q=4, n_init=8)
    assert len(result.X) == 16 and all(row in ROWS for row in result.X)
    assert ALL[name].repeats_points or len(set(names(result.X))) == 16


@pytest.mark.parametrize("strategy", [None, strategies.Front(), strategies.MSPOT()])
def test_several_objectives_use_up_the_pool_and_end_cleanly(strategy):
    result = run(
        Pool(ROWS[:19] * 2), 99, lambda row: (loss(row), row["load"]), q=5, strategy=strategy
    )
    assert sorted(names(result.X)) == sorted(names(ROWS[:19]))
    assert result.message.startswith("The space is used up")
    plot.front(result)


@pytest.mark.parametrize("asynchronous", [False, True])
def test_the_best_row_is_found_early_and_given_as_it_was(asynchronous):
    result = run(budget=24, q=2, asynchronous=asynchronous)
    assert result.x == min(ROWS, key=loss)
    assert list(map(type, result.x.values())) == [str, str, float, int, bool, float, float]
    assert list(result.to_frame())[:7] == list(TABLE)


def test_rows_that_differ_only_in_their_names_are_all_proposed():
    assert (
        len(run(Pool([{"id": f"c{i}", "x": i % 2} for i in range(14)]), 99, lambda p: p["x"]).X)
        == 14
    )


def test_under_noise_a_row_may_come_again():
    rng = np.random.default_rng(0)
    result = run(Pool(ROWS[:5]), 12, lambda row: loss(row) + 0.01 * rng.random(), noisy=True)
    assert len(result.X) == 12 and result.x in ROWS


@pytest.mark.parametrize("make", [np.array, torch.tensor, list, lambda rows: pd.DataFrame(rows)])
def test_a_table_without_names_gives_tensors(make):
    rows = RNG.random((9, 2)).astype(np.float32).tolist()
    optimizer = Optimizer(Pool(make(rows)), maximize=True)
    X = optimizer.ask(20)
    optimizer.tell(X, X.sum(1))
    assert sorted(X.tolist()) == sorted(rows) and not len(optimizer.ask())
    assert optimizer.predict(X)[0].shape == (9, 1)


def test_fingerprints_lead_to_alike_molecules():
    rng = np.random.default_rng(1)
    scaffolds = rng.random((10, 2048)) < 0.02
    bits = np.repeat(scaffolds, 40, 0) ^ (rng.random((400, 2048)) < 0.004)
    result = run(
        Pool(bits), 24, lambda x: -(x * scaffolds[3]).sum(), q=4, x0=1.0 * bits[::40], n_init=10
    )
    assert (result.Y[10:] < -0.8 * scaffolds[3].sum()).sum() >= 12


def test_constraints_and_fixed_values_narrow_it():
    constraints = [Linear({"load": 1}, high=0.8), lambda row: row["metal"] != "Cu"]
    optimizer = Optimizer(Pool(TABLE), maximize=False, input_constraints=constraints, n_init=3)
    found = []
    while rows := optimizer.ask(4, fixed={"dry": True}):
        optimizer.tell(rows, list(map(loss, rows)))
        found += rows
    assert sorted(names(found)) == sorted(
        TABLE.query("load <= 0.8 and metal != 'Cu' and dry")["name"]
    )
    with pytest.raises(ValueError, match="no point of the pool"):
        optimizer.ask(fixed={"metal": "Cu"})


def test_a_row_from_a_spreadsheet_is_its_candidate_and_another_is_outside():
    optimizer = Optimizer(Pool(TABLE), maximize=False)
    optimizer.tell(TABLE.head(3).round(6), [1, 2, 3])
    (asked,) = optimizer.ask()
    optimizer.tell(pd.DataFrame([asked]).round(2), [4])
    with pytest.warns(InputDataWarning, match="no such row"):
        optimizer.tell(ROWS[5] | {"load": 0.5}, 0)
    result = optimizer.result()
    assert result.X[:4] == [*ROWS[:3], asked] and result.x == ROWS[0] and not optimizer.pending


def test_a_candidate_close_to_a_pending_one_is_not_taken_for_it():
    rows = [{"x": x} for x in (0.0, 47.0, 47.3, 100.0)]
    optimizer = Optimizer(Pool(rows), maximize=True)
    pending = optimizer.ask(fixed={"x": 47.3})
    optimizer.tell({"x": 47.0}, 1)
    assert optimizer.pending == pending and optimizer.result().x == {"x": 47.0}


def test_a_resumed_run_knows_its_pool_in_any_order_and_when_it_has_grown(tmp_path):
    path = tmp_path / "run.jsonl"
    first = run(Pool(ROWS[:40]), 14, journal=path, n_init=6)
    assert "recipe" not in path.read_text().partition("\n")[0]
    assert all(
        name not in path.read_text()
        for name in map(json.dumps, set(names(ROWS)) - set(names(first.X)))
    )
    shuffled = run(Pool(ROWS[:40][::-1]), 18, journal=path, n_init=6)
    assert shuffled.X[:14] == first.X
    grown = run(
        Pool([ROWS[0] | {"name": "new", "metal": "Ag", "load": 7.0}, *ROWS]), 99, journal=path, q=16
    )
    assert grown.X[:18] == shuffled.X and len(grown.X) == len(set(names(grown.X))) == 61


def test_the_order_of_the_rows_does_not_change_a_run():
    assert run(Pool(ROWS), 14).X == run(Pool(ROWS[::-1]), 14).X


def test_results_at_rows_that_have_left_the_pool_are_kept(tmp_path):
    first = run(budget=6, journal=tmp_path / "run")
    with pytest.warns(InputDataWarning, match="outside"):
        later = run(Pool([row for row in ROWS if row != first.x]), 8, journal=tmp_path / "run")
    assert later.X[:6] == first.X and later.x != first.x
    with pytest.raises(JournalError, match="another `space`"):
        run(Pool(TABLE.drop(columns="again")), journal=tmp_path / "run")


@pytest.mark.parametrize(
    ("table", "why"),
    [
        ([], "n x d"),
        (TABLE.head(0), "at least one row"),
        ([{"a": 1}, {"b": 1}], "Row 1"),
        ([{"a": 1.0, "b": 1}, {"a": None, "b": 2}], "'a' in row 1"),
        (np.array([[0.0, np.inf]]), "'x1' in row 0"),
        ([{"bits": np.ones(3)}], "a column of its own"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "same name"),
    ],
)
def test_a_bad_table_is_refused(table, why):
    with pytest.raises(ValueError, match=why):
        Pool(table)
