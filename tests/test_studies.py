import re

import numpy as np
import pytest

from benchmarks.speed.__main__ import PAGES, TABLES
from benchmarks.studies import targeting
from benchmarks.studies.protocols import STUDIES, Study
from benchmarks.studies.ranked import report, run
from botorch_ext import strategies as S
from tests.helpers import ROOT, run_python


def test_a_study_runs_on_bbob_instances_and_is_reported(tmp_path, capsys):
    methods = {"random": S.RandomSearch(), "EI": S.SingleCriterion()}
    protocol = Study(["f1/2"], range(1, 7), lambda name, d: (3 * d, 7 * d, 1), methods)
    report("toy", protocol, run(protocol, None, tmp_path).summary())
    assert "| EI | 1 | 0 of 1 | 0.03 |" in capsys.readouterr().out


def test_the_time_to_a_target_counts_the_runs_that_never_arrive():
    arrives_third = np.array([False] * 4 + [True, False, True])
    never = np.zeros(7, dtype=bool)
    assert targeting.expected_time([arrives_third, never], n_init=2) == 3 + 5
    assert targeting.expected_time([never], n_init=2) == np.inf


@pytest.mark.parametrize("name", STUDIES)
def test_the_full_protocol_holds_the_reduced_one(name):
    reduced, full = STUDIES[name](False), STUDIES[name](True)
    assert set(reduced.problems) <= set(full.problems) and set(reduced.runs) <= set(full.runs)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "least"), [("P1", 0.620 - 0.165), ("ZDT3", 0.634 - 0.078)])
def test_the_papers_method_is_within_the_spread_of_its_tables(name, least):
    method = S.Targeted(widen=False)
    assert float(targeting.measure(targeting.PAPER[name], method, range(10))[2].split()[0]) > least


@pytest.mark.slow
def test_the_default_ends_near_the_centre_of_a_concave_front_of_three_objectives():
    _, at_the_end = targeting.gaps_to_centre(*targeting.CENTRES["DTLZ2, 3 objectives"])
    assert at_the_end < 0.05


def test_the_entry_point_lists_commands_and_the_manual_has_a_place_for_each_speed_table():
    listing = run_python("import benchmarks.__main__").stdout
    commands = re.findall(r"python -m (\S+)", listing)
    assert {"benchmarks.speed", "benchmarks.quality.experiments"} <= set(commands)
    for page in (ROOT / "docs").glob("*.md"):
        assert set(re.findall(r"python -m (benchmarks\.[\w.]+)", page.read_text())) <= set(commands)
    marks = [mark for page in PAGES for mark in re.findall(r"<!-- (\w+) -->", page.read_text())]
    assert sorted(mark for mark in marks if mark != "end") == sorted([*TABLES, "machine"])
