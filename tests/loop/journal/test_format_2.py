"""Known noise, abandoned points and changed spaces in a journal, and the way up from format 1."""

import json
import shutil
from pathlib import Path

import pytest

from botorch_ext import Categorical, Integer, Optimizer, Ordinal, Real
from botorch_ext.loop import JournalError
from tests.helpers import run_python

SAMPLES = Path(__file__).parent / "samples"
SPACE_1 = {
    "rate": Real(1e-4, 1, log=True),
    "depth": Integer(1, 8),
    "kind": Categorical(["a", "b", None]),
}
Y_1 = [3.0, 1.0, -1, 2.0, 0.5]


def told(optimizer):
    return optimizer.result().Y.nan_to_num(-1).flatten().tolist()


def format_of(path):
    return json.loads(path.read_text().splitlines()[0])["format"]


@pytest.fixture
def old(tmp_path):
    return Path(shutil.copy(SAMPLES / "format_1.jsonl", tmp_path / "run.jsonl"))


def test_format_2_opens_whole(tmp_path):
    path = shutil.copy(SAMPLES / "format_2.jsonl", tmp_path)
    space = {"heat": Real(20, 90, step=0.5), "lot": Categorical(["C", "B", "A"])}
    optimizer = Optimizer(space, maximize=True, constraints=1, journal=path)
    result = optimizer.result()
    assert result.X == [
        {"heat": 30.5, "lot": "A"},
        {"heat": 55.0, "lot": "B"},
        {"heat": 85.0, "lot": "C"},
    ]
    assert result.Y.nan_to_num(9).tolist() == [[1, -1], [9, 9], [2, -0.5]]
    assert result.Yvar.nan_to_num(9).tolist() == [[0.04, 9], [9, 9], [9, 9]]
    assert optimizer.pending == [{"heat": 41.0, "lot": "B"}]
    assert optimizer.ask(fixed={"heat": 22.0, "lot": "A"}) == []


def test_format_1_stays_as_it_is_until_a_record_needs_more(old):
    before = old.read_text()
    with Optimizer(SPACE_1, maximize=False, journal=old) as optimizer:
        optimizer.tell(optimizer.ask(2), [4.0, 5.0])
        assert old.read_text().startswith(before)
        lines = old.read_text().splitlines()
        optimizer.tell(optimizer.ask(), 6.0, Yvar=0.1)
    assert format_of(old) == 2 and old.read_text().splitlines()[1 : len(lines)] == lines[1:]
    assert told(Optimizer(SPACE_1, maximize=False, journal=old)) == [*Y_1, 4, 5, 6]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_resaved_and_torn_file_migrates(encoding, old):
    text = "\n" + old.read_text() + '{"type": "te'
    old.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    with pytest.warns(RuntimeWarning, match="torn"):
        optimizer = Optimizer(SPACE_1, maximize=False, journal=old)
    optimizer.abandon(optimizer.pending)
    optimizer.close()
    optimizer = Optimizer(SPACE_1, maximize=False, journal=old)
    assert told(optimizer) == Y_1 and not optimizer.pending


KILLED_AT_EACH_LINE = """
import os, shutil, signal, sys
from botorch_ext import Categorical, Integer, Optimizer, Real

kind = Categorical(["a", "b", None])
space = {{"rate": Real(1e-4, 1, log=True), "depth": Integer(1, 8), "kind": kind}}

def run(path, lines_left):
    def trace(frame, event, argument):
        nonlocal lines_left
        if frame.f_code.co_name not in ("migrate", "_sync_folder", "_write"):
            return None
        lines_left -= event == "line"
        if lines_left < 0:
            os.kill(os.getpid(), signal.SIGKILL)
        return trace

    optimizer = Optimizer(space, maximize=False, journal=path)
    sys.settrace(trace)
    optimizer.abandon(optimizer.pending)
    os._exit(0)

for line in range(200):
    path = shutil.copy({old!r}, f"{old}.{{line:03}}.copy")
    if not (child := os.fork()):
        run(path, line)
    if os.waitpid(child, 0)[1] == 0:
        break
"""


def test_a_kill_at_any_line_of_the_migration_loses_nothing(old):
    run_python(KILLED_AT_EACH_LINE.format(old=str(old)))
    states = []
    for path in sorted(old.parent.glob("*.copy")):
        with Optimizer(SPACE_1, maximize=False, journal=path) as optimizer:
            assert told(optimizer) == Y_1
            states.append((format_of(path), len(optimizer.pending)))
            optimizer.tell({"rate": 0.5, "depth": 2, "kind": "a"}, 7.0, 0.1)
        assert told(Optimizer(SPACE_1, maximize=False, journal=path)) == [*Y_1, 7]
        assert not path.with_name(f"{path.name}.migrating").exists()
    assert list(dict.fromkeys(states)) == [(1, 1), (2, 0)]


def loss(point):
    return (point["x"] - 0.9) ** 2 + (point["lot"] != "A") + abs(point["size"] - 45) / 100


def go_on(path, space, steps):
    with Optimizer(space, maximize=False, journal=path, seed=0) as optimizer:
        new = []
        for _ in range(steps):
            points = optimizer.ask(2)
            optimizer.tell(points, [loss(point) for point in points])
            new += points
        return new, optimizer.result()


WIDE = {"x": Real(0, 1), "lot": Categorical(["A", "B", "C"]), "size": Ordinal([16, 45, 200])}
NARROW = {"x": Real(0, 0.5), "lot": Categorical(["C", "B"]), "size": Ordinal([16, 200])}


def is_narrow(point):
    return point["x"] <= 0.5 and point["lot"] != "A" and point["size"] != 45


def test_a_space_is_widened_narrowed_and_widened_again(tmp_path):
    path = tmp_path / "run.jsonl"
    first, _ = go_on(path, NARROW, 3)
    second, wide = go_on(path, WIDE, 6)
    assert not is_narrow(wide.x)
    third, narrow = go_on(path, NARROW, 3)
    assert all(map(is_narrow, [*third, narrow.x, *narrow.pareto_X]))
    assert narrow.fun == min(loss(point) for point in narrow.X if is_narrow(point))
    _, last = go_on(path, WIDE, 0)
    assert narrow.X == last.X == first + second + third
    assert path.read_text().count('"type": "space"') == 1


def test_points_outside_inform_the_model_and_a_late_result_is_kept(tmp_path):
    path = tmp_path / "run.jsonl"
    with Optimizer(WIDE, maximize=False, journal=path) as optimizer:
        outside = [{"x": x / 5, "lot": "A", "size": 45} for x in range(6)]
        optimizer.tell(outside, [loss(point) for point in outside])
        late = optimizer.ask(fixed={"x": 0.75, "lot": "A"})
    with Optimizer(NARROW, maximize=False, journal=path) as optimizer:
        mean, _ = optimizer.predict([{"x": x, "lot": "B", "size": 16} for x in (0, 0.5)])
        assert mean[0] > mean[1] + 0.1 and optimizer.result().x is None
        assert is_narrow(optimizer.ask()[0])
        optimizer.tell(late, [0.0])
    assert Optimizer(WIDE, maximize=False, journal=path).result().x == late[0]


def test_another_number_of_constraints_is_refused(tmp_path):
    Optimizer(WIDE, maximize=False, constraints=1, journal=tmp_path / "j").close()
    with pytest.raises(JournalError, match="another `constraints`: 1, not 0"):
        Optimizer(WIDE, maximize=False, journal=tmp_path / "j")
