"""Run a study and report mean ranks. Each run is saved as it ends, so the same command resumes.

Every method starts from the same Latin hypercube.
"""

import csv
import time
import warnings
from collections.abc import Iterable
from concurrent.futures import Executor, as_completed
from pathlib import Path

import loky
import numpy as np
import torch
from scipy import stats

from benchmarks.common import RESULTS, parser
from benchmarks.studies.methods import Task
from benchmarks.studies.problems import make
from benchmarks.studies.protocols import STUDIES, Study
from benchmarks.studies.ranking import plot, report

COLUMNS = ["problem", "run", "method", "regret", "seconds", "curve"]
# A curve has the regret after the initial design, and after each tenth of the rest.
CURVE_POINTS = 11


def one_run(study: Study, name: str, run: int, method: str, threads: int) -> list:
    warnings.simplefilter("ignore")
    torch.set_num_threads(threads)
    problem = make(name, run)
    n_init, budget, q = study.sizes(name, len(problem.space))
    unit = stats.qmc.LatinHypercube(len(problem.space), rng=run).random(n_init)
    task = Task(problem, stats.qmc.scale(unit, *np.transpose(problem.space)), budget, q, run)
    begin = time.process_time()
    values = study.methods[method](task)
    seconds = time.process_time() - begin
    regrets = np.minimum.accumulate(values) - problem.optimum
    checkpoints = np.linspace(n_init, budget, CURVE_POINTS).round().astype(int) - 1
    curve = " ".join(f"{regret:.3g}" for regret in regrets[checkpoints])
    return [name, run, method, f"{regrets[-1]:.6g}", f"{seconds:.2f}", curve]


def complete(
    study: Study, path: Path, executor: Executor, methods: list[str], threads: int = 1
) -> None:
    """Add the runs of `methods` that the file lacks."""
    # A line that an interruption tore has no newline yet.
    text = path.read_text().rpartition("\n")[0] if path.exists() else ""
    rows = list(csv.reader(text.splitlines())) or [COLUMNS]
    done = {tuple(row[:3]) for row in rows}
    futures = [
        executor.submit(one_run, study, name, run, method, threads)
        for run in study.runs
        for name in study.problems
        for method in methods
        if (name, str(run), method) not in done
    ]
    with path.open("a", newline="", buffering=1) as file:
        file.truncate(len(text.encode()) + bool(text))
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows([] if text else rows)
        for future in as_completed(futures):
            writer.writerow(future.result())


def main(description: str | None, sections: Iterable[str]) -> None:
    """The command line for some of the studies."""
    cli = parser(description, sections)
    cli.add_argument("--full", action="store_true", help="the paper's protocol: days of computing")
    cli.add_argument("--workers", type=int, default=2, help="local processes")
    cli.add_argument("--dask", metavar="ADDRESS", help="run on this scheduler's cluster instead")
    cli.add_argument("--methods", nargs="*", help="run only these")
    cli.add_argument("--results", type=Path, default=RESULTS, help="an empty folder starts afresh")
    cli.add_argument("--plots", type=Path, help="a folder for the convergence plots")
    arguments = cli.parse_args()
    if arguments.dask:
        from distributed import Client

        pool = Client(arguments.dask).get_executor()
    else:
        pool = loky.get_reusable_executor(arguments.workers)
    arguments.results.mkdir(parents=True, exist_ok=True)
    for section in arguments.sections:
        chosen = STUDIES[section](arguments.full)
        saved = arguments.results / f"{section}{'_full' * arguments.full}.csv"
        names = list(chosen.methods) if arguments.methods is None else arguments.methods
        complete(chosen, saved, pool, names, arguments.threads)
        report(section, chosen, saved)
        if arguments.plots:
            plot(chosen, saved, arguments.plots / f"{section}.png")


if __name__ == "__main__":
    main(__doc__, STUDIES)
