"""Report a study's mean ranks from its stored runs, or with --run make the runs afresh."""

from collections.abc import Iterable
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.common import RESULTS, parser, start, table
from benchmarks.studies.problems import make
from benchmarks.studies.protocols import STUDIES, Study
from botorch_ext import study

STORED_COLUMNS = ["problem", "seed", "method", "regret", "seconds"]
# From so many problems up, each is one observation in the tests. With fewer, each run is.
ENOUGH_PROBLEMS = 10


def run(protocol: Study, executor: Executor | str | None, folder: Path) -> study.Results:
    """All of a study's runs, except those that the folder already has."""
    problems = {name: study.Instances(partial(make, name)) for name in protocol.problems}
    sizes = {name: protocol.sizes(name, len(make(name, 1).space)) for name in problems}
    n_init, budget, q = ({name: own[i] for name, own in sizes.items()} for i in range(3))
    return study.compare(
        protocol.methods, problems, budget, q, n_init, protocol.runs, None, executor, folder
    )


def report(title: str, protocol: Study, runs: pd.DataFrame) -> None:
    """One table for the study's problems, and one for each control."""
    first = next(iter(protocol.methods))
    is_control = runs.problem.isin(protocol.controls)
    _rank(title, runs[~is_control], first)
    for name, own in runs[is_control].groupby("problem"):
        _rank(f"{title}, {name}", own, first)


def _rank(title: str, runs: pd.DataFrame, first: str) -> None:
    medians = runs.pivot_table("regret", "problem", "method", "median")
    over = "problems" if len(medians) >= ENOUGH_PROBLEMS else "runs"
    ranks = study.mean_ranks(runs, first, over=over)
    differences = study.log_differences(runs, first)

    def row(method: str) -> list[Any]:
        rank, p = ranks.loc[method]
        if method == first:
            return [method, rank, "", "", ""]
        wins = f"{(medians[first] < medians[method]).sum()} of {len(medians)}"
        lag, error = differences.loc[method, "all"]
        return [method, rank, wins, f"{p:.1g}", f"{lag:+.2f} ± {error:.2f}".removesuffix(" ± nan")]

    header = ["method", "mean rank", f"problems where {first} is better", "p", "lag"]
    table(f"{title}, tested over {over}", header, map(row, ranks.index))


def main(description: str | None, sections: Iterable[str]) -> None:
    """The command line for some of the studies."""
    cli = parser(description, sections)
    cli.add_argument("--run", type=Path, metavar="FOLDER", help="run it, and keep the runs there")
    cli.add_argument("--full", action="store_true", help="the paper's protocol: days of computing")
    cli.add_argument("--dask", metavar="ADDRESS", help="a scheduler, in place of local processes")
    cli.add_argument("--write", action="store_true", help="replace the stored runs")
    arguments = cli.parse_args()
    if not arguments.run and (arguments.full or arguments.dask or arguments.write):
        cli.error("--full, --dask and --write need --run")
    start(arguments)
    executor: Executor | str = "processes"
    if arguments.dask:
        from distributed import Client

        executor = Client(arguments.dask).get_executor()

    for section in arguments.sections:
        protocol = STUDIES[section](arguments.full)
        stored = RESULTS / f"{section}.csv"
        if not arguments.run:
            report(section, protocol, pd.read_csv(stored))
            continue
        results = run(protocol, executor, arguments.run)
        results.plot().savefig(arguments.run / f"{section}.png")
        report(section, protocol, results.summary())
        if arguments.write:
            results.summary().to_csv(stored, columns=STORED_COLUMNS, index=False, float_format="%g")


if __name__ == "__main__":
    main(__doc__, STUDIES)
