"""Seconds for a table of many replicates.

The table is a CSV file whose last column is an outcome to minimise.
"""

from functools import partial
from statistics import median

import pandas as pd

from benchmarks.common import parser, start, table, timed
from botorch_ext import Optimizer, Real

SEEDS = range(3)


def seconds(sheet: pd.DataFrame, noisy: bool, seed: int) -> list[float]:
    """Of `tell`, `ask(1)` and `result`."""
    inputs = sheet.iloc[:, :-1]
    space = {name: Real(column.min(), column.max()) for name, column in inputs.items()}
    optimizer = Optimizer(space, maximize=False, noisy=noisy, seed=seed)
    steps = partial(optimizer.tell, inputs, sheet.iloc[:, -1]), optimizer.ask, optimizer.result
    return [timed(step)[0] for step in steps]


def main() -> None:
    command_line = parser(__doc__)
    command_line.add_argument("table")
    arguments = command_line.parse_args()
    start(arguments)
    sheet = pd.read_csv(arguments.table)
    seconds(sheet.sample(20, random_state=0), True, 0)
    rows = (
        [noisy, *map(median, zip(*(seconds(sheet, noisy, seed) for seed in SEEDS), strict=True))]
        for noisy in (True, False)
    )
    title = f"{len(sheet)} results at {len(sheet.iloc[:, :-1].drop_duplicates())} points"
    table(title, ["`noisy`", "`tell` (s)", "`ask` (s)", "`result` (s)"], rows)


if __name__ == "__main__":
    main()
