"""Run BoTorch's own tutorials, and its tests of fitting and optimising, under the switch.

Give it a checkout of BoTorch at the installed version. Whatever fails under the switch is run again
without it, and only a difference counts.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat

from benchmarks.common import table

TESTS = [
    "test/test_fit.py",
    "test/test_cross_validation.py",
    "test/test_end_to_end.py",
    "test/optim/test_fit.py",
    "test/optim/test_optimize.py",
    "test/optim/test_optimize_mixed.py",
    "test/optim/test_homotopy.py",
    "test/acquisition/test_logei.py",
    "test/acquisition/multi_objective/test_logei.py",
    "test/acquisition/multi_objective/test_monte_carlo.py",
]
SWITCH = ["-m", "botorch_ext.accel", "--profile"]
ENVIRONMENT = {"SMOKE_TEST": "1", "MPLBACKEND": "Agg", "OMP_NUM_THREADS": "1"}
_REPORT_ROW = re.compile(r"^(\w+) +([a-zA-Z ]+?) +\d+ +\d+\.\d{3}$", re.M)
_FAILURE = re.compile(r"^(?:FAILED|ERROR|SUBFAILED\S*).*?(test/\S+)", re.M)


def run(words: list[str], folder: Path, timeout: float) -> tuple[str | None, str]:
    """The last line of the error if there is one, and the output."""
    try:
        done = subprocess.run(
            [sys.executable, *words],
            cwd=folder,
            env=os.environ | ENVIRONMENT,
            capture_output=True,
            text=True,
            timeout=timeout,
        )
    except subprocess.TimeoutExpired:
        return f"not done in {timeout:g} s", ""
    error = done.stderr.strip().rpartition("\n")[2][:100] if done.returncode else None
    return error, done.stdout + done.stderr


def as_script(notebook: Path) -> str:
    """The code, without IPython's magics and shell commands."""
    cells = [cell.source for cell in nbformat.read(notebook, 4).cells if cell.cell_type == "code"]
    code = "\n".join(cells)
    code = re.sub(r"^%%.*$", "", code, flags=re.M)
    code = re.sub(r"^( *)%(?:time|memit) +", r"\1", code, flags=re.M)
    return re.sub(r"^( *)[%!][a-z].*$", r"\1pass", code, flags=re.M)


def tutorial_row(notebook: Path, timeout: float) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder) / "tutorial.py"
        script.write_text(as_script(notebook))
        error, output = run([*SWITCH, str(script)], notebook.parent, timeout)
        outcome = "runs, with a fault of ours" if "A fast route" in output else "runs"
        if error is not None:
            on_stock, _ = run([str(script)], notebook.parent, timeout)
            outcome = f"fails on stock too: {on_stock}" if on_stock else f"DIFFERS: {error}"
    routes = sorted({f"{function}: {route}" for function, route in _REPORT_ROW.findall(output)})
    return [notebook.stem, outcome, "; ".join(routes)]


def test_row(checkout: Path, path: str, timeout: float) -> list[str]:
    # With this mode of import the installed BoTorch is tested, and not the checkout's.
    words = [
        "-m",
        "pytest",
        "-q",
        "--tb=no",
        "-p",
        "no:cacheprovider",
        "--import-mode=importlib",
        path,
    ]
    _, output = run(["-P", *SWITCH, *words], checkout, timeout)
    failed = set(_FAILURE.findall(output))
    if failed:
        failed -= set(_FAILURE.findall(run(["-P", *words], checkout, timeout)[1]))
    summary = re.search(r"^\d+ (?:passed|failed).*(?= in )", output, re.M)
    names = sorted(name.rpartition("::")[2] for name in failed)
    return [path, summary[0] if summary else "did not finish", ", ".join(names)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--only", nargs="*", default=[""], help="those whose path holds a word")
    parser.add_argument("--timeout", type=float, default=600, help="seconds for each")
    given = parser.parse_args()
    checkout = given.checkout.resolve()

    def is_wanted(path: object) -> bool:
        return any(word in str(path) for word in given.only)

    tests = (test_row(checkout, path, given.timeout) for path in filter(is_wanted, TESTS))
    table("Tests", ["file", "under the switch", "fail only there"], tests)
    notebooks = filter(is_wanted, sorted(checkout.glob("tutorials/*/*.ipynb")))
    rows = (tutorial_row(notebook, given.timeout) for notebook in notebooks)
    table("Tutorials", ["tutorial", "under the switch", "routes"], rows)


if __name__ == "__main__":
    main()
