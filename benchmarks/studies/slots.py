"""A synthetic problem of the shape of Rehbach et al.'s flow simulation."""

from statistics import median
from typing import Any

from benchmarks.common import run_sections, table, timed
from botorch_ext import minimize, strategies
from botorch_ext.test_functions import SyntheticESP


def slots() -> None:
    def row(strategy: strategies.Strategy) -> list[Any]:
        problem = SyntheticESP()
        options = {"q": 5, "strategy": strategy, "progress": False}
        runs = [
            timed(lambda s=s: minimize(problem, problem.space, 150, seed=s, **options).fun)
            for s in range(3)
        ]
        return [type(strategy).__name__, *(median(run[i] for run in runs) for i in (1, 0))]

    chosen = (
        strategies.Auto(),
        strategies.SMBOEA(),
        strategies.Evolution(),
        strategies.RandomSearch(),
    )
    table(
        "49 synthetic slots, 150 evaluations, medians of 3",
        ["strategy", "best", "seconds"],
        map(row, chosen),
    )


if __name__ == "__main__":
    run_sections(__doc__, slots)
