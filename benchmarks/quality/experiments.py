"""Fronts, noise and mixed spaces. It runs what results/experiments.csv lacks."""

import csv
import time
from statistics import median
from typing import Any

from benchmarks.common import RESULTS, parser, start, table
from benchmarks.quality.methods import METHODS, PEERS
from benchmarks.quality.problems import REPORTED, TUNING, make

FILE = RESULTS / "experiments.csv"
FIELDS = ["kind", "problem", "method", "seed", "score", "seconds"]
# The peer takes minutes for a front.
REPORTED_SEEDS = {"front": range(100, 105), "noise": range(100, 110), "mixed": range(100, 110)}
TUNING_SEEDS = range(3)

Key = tuple[str, str, str, int]


def stored_runs() -> dict[Key, tuple[float, float]]:
    """The score and the seconds of each run. Of two rows for one run, the later counts."""
    if not FILE.exists():
        FILE.write_text(",".join(FIELDS) + "\n")
    with FILE.open() as file:
        rows = list(csv.reader(file))[1:]
    return {(*row[:3], int(row[3])): (float(row[4]), float(row[5])) for row in rows}


def run(kind: str, problem: str, method: str, seed: int) -> tuple[float, float]:
    """One run, which is stored at once."""
    experiment = make(kind, problem, seed)
    begin = time.process_time()
    point, Y = METHODS[method](experiment, seed)
    seconds = time.process_time() - begin
    score = experiment.score(point, Y)
    with FILE.open("a") as file:
        file.write(f"{kind},{problem},{method},{seed},{score:.7g},{seconds:.3g}\n")
    return score, seconds


def report(kind: str, arguments: Any) -> None:
    """One table. A cell is the median score, and in brackets the median CPU seconds."""
    problems = (TUNING if arguments.tuning else REPORTED)[kind]
    seeds = TUNING_SEEDS if arguments.tuning else REPORTED_SEEDS[kind]
    all_methods = ["ours", "our sampler", *PEERS[kind], "random"]
    methods = [method for method in all_methods if method not in arguments.without]
    stored = {key: value for key, value in stored_runs().items() if key[2] not in arguments.again}

    def cell(problem: str, method: str) -> str:
        keys = [(kind, problem, method, seed) for seed in seeds]
        scores, seconds = zip(*(stored.get(key) or run(*key) for key in keys), strict=True)
        return f"{median(scores):.5g} ({median(seconds):.1f})"

    rows = ([problem, *(cell(problem, method) for method in methods)] for problem in problems)
    table(kind, ["problem", *methods], rows)


if __name__ == "__main__":
    command_line = parser(__doc__, REPORTED)
    command_line.add_argument("--tuning", action="store_true", help="the problems for tuning")
    command_line.add_argument("--again", nargs="*", default=[], help="methods to run afresh")
    command_line.add_argument("--without", nargs="*", default=[], help="methods to leave out")
    given = command_line.parse_args()
    start(given)
    for section in given.sections:
        report(section, given)
