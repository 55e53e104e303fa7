"""The two case studies of Zaefferer et al.: Table 1's problems, and tuning simulated annealing."""

from functools import partial
from itertools import product
from typing import Any

import moocore
import numpy as np
from botorch.test_functions import DTLZ1, DTLZ2, ZDT1, ZDT2
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.sms import SMSEMOA
from scipy.optimize import dual_annealing

from benchmarks.common import parser, start, table
from benchmarks.studies.methods import evolve
from botorch_ext import Real, minimize, study
from botorch_ext.loop import Result
from botorch_ext.numerics.outcomes.dominance import best_subset, host_ranks
from botorch_ext.strategies import MSPOT, OCBA, Robust
from botorch_ext.test_functions import ZDT3

TABLE_1 = [
    (ZDT1(30), [11, 11]),
    (ZDT2(30), [11, 11]),
    (ZDT3(30), [11, 11]),
    (DTLZ1(7, 3), [1000, 500, 500]),
    (DTLZ2(12, 3), [11, 11, 11]),
]


# The paper's budgets with their populations. It gives the design's size only for the last.
SIZES = {100: (4, 20), 500: (16, 50), 1000: (32, 100)}
# As many of its 10 repeats as keep the whole study within an hour of one core.
SEEDS = {100: 10, 500: 5, 1000: 3}


def model_free(algorithm: Any, task: study.Task) -> None:
    """An evolutionary algorithm with a population of one batch, from its own random start."""
    evolve(algorithm(task.q), task)


def share(Y: np.ndarray, corner: list[int], population: int) -> float:
    """As in the paper, the archive is cut to the population's size before it is measured."""
    gains = 1 - Y / corner
    kept = best_subset(host_ranks(gains), gains, population, 0.0)
    return moocore.hypervolume(gains[kept], ref=0, maximise=True)


def fronts(budget: int, full: bool) -> None:
    """In full: the paper's 10 repeats of every surrogate with every search."""
    if full:
        variants = list(
            product(("gp", "forest", "mars", "linear"), ("sampling", "nsga2", "smsemoa"))
        )
    else:
        # Forests and GPs take too long at the larger budgets.
        variants = [("mars", "nsga2"), ("mars", "sampling"), ("linear", "sampling")]
        if budget <= 500:
            variants.append(("forest", "sampling"))
        if budget <= 100:
            variants += [("gp", "sampling"), ("gp", "nsga2")]
    methods: dict[str, Any] = {
        "NSGA-II": study.External(partial(model_free, NSGA2)),
        "SMS-EMOA": study.External(partial(model_free, SMSEMOA)),
    }
    methods |= {", ".join(variant): MSPOT(*variant) for variant in variants}
    seeds = range(10 if full else SEEDS[budget])
    population, n_init = SIZES[budget]

    def cell(method: Any, problem: Any, corner: list[int]) -> str:
        sizes = budget, population, n_init
        results = study.compare({"": method}, {"": problem}, *sizes, seeds, progress=False)
        return f"{np.mean([share(run.Y, corner, population) for run in results.runs]):.4f}"

    rows = ([name, *(cell(method, *case) for case in TABLE_1)] for name, method in methods.items())
    header = ["method", *(type(problem).__name__ for problem, _ in TABLE_1)]
    table(f"{budget} evaluations, means of {len(seeds)} seeds", header, rows)


def tuning() -> None:
    """SciPy's annealing gets 100 evaluations of Rastrigin from (2, 5); the tuner gets 200 runs."""
    rng = np.random.default_rng(0)
    space = {"initial_temp": Real(0.02, 5e4, log=True), "visit": Real(1.1, 2.9)}
    seeds = range(10)

    def rastrigin(x: np.ndarray) -> float:
        return 20 + (x**2 - 10 * np.cos(2 * np.pi * x)).sum()

    def anneal(settings: dict[str, float]) -> float:
        fixed = {"maxfun": 100, "no_local_search": True, "x0": [2.0, 5.0], "rng": rng}
        return dual_annealing(rastrigin, [(-5.12, 5.12)] * 2, **fixed, **settings).fun

    def tune(strategy: Any) -> list[Result]:
        options = {"q": 5, "n_init": 10, "strategy": strategy, "progress": False}
        return [minimize(anneal, space, 200, seed=seed, **options) for seed in seeds]

    def recommended(result: Result) -> tuple[dict[str, float], float]:
        return result.x, np.ravel(result.fun)[0]

    def best_mean(result: Result) -> tuple[dict[str, float], float]:
        best = int(result.pareto_Y[:, 0].argmin())
        return result.pareto_X[best], result.pareto_Y[best, 0].item()

    def row(name: str, results: list[Result], choose: Any = recommended) -> list[Any]:
        figures = []
        for settings, reported in map(choose, results):
            again = [anneal(settings) for _ in range(100)]
            figures.append([reported, np.mean(again), np.std(again)])
        return [name, *np.mean(figures, 0).tolist()]

    untuned = [anneal({}) for _ in range(500)]
    robust = tune(Robust())
    on_a_line = Robust(strategy=MSPOT("linear", archive=True))
    rows = [
        ["SciPy's defaults", "", np.mean(untuned), np.std(untuned)],
        row("no repeats", tune(None)),
        row("OCBA", tune(OCBA())),
        row("Robust, the best mean of its front", robust, best_mean),
        row("Robust, the centre of its front", robust),
        row("Robust on a linear model, the best mean", tune(on_a_line), best_mean),
    ]
    header = ["tuner", "reported mean", "mean of 100 new runs", "their deviation"]
    table(f"Tuning annealing, means of {len(seeds)} seeds", header, rows)


SECTIONS = {f"fronts{budget}": partial(fronts, budget) for budget in SIZES}
SECTIONS["tuning"] = lambda full: tuning()

if __name__ == "__main__":
    cli = parser(__doc__, SECTIONS)
    cli.add_argument("--full", action="store_true", help="every variant, with 10 repeats")
    arguments = cli.parse_args()
    start(arguments)
    for section in arguments.sections:
        SECTIONS[section](arguments.full)
