"""Seconds for a published table of many replicates, whose last column is a loss."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import timed
from benchmarks.speed.tables import Settings, Table, at_both
from botorch_ext import Optimizer, Real

SEEDS = range(3)


def seconds(sheet: pd.DataFrame, noisy: bool, seed: int) -> list[float]:
    """Of `tell`, `ask(1)` and `result`."""
    inputs = sheet.iloc[:, :-1]
    space = {name: Real(column.min(), column.max()) for name, column in inputs.items()}
    optimizer = Optimizer(space, maximize=False, noisy=noisy, seed=seed)
    steps = partial(optimizer.tell, inputs, sheet.iloc[:, -1]), optimizer.ask, optimizer.result
    return [timed(step)[0] for step in steps]


def replicates(settings: Settings) -> Table:
    sheet = pd.read_csv(settings.data / "silver_nanoparticles.csv")
    seconds(sheet.sample(20, random_state=0), True, 0)

    def row(noisy: bool) -> list[Any]:
        both = at_both(lambda: np.median([seconds(sheet, noisy, seed) for seed in SEEDS], 0))
        return [noisy, *np.transpose(both).tolist()]

    return Table(["`noisy`", "`tell` (s)", "`ask` (s)", "`result` (s)"], map(row, (True, False)))
