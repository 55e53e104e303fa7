"""The runner against Python itself: each program is run both ways."""

import os
import py_compile
import re
import subprocess
import sys
import zipapp

import pytest

RUNNER = ("-m", "botorch_ext.accel")

SURROUNDINGS = """
import atexit, os, sys
def show():
    print([(k, v if isinstance(v, str | None) else type(v).__name__) for k, v in globals().items()])
    print(__spec__ and __spec__.name, sys.argv, sys.path, sorted(os.environ))
    print(vars(sys.modules["__main__"]) is globals(), {"torch", "numpy"} & set(sys.modules))
show()
atexit.register(show)
"""
PROGRAMS = {
    "its surroundings": SURROUNDINGS,
    "its surroundings after an exit": SURROUNDINGS + "sys.exit(3)",
    "an error": SURROUNDINGS + "def f():\n    raise KeyError(1) from OSError(2)\nf()",
    "a syntax error": "def f(:",
    "an exit with a message": "print('first')\nraise SystemExit('why')",
    "an interrupt": "raise KeyboardInterrupt",
    "a hook for errors": """
import sys, traceback
sys.excepthook = lambda kind, error, frames: print(traceback.format_tb(frames), error)
1 / 0
""",
    "a file that is never closed": """
log = open("out", "w")
def f(): pass
print(list(range(100)), file=log)
""",
    "an object's finalizer": """
class Last:
    def __del__(self): print("collected", word)
word = "with its globals"
last = Last()
""",
    "a thread that outlives the last line": """
import pickle, threading
class Kept: pass
def late():
    threading.main_thread().join()
    print(type(pickle.loads(pickle.dumps(Kept()))))
threading.Thread(target=late).start()
""",
    "tasks that are still queued": """
import time
from concurrent.futures import ProcessPoolExecutor
def work(i):
    time.sleep(0.02)
    print(i, flush=True)
if __name__ == "__main__":
    pool = ProcessPoolExecutor(1)
    for i in range(8): pool.submit(work, i)
""",
    "a spawned worker": """
import multiprocessing, sys
def work(): return __name__, "torch" in sys.modules
if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1) as pool: print(pool.apply(work))
""",
    "a sibling with a standard module's name": "import random, argparse; print(random.own)",
    "another encoding": "# coding: latin-1\nprint(ascii('é'), __doc__, input())",
    "a warning": "import warnings; warnings.warn('shown in __main__', DeprecationWarning)",
}


def run(folder, *words):
    environment = {name: value for name, value in os.environ.items() if "UNBUFFERED" not in name}
    done = subprocess.run(
        [sys.executable, *words],
        cwd=folder,
        env=environment,
        input="typed\n",
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        timeout=120,
    )
    return done.returncode, done.stdout


def assert_same_both_ways(folder, *words, flags=()):
    results = []
    for runner in ((), RUNNER):
        (folder / "out").write_text("")
        results.append((*run(folder, *flags, *runner, *words), (folder / "out").read_text()))
    assert results[1] == results[0] != (0, "", "")


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_script_does_what_it_does_under_python(name, tmp_path):
    (tmp_path / "code").mkdir()
    (tmp_path / "code" / "job.py").write_text(PROGRAMS[name], encoding="latin-1")
    if "sibling" in name:
        (tmp_path / "code" / "random.py").write_text("own = True")
    assert_same_both_ways(tmp_path, "./code/job.py", "--profile", "-m")


@pytest.mark.parametrize(
    "words", ["-m app.job", "-m app", "-m missing", "app", "app.pyz", "link.py", "job.pyc"]
)
@pytest.mark.parametrize("flags", [(), ("-P",)])
def test_so_does_a_program_in_any_other_form(words, flags, tmp_path):
    (tmp_path / "app").mkdir()
    for name in ("job.py", "__main__.py"):
        (tmp_path / "app" / name).write_text(PROGRAMS["an error"])
    (tmp_path / "link.py").symlink_to(tmp_path / "app" / "job.py")
    py_compile.compile(tmp_path / "app" / "job.py", tmp_path / "job.pyc")
    zipapp.create_archive(tmp_path / "app")
    assert_same_both_ways(tmp_path, *words.split(), "one", flags=flags)


FITTING = """
import atexit, importlib.util, multiprocessing, os, sys
os.environ["OMP_NUM_THREADS"] = "1"
importlib.util.find_spec("botorch")
{first_import}
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood

def is_accelerated():
    return hasattr(fit_gpytorch_mll, "__wrapped__")

def fit():
    X = torch.rand(8, 2, dtype=torch.float64)
    model = SingleTaskGP(X, X[:, :1])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))

if __name__ == "__main__":
    fit()
    atexit.register(fit)
    print("threads", torch.get_num_threads())
    if "spawn" in sys.argv:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print("in the worker", pool.apply(is_accelerated))
    sys.exit(3)
"""


@pytest.mark.parametrize(
    ("first_import", "words"),
    [("", ["job.py", "spawn"]), ("from botorch_ext.models import freeze", ["-m", "job"])],
)
def test_botorch_is_accelerated_once_it_is_imported(first_import, words, tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    (tmp_path / "job.py").write_text(FITTING.format(first_import=first_import))
    status, output = run(tmp_path, *RUNNER, "--profile", *words)
    assert status == 3, output
    assert "threads 1" in output and re.search(r"fit_gpytorch_mll +fused +2 ", output)
    assert "spawn" not in words or "in the worker True" in output


@pytest.mark.parametrize("words", [[], ["--profile"], ["missing.py"], ["--fast", sys.executable]])
def test_a_bad_command_line_is_refused(words, tmp_path):
    status, output = run(tmp_path, *RUNNER, *words)
    assert status == 2 and "error:" in output
