"""Run an unchanged program with BoTorch accelerated."""

import argparse
import multiprocessing.spawn
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from botorch_ext.accel.switch import install, profile

_WORKERS = (
    "Calls in other processes are not counted. Those of multiprocessing and concurrent.futures are "
    "accelerated; those of joblib, or on other machines, only if they call accel.install()."
)


class _Installer:
    """Unpickling it turns the switch on."""

    def __reduce__(self) -> tuple[Callable[[], None], tuple]:
        return install, ()


def _reach_spawned_processes() -> None:
    """A spawned process first unpickles how to prepare itself. A forked one inherits the switch."""
    original = multiprocessing.spawn.get_preparation_data

    def get_preparation_data(name: str) -> dict[str, Any]:
        return original(name) | {"botorch_ext": _Installer()}

    multiprocessing.spawn.get_preparation_data = get_preparation_data


def _command_line() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m botorch_ext.accel",
        usage="%(prog)s [--profile] (script.py | -m module) [arguments]",
        description=__doc__,
    )
    parser.add_argument("--profile", action="store_true", help="print what was accelerated")
    parser.add_argument("-m", dest="is_module", action="store_true", help="run a module")
    return parser


def _run(program: str, is_module: bool) -> None:
    """As Python would."""
    if is_module:
        runpy.run_module(program, run_name="__main__", alter_sys=True)
        return
    if not sys.flags.safe_path:
        sys.path[0] = str(Path(program).resolve().parent)
    runpy.run_path(program, run_name="__main__")


def main() -> None:
    """Everything from the program's name on is the program's."""
    parser = _command_line()
    words = sys.argv[1:]
    first = next((i for i, word in enumerate(words) if not word.startswith("-")), len(words))
    options = parser.parse_args(words[:first])
    if first == len(words):
        parser.error("name a script or a module")
    program = words[first]
    if not (options.is_module or Path(program).exists()):
        parser.error(f"there is no file {program}")

    sys.argv = words[first:]
    install()
    _reach_spawned_processes()
    if not options.profile:
        _run(program, options.is_module)
        return
    with profile() as report:
        try:
            _run(program, options.is_module)
        finally:
            report.notes.append(_WORKERS)
            print(f"\n{report}")


if __name__ == "__main__":
    main()
