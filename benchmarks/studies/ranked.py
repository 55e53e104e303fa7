"""Report a study's mean ranks from its stored runs, or with --run make the runs afresh."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.common import RESULTS, parser, start, table
from benchmarks.studies.problems import for_a_study, make
from benchmarks.studies.protocols import STUDIES, Study
from botorch_ext import study

STORED_COLUMNS = ["problem", "seed", "method", "regret", "seconds"]
# From so many problems up, each is one observation in the tests. With fewer, each run is.
ENOUGH_PROBLEMS = 10
# So many runs of one problem gain all that lockstep can give.
FULL_GROUP = 100
SEEDS_PER_FUNCTION = 1000


def run(protocol: Study, executor: Executor | str | None, folder: Path) -> study.Results:
    """All of a study's runs, except those that the folder already has."""

    def compare(name: str, problem: Any, like: str, seeds: Iterable[int]) -> list[study.Run]:
        n_init, budget, q = protocol.sizes(like, len(make(like, 1).space))
        sizes = budget, q, n_init, seeds
        return study.compare(protocol.methods, {name: problem}, *sizes, None, executor, folder).runs

    runs = []
    by_dimension: dict[int, list[int]] = {}
    for name in protocol.problems:
        if "/" in name and len(protocol.runs) < FULL_GROUP:
            function, d = map(int, name[1:].split("/"))
            by_dimension.setdefault(d, []).append(function)
        else:
            runs += compare(name, for_a_study(name), name, protocol.runs)

    # BBOB functions share their box, so a few runs of each make one group. A seed names both.
    for d, functions in by_dimension.items():
        seeds = [SEEDS_PER_FUNCTION * f + instance for instance in protocol.runs for f in functions]
        suite = study.Instances(partial(_from_suite, d))
        for own in compare(f"BBOB {d}", suite, f"f1/{d}", seeds):
            function, instance = divmod(own.seed, SEEDS_PER_FUNCTION)
            runs.append(replace(own, problem=f"f{function}/{d}", seed=instance))
    return study.Results(runs, {})


def _from_suite(d: int, seed: int) -> study.Problem:
    function, instance = divmod(seed, SEEDS_PER_FUNCTION)
    return make(f"f{function}/{d}", instance)


def report(title: str, protocol: Study, runs: pd.DataFrame) -> None:
    """One table for the study's problems, and one for each control."""
    first = next(iter(protocol.methods))
    if protocol.kinds:
        _lags_by_kind(title, protocol, runs, first)
        return
    is_control = runs.problem.isin(protocol.controls)
    _rank(title, runs[~is_control], first)
    for name, own in runs[is_control].groupby("problem"):
        _rank(f"{title}, {name}", own, first)


def _lags_by_kind(title: str, protocol: Study, runs: pd.DataFrame, first: str) -> None:
    kinds = protocol.kinds | {"all": protocol.problems}
    lags = [study.log_differences(runs[runs.problem.isin(own)], first) for own in kinds.values()]
    rows = (
        [method, *("{:+.2f} ± {:.2f}".format(*own.loc[method, "all"]) for own in lags)]
        for method in protocol.methods
        if method != first
    )
    table(f"{title}, the lag behind {first}", ["method", *kinds], rows)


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
    cli.add_argument("--here", action="store_true", help="in this process, in larger groups")
    cli.add_argument("--write", action="store_true", help="replace the stored runs")
    arguments = cli.parse_args()
    if not arguments.run and (arguments.full or arguments.dask or arguments.write):
        cli.error("--full, --dask and --write need --run")
    start(arguments)
    executor: Executor | str | None = None if arguments.here else "processes"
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
