"""Gaps, results outside the space and withdrawn ones in a journal, and the way up to them."""

import io
import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from botorch_ext import Categorical, Optimizer, Ordinal, Real
from tests.helpers import run_python

SAMPLES = Path(__file__).parent / "samples"
SPACE = {"heat": Real(20, 90), "lot": Categorical(["B", "A"])}


def test_format_3_opens_whole(tmp_path):
    path = shutil.copy(SAMPLES / "format_3.jsonl", tmp_path)
    result = Optimizer(SPACE, maximize=True, constraints=1, journal=path).result()
    assert result.to_frame().drop(columns="error").fillna(0).values.tolist() == [
        [30.5, "A", 1, 0],
        [95, "old", 9, -1],
        [40, "B", 2, -1],
        [50, "B", 3, 0],
    ]
    assert result.fun == 2


@pytest.mark.parametrize(
    "change",
    [
        lambda optimizer: optimizer.tell({"heat": 25, "lot": "A"}, [None, 7.0]),
        lambda optimizer: optimizer.tell({"heat": 5, "lot": "D"}, [7.0, 7.0]),
        lambda optimizer: optimizer.retract(0),
    ],
)
def test_format_2_stays_as_it_is_until_a_record_needs_more(change, tmp_path):
    path = Path(shutil.copy(SAMPLES / "format_2.jsonl", tmp_path))
    with Optimizer(SPACE, maximize=True, constraints=1, journal=path) as optimizer:
        optimizer.tell(optimizer.pending, [[1.0, 1.0]])
        header, *lines = path.read_text().splitlines()
        change(optimizer)
    new_header, *new_lines = path.read_text().splitlines()
    assert json.loads(header)["format"] == 2 and json.loads(new_header)["format"] == 3
    assert new_lines[: len(lines)] == lines
    resumed = Optimizer(SPACE, maximize=True, constraints=1, journal=path)
    assert resumed.result().to_frame().equals(optimizer.result().to_frame())


MESSY = """Heat ,mesh,SOLVENT,yield,impurity
30,16,dmf,41.5,-0.2
30,16,DMF ,42.25,-0.25
30,16,DMF,,-0.3
95,45,THF,77,0.5
,,,,
42.5,100,thf,58.125,
60,200.0,benzene,66,-0.1
70,45,ＴＨＦ,,
55,200,DMF,63,-0.4
"""
KILLED = """
import io, os, signal, pandas as pd
from botorch_ext import Categorical, Optimizer, Ordinal, Real

optimizer = Optimizer({space}, maximize=True, constraints=1, noisy=True, journal={path!r})
sheet = pd.read_csv(io.StringIO({text!r}), dtype=str)
optimizer.tell(sheet, sheet[["yield", "impurity"]])
optimizer.ask(3)
os.kill(os.getpid(), signal.SIGKILL)
"""


def test_every_number_of_a_messy_table_survives_a_kill(tmp_path):
    space = {
        "heat": Real(20, 80, step=5),
        "mesh": Ordinal([16, 45, 200]),
        "solvent": Categorical(["DMF", "THF"]),
    }
    path = str(tmp_path / "run.jsonl")
    process = run_python(KILLED.format(space=space, path=path, text=MESSY))
    assert process.returncode == -signal.SIGKILL, process.stderr

    optimizer = Optimizer(space, maximize=True, constraints=1, noisy=True, journal=path)
    frame = optimizer.result().to_frame()
    sheet = pd.read_csv(io.StringIO(MESSY)).dropna(how="all")
    numbers = frame[["heat", "mesh", "y", "c0"]].astype(float)
    np.testing.assert_array_equal(numbers, sheet.drop(columns="SOLVENT"))
    assert list(frame["solvent"]) == [*["DMF"] * 3, "THF", "THF", "benzene", "THF", "DMF"]
    assert list(frame["error"].notna()) == [0, 0, 0, 0, 0, 0, 1, 0]
    assert optimizer.result().x == {"heat": 55, "mesh": 200, "solvent": "DMF"}
    assert optimizer.pending == optimizer.ask(3)
