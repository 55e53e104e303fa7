"""Results of earlier campaigns, simulators and cheaper assays."""

import datetime
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import InputDataWarning

from botorch_ext import (
    AtMost,
    Categorical,
    Integer,
    Linear,
    Optimizer,
    Pool,
    Real,
    diagnostics,
    minimize,
    strategies,
)
from botorch_ext.models import fit_gp
from tests.helpers import rand
from tests.strategies.cases import ALL

SAMPLES = Path(__file__).parent / "journal" / "samples"
CUBE = [(0, 1)] * 3


def two_hills(X):
    return (-8 * (X - 0.75).square().sum(-1)).exp() + 0.6 * (-8 * (X - 0.2).square().sum(-1)).exp()


def with_last_year(seed=0, n=60, **options):
    optimizer = Optimizer(CUBE, maximize=True, seed=seed, **options)
    X = rand(n, 3, seed=seed)
    optimizer.tell(X, 500 + 40 * two_hills(X + 0.02), source="last year")
    return optimizer


def advance(optimizer, f, batches, q=1):
    for _ in range(batches):
        X = optimizer.ask(q)
        optimizer.tell(X, f(X))
    return optimizer.result()


def test_eight_evaluations_with_a_similar_source_reach_what_sixteen_do_without():
    helped = [advance(with_last_year(seed), two_hills, 8).fun for seed in range(5)]
    fresh = (Optimizer(CUBE, maximize=True, seed=seed) for seed in range(5))
    assert np.mean(helped) > np.mean([advance(o, two_hills, 16).fun for o in fresh])
    assert min(helped) > 0.95


def test_a_source_is_no_part_of_the_result_and_has_one_of_its_own():
    optimizer = with_last_year()
    assert optimizer.result().x is None
    result = advance(optimizer, two_hills, 2)
    assert len(result.Y) == 2 and result.fun < 2
    assert optimizer.sources == ["last year"]
    assert len(optimizer.result(source="last year").to_frame()) == 60
    optimizer.retract([0, 5], source="last year")
    assert len(optimizer.result(source="last year").Y) == 58 and len(optimizer.result().Y) == 2
    with pytest.raises(ValueError, match=r"one of \['last year'\]; got 'lastyear'"):
        optimizer.retract(0, source="lastyear")


def test_predictions_and_cross_validation_use_a_source_as_soon_as_it_is_told():
    X, Z, earlier = rand(10, 3, seed=1), rand(100, 3, seed=2), rand(150, 3, seed=3)
    optimizer = Optimizer(CUBE, maximize=False)
    optimizer.tell(X, two_hills(X))
    before = (optimizer.predict(Z)[0][:, 0] - two_hills(Z)).std()
    optimizer.tell(earlier, 7 * two_hills(earlier) - 3, source=2024)
    assert (optimizer.predict(Z)[0][:, 0] - two_hills(Z)).std() < before / 4
    validation = diagnostics.cross_validate(optimizer)
    assert validation.rows.tolist() == list(range(10)) and validation.r2 > 0.9


@pytest.mark.parametrize("noisy", [False, True])
def test_the_best_row_of_a_pool_is_run_although_the_source_has_it(noisy):
    rows = pd.DataFrame(rand(80, 3).numpy(), columns=list("abc"))
    values = two_hills(torch.tensor(rows.to_numpy())).numpy()
    optimizer = Optimizer(Pool(rows), maximize=True, noisy=noisy, seed=0)
    optimizer.tell(rows, 10 * values, source="simulator")
    result = advance(optimizer, lambda X: two_hills(torch.tensor(pd.DataFrame(X).to_numpy())), 3, 2)
    assert result.x == rows.iloc[values.argmax()].to_dict()


def test_sources_work_with_a_mixed_space_constraints_known_noise_gaps_and_fixed_values():
    shares = {name: Real(0, 1) for name in "abc"}
    space = shares | {"turns": Integer(1, 5), "lot": Categorical(["x", "y"], descriptors=[1, 3])}
    rules = [Linear(dict.fromkeys(shares, 1), 1, 1), AtMost(2, shares)]
    options = {"maximize": [True, False], "constraints": 1, "input_constraints": rules, "seed": 0}

    def f(points):
        return np.array([[p["a"] * p["b"], p["c"] + p["turns"], p["a"] - 0.7] for p in points])

    earlier = Optimizer(space, n_init=30, **options).ask(30)
    optimizer = Optimizer(space, **options)
    optimizer.tell(earlier[:20], f(earlier[:20]) * [9, np.nan, 2], Yvar=1e-3, source="assay")
    optimizer.tell(earlier[20:], [*f(earlier[20:-1]), None], source="pilot")
    for _ in range(3):
        points = optimizer.ask(2, fixed={"lot": "y"})
        optimizer.tell(points, f(points))
        assert all(p["lot"] == "y" and p["a"] * p["b"] * p["c"] == 0 for p in points)
    assert optimizer.result().feasible and optimizer.result().std is None


@pytest.mark.parametrize(
    "name", ["ei", "mgfi", "liar-mix", "niching", "piei", "moi", "portfolio", "hybrid-ea", "front"]
)
def test_the_model_based_strategies_take_sources(name):
    result = advance(with_last_year(n=20, strategy=ALL[name]), two_hills, 2, q=3)
    assert len(result.X.unique(dim=0)) == 6 and result.fun > 0.5


@pytest.mark.parametrize("values", [[5.0], [5.0] * 4, [1e300, 0, 1, 2], [1e-200, 3e-200], [None]])
def test_a_useless_source_does_not_stop_the_run(values):
    optimizer = Optimizer(CUBE, maximize=True, seed=0)
    optimizer.tell(rand(len(values), 3), values, source="odd")
    assert len(advance(optimizer, two_hills, 3, q=3).X.unique(dim=0)) == 9
    assert optimizer.predict(rand(2, 3))[0].isfinite().all()


@pytest.mark.parametrize(
    ("options", "culprit"),
    [
        ({"model_factory": fit_gp}, "model_factory"),
        ({"strategy": strategies.OCBA()}, "OCBA"),
        ({"strategy": strategies.RandomSearch()}, "RandomSearch"),
    ],
)
def test_what_cannot_use_a_source_is_named(options, culprit):
    with pytest.warns(InputDataWarning, match=culprit):
        optimizer = with_last_year(**options)
    assert optimizer.ask(2).equal(Optimizer(CUBE, maximize=True, seed=0, **options).ask(2))


def test_bad_input_is_refused_and_nothing_is_recorded():
    optimizer = with_last_year(n=5)
    X = rand(2, 3)
    for source in (None, "last year", "new"):
        with pytest.raises(ValueError, match="need the same outcomes"):
            optimizer.tell(X, X[:, :2], source=source)
    for source in (["a", "b"], pd.Series(["a", "b"]), float("nan")):
        with pytest.raises(ValueError, match="`source` must be"):
            optimizer.tell(X, X[:, 0], source=source)
    assert optimizer.sources == ["last year"] and not len(optimizer.result().Y)
    with pytest.warns(InputDataWarning, match=r"rows 5.*result\(source='last year'\)"):
        optimizer.tell([2, 2, 2], 1.0, source="last year")


@pytest.mark.parametrize("label", [0, np.int64(2024), "", ("lab", 2), datetime.date(2024, 5, 1)])
def test_any_label_is_known_again_on_resuming(label, tmp_path):
    with Optimizer(CUBE, maximize=True, journal=tmp_path / "run") as optimizer:
        optimizer.tell(rand(3, 3), [1, 2, 3], source=label)
    resumed = Optimizer(CUBE, maximize=True, journal=tmp_path / "run")
    assert resumed.result(source=label).fun == 3 and resumed.result().fun is None


def test_a_resumed_run_goes_on_as_an_unbroken_one_and_minimize_uses_the_journal(tmp_path):
    X = rand(30, 3)
    unbroken = Optimizer(CUBE, maximize=False, budget=7, seed=0)
    with Optimizer(CUBE, maximize=False, budget=7, seed=0, journal=tmp_path / "run") as begun:
        for optimizer in (unbroken, begun):
            optimizer.tell(X, -two_hills(X), source="last year")
            advance(optimizer, lambda X: -two_hills(X), 4)
    expected = advance(pickle.loads(pickle.dumps(unbroken)), lambda X: -two_hills(X), 3)
    result = minimize(
        lambda x: -two_hills(torch.from_numpy(x)), CUBE, 7, journal=tmp_path / "run", progress=False
    )
    assert result.X.equal(expected.X)


SPACE = {"heat": Real(20, 90), "lot": Categorical(["B", "A"])}


def test_format_4_opens_whole(tmp_path):
    path = shutil.copy(SAMPLES / "format_4.jsonl", tmp_path)
    optimizer = Optimizer(SPACE, maximize=True, journal=path)
    tables = {
        source: optimizer.result(source=source).to_frame()[["heat", "lot", "y"]].values.tolist()
        for source in (None, *optimizer.sources)
    }
    assert tables == {
        None: [[45, "A", 0.5]],
        "last year": [[30, "A", 61], [95, "old", 70]],
        2: [[50, "B", -1]],
    }


def test_format_3_stays_as_it_is_until_a_source_is_told(tmp_path):
    path = Path(shutil.copy(SAMPLES / "format_3.jsonl", tmp_path))
    with Optimizer(SPACE, maximize=True, constraints=1, journal=path) as optimizer:
        optimizer.tell({"heat": 25, "lot": "A"}, [1.0, 1.0])
        header, *lines = path.read_text().splitlines()
        optimizer.tell({"heat": 25, "lot": "A"}, [7.0, 7.0], source="pilot")
    new_header, *new_lines = path.read_text().splitlines()
    assert json.loads(header)["format"] == 3 and json.loads(new_header)["format"] == 4
    assert new_lines[:-1] == lines
    resumed = Optimizer(SPACE, maximize=True, constraints=1, journal=path)
    assert resumed.result().to_frame().equals(optimizer.result().to_frame())
