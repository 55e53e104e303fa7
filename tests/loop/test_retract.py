import json

import numpy as np
import pandas as pd
import pytest
import torch

from botorch_ext import Integer, Optimizer
from tests.helpers import assert_close

X = np.linspace(0, 1, 8)[:, None]
Y = np.sin(5 * X[:, 0])


def mistyped(**options):
    optimizer = Optimizer([(0, 1)], maximize=True, seed=0, **options)
    optimizer.tell(X, np.where(np.arange(8) == 6, 1e4, Y))
    optimizer.abandon(optimizer.ask())
    assert optimizer.result().x == X[6] and optimizer.predict(X[6])[0] > 10
    return optimizer


@pytest.mark.parametrize(
    "rows", [6, -2, [6, 6], {6}, pd.Index([6]), torch.tensor([6]), pd.Series(np.arange(8) == 6)]
)
def test_a_result_leaves_the_table_the_best_and_the_model(rows):
    optimizer = mistyped()
    before = optimizer.result()
    optimizer.retract(rows)
    clean = Optimizer([(0, 1)], maximize=True)
    clean.tell(np.delete(X, 6, 0), np.delete(Y, 6))
    assert optimizer.result().to_frame().equals(clean.result().to_frame())
    assert optimizer.result().fun == clean.result().fun and len(before.Y) == 8
    assert_close(optimizer.predict(X), clean.predict(X))
    assert optimizer.ask().item() == pytest.approx(np.pi / 10, abs=0.03)


@pytest.mark.parametrize("rows", [8, [0, -9], 1.5, "1", True, [True, False], None, [[1]]])
def test_bad_rows_withdraw_nothing(rows):
    optimizer = mistyped()
    with pytest.raises(ValueError, match="`rows`"):
        optimizer.retract(rows)
    assert len(optimizer.result().Y) == 8


def test_the_journal_is_appended_to_and_resumes_without_it(tmp_path):
    path = tmp_path / "log"
    unbroken = mistyped()
    with mistyped(journal=path) as first:
        before = path.read_text()
        for optimizer in (unbroken, first):
            optimizer.retract(6)
            optimizer.tell(X[6], Y[6])
            optimizer.retract([])
    added = path.read_text().removeprefix(before).splitlines()
    assert "10000.0" in before and json.loads(added[0]) == {"type": "retract", "ids": [6]}
    resumed = Optimizer([(0, 1)], maximize=True, journal=path)
    assert resumed.result().to_frame().equals(unbroken.result().to_frame())
    assert torch.equal(resumed.ask(2), unbroken.ask(2))


def test_a_withdrawn_point_is_proposed_again_and_its_noise_and_width_are_forgotten():
    optimizer = Optimizer({"k": Integer(0, 2)}, maximize=True, seed=0)
    optimizer.tell({"k": 0}, [1.0, 2.0], Yvar=0.1)
    optimizer.retract(0)
    optimizer.tell([{"k": k} for k in range(3)], [1.0, None, 3.0])
    assert optimizer.ask() == []
    optimizer.retract(1)
    assert optimizer.ask(3) == [{"k": 1}] and not optimizer.result().failures


@pytest.mark.parametrize(
    "rearranged",
    [
        lambda frame: frame.sort_values("y"),
        lambda frame: frame[frame["y"] > 0.5],
        lambda frame: frame.convert_dtypes()[::-1],
    ],
)
def test_a_mask_from_a_sorted_or_filtered_frame_is_aligned_by_its_index(rearranged):
    optimizer = mistyped()
    optimizer.retract(rearranged(optimizer.result().to_frame())["y"] > 100)
    assert optimizer.result().Y.flatten().tolist() == np.delete(Y, 6).tolist()


@pytest.mark.parametrize("index", [range(1, 9), list("abcdefgh"), [0] * 8, range(4)])
def test_a_mask_whose_index_is_not_that_of_the_results_is_refused(index):
    optimizer = mistyped()
    with pytest.raises(ValueError, match="Series of bools"):
        optimizer.retract(pd.Series(True, index=index))
    assert len(optimizer.result().Y) == 8
