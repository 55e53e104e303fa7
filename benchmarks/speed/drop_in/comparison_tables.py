"""The drop-in's table."""

from statistics import median
from typing import Any

from benchmarks.speed.drop_in.calls import ROWS
from benchmarks.speed.drop_in.comparison import SEEDS, Row, compare, warm_up
from benchmarks.speed.tables import RATIOS, Settings, Table, at_both

HEADER = ["the call", "route", "BoTorch (s)", *RATIOS, "value, as a share of BoTorch's"]


def cells(name: str, row: Row) -> list[Any]:
    """Three problems have a seed and a figure each. One has the median of the three seeds."""
    problems = row.problems * (len(SEEDS) // len(row.problems))
    warm_up(row)
    single, default = at_both(lambda: list(map(compare, [row] * len(SEEDS), problems, SEEDS)))

    def figures(values: list[float], style: str) -> list[str]:
        shown = values if len(row.problems) > 1 else [median(values)]
        return [format(value, style) for value in shown]

    return [
        name,
        " or ".join(sorted({run.route for run in single})),
        figures([run.seconds for run in single], ".2f"),
        *(figures([run.ratio for run in runs], ".1f") for runs in (single, default)),
        figures([run.share for run in single], ".3f"),
    ]


def calls(settings: Settings) -> Table:
    return Table(HEADER, (cells(name, row) for name, row in ROWS.items() if settings.wants(name)))
