"""A study survives a kill, grows, is never served stale runs, and runs on any executor."""

import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from botorch.test_functions import Branin

from botorch_ext import acquisition as A
from botorch_ext import strategies as S
from botorch_ext import study
from botorch_ext.study.fingerprint import fingerprint
from botorch_ext.study.groups import Group
from tests.helpers import run_python

RANDOM = {"random": S.RandomSearch()}


@pytest.fixture
def started(monkeypatch):
    """The method and the seeds of each group that is run."""
    groups = []
    run = Group.run

    def recording(group, *arguments):
        groups.append((group.names[0], group.seeds))
        return run(group, *arguments)

    monkeypatch.setattr(Group, "run", recording)
    return groups


def compare(methods=RANDOM, problem=None, budget=8, seeds=2, **options):
    problems = {"problem": problem or Branin()}
    return study.compare(methods, problems, budget, 1, 6, seeds, progress=False, **options)


def test_a_study_grows_by_seeds_and_methods_and_repeats_nothing(tmp_path, started):
    compare(folder=tmp_path)
    methods = RANDOM | {"EI": S.SingleCriterion()}
    grown = compare(methods, seeds=3, folder=tmp_path).to_frame()
    assert started == [("random", [0, 1]), ("random", [2]), ("EI", [0, 1, 2])]
    assert compare(methods, seeds=3, folder=tmp_path).to_frame().equals(grown)
    assert len(started) == 3
    np.testing.assert_allclose(compare(methods, seeds=3).to_frame().regret, grown.regret)


def test_a_change_of_method_problem_or_budget_is_run_afresh(tmp_path, started):
    def with_order(g):
        return {"m": lambda model, data: A.LogGeneralizedExpectedImprovement(model, data.best_f, g)}

    changes = [
        {"methods": with_order(1)},
        {"methods": with_order(2)},
        {"methods": {"m": S.SingleCriterion("ucb", 1.0)}},
        {"methods": {"m": S.SingleCriterion("ucb", 2.0)}},
        {},
        {"problem": Branin(negate=True)},
        {"budget": 7},
    ]
    for change in changes * 2:
        compare(folder=tmp_path, **change)
    assert len(started) == len(changes)


def test_a_fingerprint_follows_code_and_globals_but_not_comments():
    def of(source):
        names = {"__name__": "__main__"}
        exec(source, names)
        return fingerprint(names["f"])

    source = (
        "T = 1\nclass C:\n def g(self): return T + 2\ndef f(x, k=3): return [C().g() for _ in x]"
    )
    variants = [source.replace(old, "7") for old in "123"]
    assert len({of(text) for text in [source, *variants]}) == 4
    assert of(source) == of(f"# A comment.\nUNUSED = 5\n{source}")


def test_a_damaged_file_costs_only_its_own_runs(tmp_path, started):
    expected = compare(folder=tmp_path, group_size=1).to_frame()
    (path,) = tmp_path.glob("*/seed1-*.npz")
    path.write_bytes(path.read_bytes()[:200])
    with pytest.warns(RuntimeWarning, match="cannot be read"):
        assert compare(folder=tmp_path).to_frame().equals(expected)
    assert started[2:] == [("random", [1])]


@pytest.mark.slow
def test_a_killed_study_goes_on_in_another_process(tmp_path):
    code = f"""
        import os, pathlib, signal
        from botorch_ext import strategies, study
        folder = pathlib.Path({str(tmp_path)!r})

        def make(seed):
            def f(x):
                if seed == 2 and not (folder / "killed").exists():
                    (folder / "killed").touch()
                    os.kill(os.getpid(), signal.SIGKILL)
                print(seed)
                return x.sum()
            return study.Problem(f, [(0, 1)] * 2)

        methods, problems = {{"m": strategies.RandomSearch()}}, {{"p": study.Instances(make)}}
        results = study.compare(methods, problems, 4, seeds=4, folder=folder, group_size=2)
        assert len(results.runs) == 4
    """
    assert run_python(code).returncode == -signal.SIGKILL
    again = run_python(code, check=True)
    assert set(again.stdout.split()) == {"2", "3"} and "16/16" in again.stderr


@pytest.mark.parametrize(
    "kind", ["threads", "dask", pytest.param("processes", marks=pytest.mark.slow)]
)
def test_an_executor_gives_the_same_runs(kind):
    methods = {"m": lambda model, data: A.LogMGFI(model, data.best_f, 1.0, scale="std")}
    options = {"methods": methods, "seeds": 4, "group_size": 2}
    if kind == "processes":
        results = compare(executor=kind, **options)
    elif kind == "threads":
        with ThreadPoolExecutor(2) as pool:
            results = compare(executor=pool, **options)
    else:
        from distributed import Client

        with Client(processes=False, n_workers=1, dashboard_address=None) as client:
            results = compare(executor=client.get_executor(), **options)
    np.testing.assert_allclose(results.to_frame().value, compare(**options).to_frame().value)
