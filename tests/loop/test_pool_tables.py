"""A `Pool` from a table as people keep it: blank rows, dates, and numbers as text."""

import datetime
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from botorch.exceptions import InputDataWarning

from botorch_ext import Linear, Optimizer, Pool, minimize

pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.InputDataWarning")

NUMBERS = pd.DataFrame(np.random.default_rng(0).random((60, 2)).round(4), columns=["a", "b"])
DAYS = pd.date_range("2024-01-01", periods=4)
TIMES = {
    "nanoseconds": DAYS.as_unit("ns"),
    "seconds": DAYS.as_unit("s"),
    "a time zone": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=2))),
    "dates": list(DAYS.date),
    "durations": DAYS - DAYS[0],
}


def loss(point):
    return (float(point["a"]) - 0.3) ** 2 + (float(point["b"]) - 0.6) ** 2


def points_of_a_run(table, **options):
    return minimize(loss, Pool(table), 9, seed=0, progress=False, **options).X


def test_numbers_as_text_are_searched_as_numbers_and_come_back_as_text():
    options = {"input_constraints": [Linear({"a": 1, "b": 1}, high=1.5)]}
    expected = [{k: str(x) for k, x in p.items()} for p in points_of_a_run(NUMBERS, **options)]
    assert points_of_a_run(NUMBERS.astype(str), **options) == expected


@pytest.mark.parametrize(
    "with_blank_rows",
    [
        NUMBERS.reindex([-1, *range(30), -2, *range(30, 60), -3]),
        [{}, *NUMBERS.to_dict("records"), {"a": " ", "b": None}, {"B ": pd.NA, "A": pd.NaT}],
    ],
)
def test_blank_rows_are_skipped(with_blank_rows):
    assert points_of_a_run(with_blank_rows) == points_of_a_run(NUMBERS)


def test_a_gap_is_named_by_the_tables_own_index():
    with pytest.raises(ValueError, match="'b' in row 'last'"):
        Pool(pd.DataFrame({"a": [None, 1, 2], "b": [None, 1, None]}, ["blank", "full", "last"]))


@pytest.mark.parametrize(
    ("cells", "why"),
    [
        (["mol/l", "0.5", "1.5", "2"], "as text, because it has 'mol/l'"),
        (["0,5", "1,5", "2"], "as text, because it has '0,5', '1,5'"),
        (["20 °C", "40 °C", "60 °C"], "as text"),
        (["3.1", "3.10", "3.2"], "as text, because some are written in two ways"),
        (["0.5", "", "1.5", "2"], "as text, because it has None"),
        (["NaCl", "NaCl ", "KCl"], "differ only in spaces"),
    ],
)
def test_categories_that_may_be_a_slip_get_a_warning(cells, why):
    with pytest.warns(InputDataWarning, match=why):
        pool = Pool([{"c": cell, "x": x} for cell in cells for x in (1, 2)])
    assert len(pool) == 2 * len(cells)


@pytest.mark.parametrize("cells", [["007", "010", "100"], [1, 5, "none"], ["1a", "1b", "2a"]])
def test_codes_stay_categories(cells):
    (variable, _) = Pool([{"c": cell, "x": x} for cell in cells for x in (1, 2)]).variables
    assert set(variable.choices) == set(cells)


@pytest.mark.parametrize("name", TIMES)
def test_times_come_back_as_they_were_given_and_survive_a_journal(name, tmp_path):
    table = pd.DataFrame({"made": TIMES[name], "x": [1, 2, 1, 2]})
    with Optimizer(Pool(table), maximize=True, seed=0, journal=tmp_path / "j") as optimizer:
        points = optimizer.ask(4)
        optimizer.tell(pd.DataFrame(points), [1, 2, 3, 4])
    assert sorted(point["made"] for point in points) == list(table["made"])
    assert {type(point["made"]) for point in points} == {type(table["made"][0])}

    with pytest.warns(InputDataWarning, match="outside"):
        optimizer = Optimizer(Pool(table[1:]), maximize=True, journal=tmp_path / "j")
    assert points == optimizer.result().X and not optimizer.pending


def test_a_date_may_be_told_as_a_csv_file_keeps_it_and_another_hour_is_another_row():
    optimizer = Optimizer(Pool(pd.DataFrame({"made": DAYS})), maximize=True)
    points = optimizer.ask(2)
    optimizer.tell(pd.read_csv(io.StringIO(pd.DataFrame(points).to_csv())), [1, 2])
    assert points == optimizer.result().X
    later = DAYS[1] + pd.Timedelta(hours=1)
    with pytest.warns(InputDataWarning, match="the pool has no such row"):
        optimizer.tell({"made": later}, 3)
    assert optimizer.result().X[-1] == {"made": later}


COLUMNS = [[1, 5, "none"], ["1", "5", "none"], [1, 5], ["1", "5"], [1.0, 5.0]]


@pytest.mark.parametrize("after", COLUMNS)
@pytest.mark.parametrize("before", COLUMNS)
def test_a_journal_resumes_whether_a_column_has_its_one_word_or_not(before, after, tmp_path):
    def opened(cells):
        pool = Pool([{"additive": cell, "heat": t} for t in (20, 40) for cell in cells])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*outside the space: 'additive' is 'none'")
            return Optimizer(pool, maximize=True, journal=tmp_path / "j")

    with opened(before) as optimizer:
        optimizer.tell([{"additive": cell, "heat": 20} for cell in before], range(len(before)))
    with opened(after) as optimizer:
        assert optimizer.result().x["additive"] == after[min(len(before), len(after)) - 1]
        rest = optimizer.ask(9)
        assert len(rest) == 2 * len(after) - min(len(before), len(after))
        optimizer.tell(rest, [0] * len(rest))
    with opened(before) as optimizer:
        told = [point["additive"] for point in optimizer.result().X]
        assert told[: len(before)] == before and len(told) == len(before) + len(rest)


def test_benzene_is_not_silently_taken_for_cyclohexane(tmp_path):
    def opened(*molecules):
        pool = Pool([{"smiles": smiles, "heat": t} for smiles in molecules for t in (20, 60)])
        return Optimizer(pool, maximize=True, journal=tmp_path / "j")

    with opened("c1ccccc1", "CCO") as optimizer:
        optimizer.tell({"smiles": "c1ccccc1", "heat": 20}, 1.0)
        with pytest.warns(InputDataWarning, match="'C1CCCCC1' as 'c1ccccc1'"):
            optimizer.predict({"smiles": "C1CCCCC1", "heat": 20})
    with pytest.warns(InputDataWarning, match="outside"):
        assert opened("C1CCCCC1", "CCO").result().X[0]["smiles"] == "c1ccccc1"
