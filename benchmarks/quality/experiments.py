"""The default against its peers on each kind of problem. It runs what the stored results lack."""

import csv
import os
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.common import RESULTS, parser, start, table
from benchmarks.quality.kinds import KINDS, Kind
from benchmarks.quality.laboratory import TABLES
from benchmarks.quality.methods import method_for
from botorch_ext import study

FILE = RESULTS / "experiments.csv"
FIELDS = ["kind", "problem", "method", "seed", "score", "seconds"]
TUNING_SEEDS = range(10)

Key = tuple[str, str, str, int]
# A run's figures, and then its CPU seconds.
Run = list[float]


def stored_runs() -> dict[Key, Run]:
    """Of two rows for one run, the later counts."""
    if not FILE.exists():
        FILE.write_text(",".join(FIELDS) + "\n")
    with FILE.open() as file:
        rows = list(csv.reader(file))[1:]
    return {(*row[:3], int(row[3])): [*map(float, row[4].split()), float(row[5])] for row in rows}


def run(kind: str, problem: str, method: str, seeds: list[int]) -> dict[Key, Run]:
    """Some runs of one method on one problem, which are added to the stored ones."""
    make = partial(KINDS[kind].make, problem)
    first = make(seeds[0])
    results = study.compare(
        {method: method_for(method, make, seeds[0])},
        {problem: study.Instances(lambda seed: make(seed).problem)},
        first.budget,
        first.q,
        seeds=seeds,
        progress=False,
    )
    runs = {}
    with FILE.open("a") as file:
        for own in results.runs:
            figures = make(own.seed).score(own)
            score = " ".join(f"{figure:.7g}" for figure in figures)
            file.write(f"{kind},{problem},{method},{own.seed},{score},{own.seconds:.3g}\n")
            runs[kind, problem, method, own.seed] = [*figures, own.seconds]
    return runs


def cell(kind: Kind, figures: np.ndarray, seconds: np.ndarray | None) -> str:
    """With the median seconds in brackets, if they are given."""
    text = f"{np.median(figures):.5g}"
    if kind.by_mean:
        error = figures.std(ddof=1) / len(figures) ** 0.5
        places = int(np.clip(1 - np.floor(np.log10(error + 1e-12)), 0, 4))
        text = f"{figures.mean():.{places}f} ± {error:.{places}f}"
    return text if seconds is None else f"{text} ({np.median(seconds):.1f})"


def report(name: str, arguments: Any) -> None:
    """One table."""
    kind = KINDS[name]
    methods = [method for method in kind.methods if method not in arguments.without]
    stored = {key: value for key, value in stored_runs().items() if key[2] not in arguments.again}

    def runs_of(problem: str, method: str) -> list[Run]:
        seeds = (kind.our_seeds if method == "ours" else None) or kind.seeds
        seeds = TUNING_SEEDS if arguments.tuning else seeds
        if missing := [seed for seed in seeds if (name, problem, method, seed) not in stored]:
            stored.update(run(name, problem, method, missing))
        return [stored[name, problem, method, seed] for seed in seeds]

    def rows_of(problem: str, runs: list[np.ndarray]) -> Iterator[list[str]]:
        for i, figure in enumerate(kind.figures):
            is_last = figure == kind.figures[-1]
            cells = [cell(kind, own[:, i], own[:, -1] if is_last else None) for own in runs]
            yield [f"{problem}, {figure}".removesuffix(", "), *cells]

    def rows() -> Iterator[list[str]]:
        all_runs = []
        for problem in kind.tuning if arguments.tuning else kind.reported:
            runs = [np.array(runs_of(problem, method)) for method in methods]
            all_runs.append(runs)
            yield from rows_of(problem, runs)
        if kind.is_pooled:
            yield from rows_of("all", list(map(np.concatenate, zip(*all_runs, strict=True))))

    table(name, ["problem", *methods], rows())


if __name__ == "__main__":
    command_line = parser(__doc__, KINDS)
    command_line.add_argument("--tuning", action="store_true", help="the problems for tuning")
    command_line.add_argument("--again", nargs="*", default=[], help="methods to run afresh")
    command_line.add_argument("--without", nargs="*", default=[], help="methods to leave out")
    command_line.add_argument("--data", help="the folder of published tables")
    given = command_line.parse_args()
    if given.data:
        os.environ[TABLES] = given.data
    start(given)
    for section in given.sections:
        report(section, given)
