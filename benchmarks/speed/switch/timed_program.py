"""Run one script with the switch "off" or "on", and write what it took to a JSON file.

Imports are not timed, as they are the same either way. That of the switch itself is.
"""

import builtins
import json
import random
import runpy
import sys
import threading
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import botorch.fit
import numpy as np
import torch


class ImportClock:
    """In place of `__import__`: adds up the CPU time of the main thread's import statements."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._import = builtins.__import__
        self._is_importing = False

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._is_importing or threading.current_thread() is not threading.main_thread():
            return self._import(*args, **kwargs)
        self._is_importing = True
        begin = time.process_time()
        try:
            return self._import(*args, **kwargs)
        finally:
            self.seconds += time.process_time() - begin
            self._is_importing = False


def shares_of(report: Any) -> dict[str, Any]:
    """The accelerated share of the time after the imports, and the shares of the rest."""
    rest = dict(report.not_accelerated)
    seconds = report.seconds - rest.pop("imports", 0.0)
    return {
        "accelerated": report.accelerated_share * report.seconds / seconds,
        "rest": {name: part / seconds for name, part in rest.items()},
        "report": str(report),
    }


def main(script: str, switch: str, output: str) -> None:
    # Its first call imports SymPy.
    torch.broadcast_shapes((1,), (1,))
    for seed in (random.seed, np.random.seed, torch.manual_seed):
        seed(0)
    sys.argv[:] = [script]
    with ExitStack() as block:
        begin = time.process_time()
        if switch == "on":
            from botorch_ext import accel

            report = block.enter_context(accel.profile())
        builtins.__import__ = imports = ImportClock()
        # A notebook's code may call `display` without importing it.
        runpy.run_path(script, {"display": print}, "__main__")
        seconds = time.process_time() - begin - imports.seconds
    result = {"seconds": seconds, "botorch": botorch.__version__}
    Path(output).write_text(json.dumps(result | (shares_of(report) if switch == "on" else {})))


if __name__ == "__main__":
    main(*sys.argv[1:])
