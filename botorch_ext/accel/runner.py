"""Running a program exactly as Python would, with the switch turned on once it imports BoTorch.

Until then the runner imports next to nothing, so the program can still set `OMP_NUM_THREADS`.
"""

import atexit
import builtins
import os
import runpy
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from importlib.machinery import BuiltinImporter, SourceFileLoader, SourcelessFileLoader
from types import ModuleType, TracebackType
from typing import Any, NoReturn

from botorch_ext._imports import after_import, after_next_import

_USAGE = "usage: python -m botorch_ext.accel [--profile] (script.py | -m module) [arguments]"
_HELP = f"""{_USAGE}

Run an unchanged program with BoTorch accelerated.

  --profile  print at the end what was accelerated
  -m         run a module"""
_WORKERS = (
    "Calls in other processes are not counted. Those of multiprocessing and concurrent.futures are "
    "accelerated; those of joblib, or on other machines, only if they call accel.install()."
)


def main() -> None:
    """Run the program that the command line names. All words after its name are its own."""
    options, program, arguments = _read_command_line(sys.argv[1:])
    if "--profile" in options:
        _report_at_exit()
    install_on_import()

    namespace = _new_main_module()
    is_script = "-m" not in options and not _is_folder_or_archive(program)

    def finish() -> None:
        # Python takes these two names back when a script ends, unless it ends by `sys.exit`.
        if is_script:
            namespace.pop("__file__", None)
            namespace.pop("__cached__", None)

    sys.argv[:] = [program, *arguments]
    try:
        if is_script:
            _run_script(program, namespace)
        elif "-m" in options:
            sys.argv[0] = "-m"
            _run_module(program, sets_argv=True)
        else:
            # The path takes the place of the current folder, which `-P` has left out.
            sys.path[: not sys.flags.safe_path] = [_absolute(program)]
            _run_module("__main__", sets_argv=False)
    except SystemExit:
        raise
    except BaseException as error:
        _hide_own_frames(error, then=finish)
        raise
    finish()


def _read_command_line(words: list[str]) -> tuple[list[str], str, list[str]]:
    """The runner's options, the program's name, and the program's arguments."""
    first = next((i for i, word in enumerate(words) if not word.startswith("-")), len(words))
    options = words[:first]
    if "-h" in options or "--help" in options:
        print(_HELP)
        raise SystemExit(0)
    for option in options:
        if option not in ("--profile", "-m"):
            _refuse(f"{option} is not an option of the runner")
    if first == len(words):
        _refuse("name a script or a module")
    if "-m" not in options and not os.path.exists(words[first]):
        _refuse(f"there is no file {words[first]}")
    return options, words[first], words[first + 1 :]


def _refuse(problem: str) -> NoReturn:
    print(f"{_USAGE}\nerror: {problem}", file=sys.stderr)
    raise SystemExit(2)


# The switch


def install_on_import() -> None:
    """Turn the switch on as soon as BoTorch is imported, here and in any process spawned later."""
    after_import("multiprocessing.spawn", _reach_spawned_processes)
    if "botorch" in sys.modules:
        _install()
    else:
        # A module of this package imports BoTorch, and must be whole before the switch imports it.
        after_next_import(
            lambda name: name == "botorch" or name.startswith("botorch_ext."), _install
        )


def _install() -> None:
    from botorch_ext.accel.switch import install

    install()


class _Installer:
    """An object whose unpickling calls `install_on_import`."""

    def __reduce__(self) -> tuple[Callable[[], None], tuple]:
        return install_on_import, ()


def _reach_spawned_processes() -> None:
    """Have spawned processes turn the switch on too. A forked one inherits it."""
    spawn: Any = sys.modules["multiprocessing.spawn"]
    original = spawn.get_preparation_data
    spawn.get_preparation_data = lambda name: original(name) | {"botorch_ext": _Installer()}


def _report_at_exit() -> None:
    """Print the report after the program's threads and exit handlers, whose calls count too."""
    from botorch_ext.accel.report import Report, collecting

    block = ExitStack()
    report = block.enter_context(collecting(Report()))
    process = os.getpid()

    def print_report() -> None:
        block.close()
        if os.getpid() != process:
            return
        if "botorch_ext.accel.switch" in sys.modules:
            from botorch_ext.accel.switch import left_out

            report.notes.extend(left_out())
        report.notes.append(_WORKERS)
        # The program may have pointed `sys.stdout` at a file of its own, or closed it.
        with suppress(OSError, ValueError):
            print(f"\n{report}", file=sys.__stdout__)

    atexit.register(print_report)


# What the interpreter does to run a program


def _new_main_module() -> dict[str, Any]:
    """Give the program a `__main__` that lives until the interpreter ends. Returns its globals."""
    module = ModuleType("__main__")
    if "__annotations__" in vars(sys.modules["__main__"]):
        module.__annotations__ = {}
    vars(module).update(__loader__=BuiltinImporter, __builtins__=builtins)
    sys.modules["__main__"] = module
    return vars(module)


def _absolute(path: str) -> str:
    """The path as Python makes it absolute, with any links and `..` left in."""
    return os.getcwd() if path == "." else os.path.join(os.getcwd(), path)


def _is_folder_or_archive(path: str) -> bool:
    for make_finder in sys.path_hooks:
        with suppress(ImportError):
            make_finder(path)
            return True
    return False


def _run_module(name: str, sets_argv: bool) -> None:
    # The interpreter itself calls this. The public functions of `runpy` undo `__main__` on return.
    runpy._run_module_as_main(name, sets_argv)  # type: ignore[attr-defined]


def _run_script(script: str, namespace: dict[str, Any]) -> None:
    path = _absolute(script)
    if not sys.flags.safe_path:
        sys.path[0] = os.path.dirname(os.path.realpath(script))
    namespace.update(__file__=path, __cached__=None)
    try:
        if path.endswith(".pyc"):
            namespace["__loader__"] = loader = SourcelessFileLoader("__main__", path)
            code: Any = loader.get_code("__main__")
        else:
            namespace["__loader__"] = SourceFileLoader("__main__", path)
            with open(path, "rb") as file:
                source = file.read()
            code = compile(source, path, "exec", dont_inherit=True)
        exec(code, namespace)
    finally:
        # So the script's output comes before any traceback.
        for stream in (sys.stderr, sys.stdout):
            with suppress(Exception):
                stream.flush()


def _hide_own_frames(error: BaseException, then: Callable[[], object]) -> None:
    """Have the uncaught error reported with the program's frames alone, and call `then` after.

    The error still reaches the interpreter, which sets the exit status as it would for the program.
    """
    programs_hook = sys.excepthook
    frames = error.__traceback__
    while frames is not None and frames.tb_frame.f_globals is globals():
        frames = frames.tb_next

    def hook(kind: type[BaseException], value: BaseException, shown: TracebackType | None) -> None:
        sys.excepthook = programs_hook
        if value is error:
            shown = sys.last_traceback = value.__traceback__ = frames
        programs_hook(kind, value, shown)
        then()

    sys.excepthook = hook
