"""Targeting: Gaudrie et al.'s Tables 3 and 4, and problems that the strategy was not tuned on.

Every method starts from the same maximin Latin hypercube. The peer is stock BoTorch's qLogEHVI at
the target. The strategy was tuned on P1 and ZDT3 with seeds from 100 up.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import moocore
import numpy as np
import torch
from botorch.acquisition.multi_objective.logei import qLogExpectedHypervolumeImprovement
from botorch.optim import optimize_acqf
from botorch.test_functions.multi_objective import DTLZ2, ZDT1, VehicleSafety
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from pymoo.algorithms.moo.nsga2 import NSGA2
from torch import Tensor

from benchmarks.common import evolve, fit_stock, run_sections, table, timed
from botorch_ext import Optimizer
from botorch_ext.strategies import Targeted
from botorch_ext.test_functions import P1, ZDT3


@dataclass(frozen=True)
class Case:
    """`volume` is the true front's hypervolume up to the target."""

    problem: Any
    target: list[float] | None
    n_init: int
    more: int
    volume: float = 1.0

    def design(self, seed: int) -> Tensor:
        options = {"maximize": False, "n_init": self.n_init, "seed": seed}
        return Optimizer(self.problem.bounds, **options).ask(self.n_init)


def targeted(case: Case, X: Tensor, widen: bool = True, q: int = 1) -> Tensor:
    options = {"target": case.target, "n_init": len(X), "seed": torch.initial_seed()}
    optimizer = Optimizer(case.problem.bounds, maximize=False, strategy=Targeted(widen), **options)
    optimizer.tell(X, case.problem(X))
    for _ in range(case.more // q):
        X = optimizer.ask(q)
        optimizer.tell(X, case.problem(X))
    return optimizer.result().Y


def peer(case: Case, X: Tensor) -> Tensor:
    corner, bounds = -X.new_tensor(case.target), case.problem.bounds
    for _ in range(case.more):
        Y = -case.problem(X)
        cells = FastNondominatedPartitioning(corner, Y)
        criterion = qLogExpectedHypervolumeImprovement(fit_stock(X, Y, bounds), corner, cells)
        X = torch.cat([X, optimize_acqf(criterion, bounds, 1, 10, 512)[0]])
    return case.problem(X)


def nsga2(case: Case, X: Tensor, generations: int) -> Tensor:
    return evolve(NSGA2(len(X), sampling=X.numpy()), case.problem, len(X) * (generations + 1))


def measure(case: Case, method: Callable[[Case, Tensor], Tensor], seeds: range) -> list[Any]:
    runs = [timed(partial(method, case, case.design(seed)), seed) for seed in seeds]
    met = [(Y.numpy() <= case.target).all(1) for _, Y in runs]
    times = [max(hits.argmax() + 1 - case.n_init, 0) for hits in met if hits.any()]
    shares = [moocore.hypervolume(Y.numpy(), ref=case.target) / case.volume for _, Y in runs]
    reached = f"{np.mean(times):.1f} ± {np.std(times):.1f}" if times else "never"
    reached += f", {len(seeds) - len(times)} never" * (0 < len(times) < len(seeds))
    return [reached, f"{np.mean(shares):.3f} ± {np.std(shares):.3f}", np.mean([s for s, _ in runs])]


def compare(title: str, cases: dict[str, Case], methods: dict[str, Any], seeds: range) -> None:
    warm = Case(P1(), [10, -23], 8, 1)
    for method in methods.values():
        method(warm, warm.design(0))
    rows = (
        [name, label, *measure(case, method, seeds)]
        for name, case in cases.items()
        for label, method in methods.items()
    )
    header = [
        "problem",
        "method",
        "evaluations to the target",
        "share of the hypervolume",
        "seconds",
    ]
    table(f"{title}, {len(seeds)} seeds", header, rows)


PAPER = {
    "P1": Case(P1(), [10, -23], 8, 12, 8.51),
    "ZDT3": Case(ZDT3(4), [0.258, 0.670], 20, 20, 0.019016),
}


def paper() -> None:
    methods: dict[str, Any] = {
        f"{'default' if widen else 'widen=False'}, q = {q}": partial(targeted, widen=widen, q=q)
        for widen in (True, False)
        for q in (1, 2, 4)
    }
    methods["qLogEHVI"] = peer
    methods["NSGA-II, 1 generation"] = partial(nsga2, generations=1)
    methods["NSGA-II, a generation an evaluation"] = lambda case, X: nsga2(case, X, case.more)
    compare("Tables 3 and 4", PAPER, methods, range(10))


def unseen() -> None:
    """The true volumes come from a dense sample of the front, or a long run of NSGA-II."""
    torch.manual_seed(0)
    vehicle, target = VehicleSafety(), [1675.0, 8.5, 0.08]
    front = evolve(NSGA2(200), vehicle, 40_000).numpy()
    # DTLZ2's front is the unit sphere, so the volume is what the ball leaves of the box.
    inside = 0.55 * torch.rand(10**6, 6, dtype=torch.float64)
    sphere = 0.55**6 * (inside.norm(dim=1) > 1).double().mean().item()
    cases = {
        "VehicleSafety, 3 objectives": Case(
            vehicle, target, 12, 15, moocore.hypervolume(front, ref=target)
        ),
        "DTLZ2, 6 objectives": Case(DTLZ2(8, 6), [0.55] * 6, 20, 20, sphere),
    }
    compare("Unseen problems", cases, {"default": targeted, "qLogEHVI": peer}, range(3))


def centre() -> None:
    def row(name: str, case: Case, truth: list[float]) -> list[Any]:
        def gap(Y: Tensor) -> float:
            return (Y - Y.new_tensor(truth)).norm(dim=1).min().item()

        runs = [timed(partial(targeted, case, case.design(seed)), seed)[1] for seed in range(5)]
        return [
            name,
            np.median([gap(Y[: case.n_init]) for Y in runs]),
            np.median([gap(Y) for Y in runs]),
        ]

    cases = [
        ("ZDT1, d = 4", Case(ZDT1(4), None, 20, 20), [(3 - 5**0.5) / 2] * 2),
        ("DTLZ2, 3 objectives", Case(DTLZ2(5, 3), None, 20, 20), [3**-0.5] * 3),
    ]
    header = ["problem", "nearest to the true centre, design", "after 20 more"]
    table("No target, medians of 5 seeds", header, (row(*case) for case in cases))


if __name__ == "__main__":
    run_sections(__doc__, paper, unseen, centre)
