"""A call that raises leaves the optimizer and its journal as they were."""

import json
import os
import warnings

import pytest

from botorch_ext import Categorical, Optimizer, Real, minimize
from botorch_ext.loop.history import History

SPACE = {"x": Real(0, 1), "lot": Categorical(["A", "B"])}
OUTSIDE = [{"x": 0.5, "lot": "C"}, {"x": 2.0, "lot": "A"}]
CALLS = {
    "tell": lambda optimizer: optimizer.tell(optimizer.pending + OUTSIDE, [1, 2, 3, 4], Yvar=0.1),
    "source": lambda optimizer: optimizer.tell(optimizer.pending, [1, 2], source="earlier"),
    "retract": lambda optimizer: optimizer.retract([0, 2]),
    "abandon": lambda optimizer: optimizer.abandon(optimizer.pending),
    "ask": lambda optimizer: optimizer.ask(2),
}


def begun(path, journal_format=3):
    with Optimizer(SPACE, maximize=True, seed=0, n_init=20, journal=path) as optimizer:
        optimizer.tell(optimizer.ask(3), [3, 1, 2])
    header, rest = path.read_text().split("\n", 1)
    path.write_text(json.dumps(json.loads(header) | {"format": journal_format}) + "\n" + rest)
    optimizer = Optimizer(SPACE, maximize=True, journal=path)
    optimizer.ask(2)
    return optimizer


def state(optimizer, path):
    files = {file.suffix: file.read_bytes() for file in path.parent.glob(f"{path.name}*")}
    tables = [optimizer.result(source=s).to_frame().to_csv() for s in (None, *optimizer.sources)]
    return tables, optimizer.pending, files


def failing_once(monkeypatch, owner, name, error):
    """The function does its work, and then raises."""
    original = getattr(owner, name)

    def failing(*arguments):
        original(*arguments)
        monkeypatch.setattr(owner, name, original)
        raise error

    monkeypatch.setattr(owner, name, failing)


@pytest.mark.parametrize("journal_format", [1, 3])
@pytest.mark.parametrize(
    ("owner", "name", "error"),
    [(os, "fsync", OSError), (os, "fsync", KeyboardInterrupt), (History, "apply", MemoryError)],
)
@pytest.mark.parametrize("call", CALLS)
def test_a_failed_call_can_be_made_again(
    call, owner, name, error, journal_format, tmp_path, monkeypatch
):
    path = tmp_path / "failed"
    optimizer = begun(path, journal_format)
    before = state(optimizer, path)
    failing_once(monkeypatch, owner, name, error)
    with pytest.raises(error):
        CALLS[call](optimizer)
    assert state(optimizer, path) == before

    unbroken = begun(tmp_path / "unbroken", journal_format)
    for each in (optimizer, unbroken):
        CALLS[call](each)
    assert state(optimizer, path) == state(unbroken, tmp_path / "unbroken")


def test_a_disk_that_fills_up_midway_keeps_no_part_of_a_tell(tmp_path):
    resource = pytest.importorskip("resource")
    path = tmp_path / "j"
    optimizer = begun(path)
    before = state(optimizer, path)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    points = optimizer.pending
    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size + 130, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            optimizer.tell(points, [1, 2])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert state(optimizer, path) == before


def test_a_warning_that_is_raised_as_an_error_records_nothing(tmp_path):
    path = tmp_path / "j"
    optimizer = begun(path)
    before = state(optimizer, path)
    with warnings.catch_warnings(action="error"), pytest.raises(Warning, match="outside the space"):
        CALLS["tell"](optimizer)
    assert state(optimizer, path) == before
    with pytest.raises(ValueError, match="outside"):
        optimizer.predict(OUTSIDE[0])


def test_ctrl_c_while_minimize_writes_a_result_does_not_lose_it(tmp_path, monkeypatch):
    def f(x):
        failing_once(monkeypatch, os, "fsync", KeyboardInterrupt)
        return 7.0

    with pytest.raises(KeyboardInterrupt):
        minimize(f, SPACE, 5, journal=tmp_path / "j", progress=False)
    assert Optimizer(SPACE, maximize=False, journal=tmp_path / "j").result().fun == 7
