"""How many of a function's equal optima a run finds, with niching and without."""

from typing import Any

import numpy as np
import torch
from botorch.test_functions import Branin, HolderTable, SixHumpCamel

from benchmarks.common import run_sections, table
from botorch_ext import strategies, study
from botorch_ext.test_functions import Himmelblau, MFunction

SEEDS = 100
# An optimum is found if its nearest points include one within this share of the median regret.
TOLERANCE = 1e-3


def optima_of(problem: Any) -> torch.Tensor:
    if isinstance(problem, MFunction):
        places = torch.linspace(0.1, 0.9, 5, dtype=torch.float64)
        return torch.cartesian_prod(places, places)
    return problem.optimizers


def counts(problem: Any, method: Any) -> np.ndarray:
    """For each seed, the optima found in 10 + 60 evaluations, in batches of 4."""
    optima = optima_of(problem)
    axes = (torch.linspace(*limits, 200, dtype=torch.float64) for limits in problem.bounds.T)
    typical = problem(torch.cartesian_prod(*axes)).median().item() - problem.optimal_value
    results = study.compare({"": method}, {"": problem}, 70, 4, 10, SEEDS, progress=False)
    found = []
    for run in results.runs:
        is_good = run.Y[:, 0] - problem.optimal_value < TOLERANCE * typical
        found.append(len(torch.cdist(torch.from_numpy(run.X[is_good]), optima).argmin(1).unique()))
    return np.array(found)


def optima() -> None:
    methods = {
        "q-EI": strategies.SingleCriterion(),
        "default": strategies.Auto(),
        "`Niching()`": strategies.Niching(),
        "`Niching(fill=False)`": strategies.Niching(fill=False),
    }

    def row(problem: Any) -> list[Any]:
        each = (counts(problem, method) for method in methods.values())
        cells = [f"{own.mean():.2f} ± {own.std(ddof=1) / SEEDS**0.5:.2f}" for own in each]
        return [type(problem).__name__, len(optima_of(problem)), *cells]

    problems = SixHumpCamel(), Branin(), Himmelblau(), HolderTable(), MFunction()
    table(f"Optima found, {SEEDS} seeds", ["function", "optima", *methods], map(row, problems))


if __name__ == "__main__":
    run_sections(__doc__, optima)
