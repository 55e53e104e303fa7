"""Other people's programs, with the switch off and on.

The programs are no part of this repository. `--programs` names a folder with a subfolder of scripts
for each project. A subfolder's `.venv`, if it has one, is the environment that they run in.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.speed.tables import Settings, Table

ROOT = Path(__file__).parents[3]
# One thread, and no windows.
ENVIRONMENT = {"OMP_NUM_THREADS": "1", "MPLBACKEND": "agg", "PLOTLY_RENDERER": "json"}


def run(script: Path, switch: str) -> dict[str, Any]:
    """What `timed_program` measures of a script, in a process and a folder of its own."""
    own = script.parent / ".venv" / "bin" / "python"
    python = own if own.exists() else sys.executable
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "result.json")
        command = [python, "-m", "benchmarks.speed.switch.timed_program", script, switch, result]
        environment = os.environ | ENVIRONMENT | {"PYTHONPATH": str(ROOT)}
        ended = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if ended.returncode:
            raise RuntimeError(f"{script} failed with the switch {switch}:\n{ended.stderr[-3000:]}")
        return json.loads(result.read_text())


def row_of(script: Path, off: dict[str, Any], on: dict[str, Any]) -> list[Any]:
    """The ratio, the accelerated share of our time, and the two largest parts of the rest."""
    rest = sorted(on["rest"].items(), key=lambda item: -item[1])[:2]
    return [
        script.parent.name,
        script.stem,
        on["botorch"],
        off["seconds"],
        off["seconds"] / on["seconds"],
        f"{on['accelerated']:.0%}",
        [f"{name} {share:.0%}" for name, share in rest],
    ]


def program_rows(settings: Settings) -> Iterator[list[Any]]:
    assert settings.programs is not None
    ratios = []
    for script in sorted(settings.programs.resolve().glob("*/*.py")):
        if settings.wants(f"{script.parent.name}/{script.stem}"):
            row = row_of(script, run(script, "off"), run(script, "on"))
            ratios.append(row[4])
            yield row
    yield ["median", "", "", "", median(ratios), "", ""]


def programs(settings: Settings) -> Table:
    header = ["project", "example", "BoTorch", "CPU (s)", "times faster", "accelerated", "the rest"]
    return Table(header, program_rows(settings))
