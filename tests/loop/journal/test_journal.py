import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch

from botorch_ext import Categorical, Integer, Optimizer, Real, minimize, strategies
from botorch_ext.loop import JournalError
from tests.helpers import run_python

SQUARE = [(0, 1)] * 2


def bowl(x):
    return float(((x - 0.3) ** 2).sum())


def run(f=bowl, budget=14, **options):
    return minimize(f, SQUARE, budget, **{"seed": 0, "n_init": 6, "progress": False, **options})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


@pytest.mark.parametrize("q", [1, 3])
def test_ctrl_c_at_any_point_changes_nothing(q, path):
    calls = []

    def f(x):
        calls.append(x)
        if len(calls) % 4 == 0:
            raise KeyboardInterrupt
        return bowl(x)

    for finished in (3, 6, 9, 12):
        with pytest.raises(KeyboardInterrupt) as caught:
            run(f, q=q, journal=path)
        assert len(caught.value.result.Y) == finished
    assert torch.equal(run(f, q=q, journal=path).X, run(q=q).X) and len(calls) == 14 + 4
    assert len(run(f, q=q, journal=path).Y) == 14 and len(calls) == 18


def test_kill_9_of_the_driver_loses_nothing_even_if_a_forked_child_lives_on(path):
    done = run_python(f"""
        import os, signal, time
        from botorch_ext import minimize
        calls = []
        def f(x):
            calls.append(x)
            if len(calls) == 10:
                if (child := os.fork()) == 0:
                    os.closerange(0, 3), time.sleep(60), os._exit(0)
                print(child, flush=True)
                os.kill(os.getpid(), signal.SIGKILL)
            return float(((x - 0.3) ** 2).sum())
        minimize(f, {SQUARE}, 14, seed=0, n_init=6, journal={str(path)!r}, progress=False)
    """)
    assert done.returncode == -signal.SIGKILL
    calls = []
    try:
        resumed = run(lambda x: calls.append(x) or bowl(x), journal=path)
    finally:
        os.kill(int(done.stdout), signal.SIGKILL)
    assert len(calls) == 5 and torch.equal(resumed.X, run().X)


def test_a_run_with_no_seed_resumes_with_the_one_it_drew(path):
    with Optimizer(SQUARE, maximize=False, journal=path) as optimizer:
        first = optimizer.ask(2)
    with Optimizer(SQUARE, maximize=False, journal=path) as optimizer:
        resumed = optimizer.ask(5)
    seed = json.loads(path.read_text().splitlines()[0])["seed"]
    assert torch.equal(resumed[:2], first)
    assert torch.equal(resumed, Optimizer(SQUARE, maximize=False, seed=seed).ask(5))


@pytest.mark.filterwarnings("ignore:.*torn")
def test_a_file_cut_anywhere_resumes_to_the_same_file(path):
    run(budget=8, journal=path)
    whole = path.read_bytes()
    for size in (0, 5, whole.index(b"\n"), len(whole) // 2, len(whole) - 20):
        path.write_bytes(whole[:size])
        run(budget=8, journal=path)
        assert path.read_bytes() == whole


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('{"type": "tell", "id": 1', "garbage", "damaged at line 5"),
        ('"tell", "id": 1, "x": [', '"tell", "id": 1, "x": [7, ', "damaged at line 5"),
        ('"format": 4', '"format": 5', "format 5"),
        ('"type": "real"', '"type": "integer"', "another `space`"),
        ('"maximize": false', '"maximize": true', "another `maximize`"),
        ("botorch_ext journal", "shopping list", "some other file"),
    ],
)
def test_a_wrong_file_is_refused_by_name_and_left_alone(old, new, message, path):
    run(budget=4, journal=path)
    path.write_text(text := path.read_text().replace(old, new, 1))
    for _ in range(2):
        with pytest.raises(JournalError, match=rf"run\.jsonl.*{message}"):
            run(journal=path)
    assert path.read_text() == text


def test_a_second_writer_is_refused_until_the_first_is_gone(path):
    first = Optimizer(SQUARE, maximize=False, journal=path)
    first.tell(first.ask(), [1.0])
    with pytest.raises(JournalError, match="another writer"):
        run(journal=path)
    del first
    assert len(run(budget=3, journal=path).Y) == 3


def test_a_mended_function_gets_another_try(path):
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        run(lambda x: 1 / 0, journal=path)
    result = run(journal=path)
    assert len(result.failures) == 6 and len(result.Y) == 14


def test_format_1_opens_whole(path):
    shutil.copy(Path(__file__).parent / "samples" / "format_1.jsonl", path)
    space = {
        "rate": Real(1e-4, 1, log=True),
        "depth": Integer(1, 8),
        "kind": Categorical(["a", "b", None]),
    }
    with Optimizer(space, maximize=False, journal=path) as optimizer:
        result = optimizer.result()
        assert result.Y.nan_to_num(-1).flatten().tolist() == [3.0, 1.0, -1, 2.0, 0.5]
        assert result.x == {"rate": 0.01, "depth": 3, "kind": None}
        assert result.failures[0].reason == "ValueError: diverged"
        assert len(optimizer.pending) == 1 and optimizer.pending == optimizer.ask(2)[:1]


RESAVED = {
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \t\n") + "\n ").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16, big-endian": lambda text: text.encode("utf-16-be"),
}


@pytest.mark.filterwarnings("ignore:.*torn")
@pytest.mark.parametrize("resave", RESAVED.values(), ids=RESAVED)
@pytest.mark.parametrize("torn", ["", '{"type": "tell", "id": 4, "x": [0.', "\0\0\0"])
def test_a_file_saved_again_by_an_editor_opens_whole_and_is_only_added_to(resave, torn, path):
    run(budget=4, journal=path)
    whole = path.read_text()
    path.write_bytes(resave(whole + torn))
    calls = []
    run(lambda x: calls.append(x) or bowl(x), budget=6, journal=path)
    assert len(calls) == 2 and path.read_bytes().startswith(resave(whole).rstrip())
    assert torch.equal(run(pytest.fail, budget=6, journal=path).X, run(budget=6).X)


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text.replace("\n", " "),
        lambda text: text.replace("\n", " ").replace('"seed"', "seed"),
        lambda text: text.replace("}\n", "}", 99).replace("}{", "}\n{", 2),
        lambda text: text + "notes on this run",
    ],
)
def test_only_a_torn_record_is_ever_cut_away(damage, path):
    run(budget=4, journal=path)
    path.write_text(text := damage(path.read_text()))
    with pytest.raises(JournalError):
        run(journal=path)
    assert path.read_text() == text


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_spent_budget_with_another_strategy_says_so_once(tmp_path):
    def resumed(budget, strategy):
        options = {"strategy": strategy, "journal": tmp_path / "j", "progress": False}
        return minimize(np.sum, [(0, 1)], budget, **options).Y.tolist()

    first = resumed(4, None)
    assert resumed(4, strategies.Auto()) == first
    with pytest.warns(RuntimeWarning, match="was the default.*SingleCriterion") as caught:
        assert resumed(4, strategies.SingleCriterion("mgfi")) == first
    assert len(caught) == 1 and caught[0].filename == __file__

    longer = resumed(5, strategies.SingleCriterion("mgfi"))
    assert resumed(5, strategies.SingleCriterion("mgfi")) == longer
    with pytest.warns(RuntimeWarning, match="come back unchanged"):
        resumed(5, strategies.SingleCriterion("mgfi", 2.0))
