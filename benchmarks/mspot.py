"""The two case studies of Zaefferer et al.: Table 1's problems, and tuning simulated annealing."""

from typing import Any

import moocore
import numpy as np
from botorch.test_functions import DTLZ1, DTLZ2, ZDT1, ZDT2
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.sms import SMSEMOA
from scipy.optimize import dual_annealing
from torch import from_numpy, initial_seed

from benchmarks.common import evolve, run_sections, table, timed
from botorch_ext import Real, minimize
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


def fronts() -> None:
    """As in the paper, each archive is cut to the population's size before it is measured."""

    def mspot(*arguments: str) -> Any:
        def run(problem: Any) -> Any:
            options = {"q": 4, "n_init": 20, "seed": initial_seed(), "progress": False}
            return minimize(
                lambda x: problem(from_numpy(x)),
                problem.bounds,
                100,
                strategy=MSPOT(*arguments),
                **options,
            ).Y

        return run

    methods = {
        "NSGA-II": lambda problem: evolve(NSGA2(4), problem, 100),
        "SMS-EMOA": lambda problem: evolve(SMSEMOA(4), problem, 100),
        **{f"{model}, sampling": mspot(model) for model in ("gp", "forest", "mars")},
        "gp, nsga2": mspot("gp", "nsga2"),
        "mars, smsemoa": mspot("mars", "smsemoa"),
    }

    def share(method: Any, problem: Any, corner: list[int], seed: int) -> float:
        gains = 1 - timed(lambda: method(problem), seed)[1].numpy() / corner
        return moocore.hypervolume(
            gains[best_subset(host_ranks(gains), gains, 4, 0.0)], ref=0, maximise=True
        )

    rows = (
        [
            name,
            *(
                f"{np.mean([share(method, *case, seed) for seed in range(2)]):.4f}"
                for case in TABLE_1
            ),
        ]
        for name, method in methods.items()
    )
    header = ["method", *(type(problem).__name__ for problem, _ in TABLE_1)]
    table("Hypervolume over the reference box's, 100 evaluations, means of 2 seeds", header, rows)


def tuning() -> None:
    """SciPy's annealing gets 100 evaluations of Rastrigin from (2, 5); the tuner gets 200 runs."""
    rng = np.random.default_rng(0)
    space = {"initial_temp": Real(0.02, 5e4, log=True), "visit": Real(1.1, 2.9)}

    def rastrigin(x: np.ndarray) -> float:
        return 20 + (x**2 - 10 * np.cos(2 * np.pi * x)).sum()

    def anneal(settings: dict[str, float]) -> float:
        fixed = {"maxfun": 100, "no_local_search": True, "x0": [2.0, 5.0], "rng": rng}
        return dual_annealing(rastrigin, [(-5.12, 5.12)] * 2, **fixed, **settings).fun

    def row(name: str, strategy: Any) -> list[Any]:
        def run(seed: int) -> list[float]:
            result = minimize(
                anneal, space, 200, q=5, n_init=10, strategy=strategy, seed=seed, progress=False
            )
            again = [anneal(result.x) for _ in range(100)]
            return [np.ravel(result.fun)[0], np.mean(again), np.std(again), len(result.pareto_Y)]

        return [name, *np.mean([run(seed) for seed in range(3)], 0).tolist()]

    untuned = [anneal({}) for _ in range(500)]
    tuners = {"no repeats": None, "OCBA": OCBA(), "Robust": Robust()}
    rows = [["SciPy's defaults", "", np.mean(untuned), np.std(untuned), ""]]
    header = ["tuner", "reported mean", "mean of 100 new runs", "their deviation", "front"]
    table(
        "Tuning annealing, means of 3 seeds", header, rows + [row(*pair) for pair in tuners.items()]
    )


if __name__ == "__main__":
    run_sections(__doc__, fronts, tuning)
