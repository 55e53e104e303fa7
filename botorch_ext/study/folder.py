"""The finished runs of a study on disk, so that it survives a kill and can grow.

Each method, problem and set of sizes has a subfolder, named by their fingerprint. Each group of
runs is one NumPy archive in it, which appears whole or not at all.
"""

import json
import os
import re
import tempfile
import uuid
import warnings
import zipfile
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from botorch_ext.study.fingerprint import fingerprint, own_source
from botorch_ext.study.groups import Group
from botorch_ext.study.runs import Run

_ARRAYS = ("X", "Y", "best", "regret")
_LONGEST_NAME = 40
# A file in place of a subfolder, which holds the name of the subfolder to use.
_LINK_SUFFIX = ".link"


def _name_of(group: Group) -> str:
    """The name of a group's subfolder, which does not depend on its seeds or its device."""
    sizes = group.budget, group.q, group.n_init
    digest = fingerprint(group.names, group.method, group.problem, sizes, own_source())
    readable = [re.sub(r"[^A-Za-z0-9]+", "_", name)[:_LONGEST_NAME] for name in group.names]
    return "-".join([*readable, digest])


class Subfolder:
    """The stored runs of one method on one problem."""

    def __init__(self, folder: Path, group: Group) -> None:
        self.group = group
        self.path = folder / _name_of(group)
        link = self.path.with_suffix(_LINK_SUFFIX)
        if not self.path.exists() and link.exists():
            self.path = folder / Path(link.read_text().strip()).name

    def load(self) -> dict[int, Run]:
        """Every stored run, by seed. The runs of a damaged file are left out, with a warning."""
        runs: dict[int, Run] = {}
        for path in sorted(self.path.glob("*.npz")):
            try:
                runs |= {run.seed: run for run in _read(path)}
            except (
                OSError,
                ValueError,
                KeyError,
                TypeError,
                EOFError,
                zipfile.BadZipFile,
            ) as error:
                message = f"{path} cannot be read ({error}), so its runs count as missing."
                warnings.warn(message, RuntimeWarning, stacklevel=3)
        return runs

    def save(self, runs: list[Run]) -> None:
        """Add finished runs."""
        if not runs:
            return
        names = [field.name for field in fields(Run) if field.name not in _ARRAYS]
        records = [{"n": len(run.X)} | {name: vars(run)[name] for name in names} for run in runs]
        arrays = {name: np.concatenate([vars(run)[name] for run in runs]) for name in _ARRAYS}
        self.path.mkdir(parents=True, exist_ok=True)
        path = self.path / f"seed{runs[0].seed}-{uuid.uuid4().hex[:8]}.npz"
        partial = path.with_suffix(".partial")
        with partial.open("wb") as file:
            np.savez(file, allow_pickle=False, records=json.dumps(records), **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)

    def link_present_state(self) -> None:
        """Let the method and the problem find these runs as the runs have left them.

        Running may fill a cache or a counter of theirs. That changes their fingerprint, and is no
        change by the user.
        """
        now = self.path.with_name(_name_of(self.group))
        if self.path.exists() and not now.exists():
            now.with_suffix(_LINK_SUFFIX).write_text(self.path.name)


def _read(path: Path) -> list[Run]:
    with np.load(path, allow_pickle=False) as archive:
        records = json.loads(str(archive["records"]))
        ends = np.cumsum([record.pop("n") for record in records])[:-1]
        arrays: dict[str, Any] = {name: np.split(archive[name], ends) for name in _ARRAYS}
    return [
        Run(**record, **{name: parts[i] for name, parts in arrays.items()})
        for i, record in enumerate(records)
    ]


def writable_folder(folder: str | os.PathLike[str]) -> Path:
    """Create the folder, and raise now if no run could be saved in it."""
    path = Path(folder).expanduser()
    path.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=path).close()
    return path
