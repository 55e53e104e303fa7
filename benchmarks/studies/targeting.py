"""Targeting: Gaudrie et al.'s Tables 3 and 4, and two further problems.

Every method starts from the same maximin Latin hypercube. The peer is stock BoTorch's qLogEHVI at
the target. The strategy was tuned with seeds from 100 up: on P1 and ZDT3, on VehicleSafety with
other targets, and on DTLZ2 with five objectives.
"""

from dataclasses import dataclass, replace
from typing import Any

import moocore
import numpy as np
import torch
from botorch.acquisition.multi_objective.logei import qLogExpectedHypervolumeImprovement
from botorch.optim import optimize_acqf
from botorch.test_functions.multi_objective import DTLZ2, ZDT1, VehicleSafety
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from pymoo.algorithms.moo.nsga2 import NSGA2

from benchmarks.common import fit_stock, nsga2_front, run_sections, table
from benchmarks.studies.methods import batch_sizes, bounds_of, evolve
from botorch_ext import study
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

    def run(self, method: Any, seeds: range) -> list[study.Run]:
        """One method's runs. With a target, their `best` is the hypervolume up to it."""
        problem = study.Problem.of(self.problem)
        if self.target is not None:
            aims = {"target": self.target, "ref_point": self.target, "optimum": self.volume}
            problem = study.Problem.of(self.problem, **aims)
        sizes = {"budget": self.n_init + self.more, "n_init": self.n_init, "seeds": seeds}
        return study.compare({"": method}, {"": problem}, **sizes, progress=False).runs


def qlogehvi(task: study.Task) -> None:
    bounds = bounds_of(task)
    corner = -bounds.new_tensor(task.problem.target)

    def observe(X: torch.Tensor) -> torch.Tensor:
        return -torch.from_numpy(np.array([task.f(x) for x in X.numpy()]))

    X = torch.from_numpy(np.array(task.design))
    Y = observe(X)
    for q in batch_sizes(task):
        cells = FastNondominatedPartitioning(corner, Y)
        acqf = qLogExpectedHypervolumeImprovement(fit_stock(X, Y, bounds), corner, cells)
        new, _ = optimize_acqf(acqf, bounds, q, 10, 512)
        X = torch.cat([X, new])
        Y = torch.cat([Y, observe(new)])


def nsga2(task: study.Task) -> None:
    """With the design as its first population."""
    evolve(NSGA2(len(task.design), sampling=np.array(task.design)), task)


def expected_time(met: list[np.ndarray], n_init: int) -> float:
    """The evaluations after the design that all runs spent short of the target, for each arrival.

    `met` says for each run which evaluations met the target. A run with none counts in full.
    """
    spent = [hits.argmax() + 1 if hits.any() else len(hits) for hits in met]
    arrivals = sum(hits.any() for hits in met)
    return sum(max(count - n_init, 0) for count in spent) / arrivals if arrivals else np.inf


def measure(case: Case, method: Any, seeds: range) -> list[Any]:
    runs = case.run(method, seeds)
    met = [(case.target >= run.Y).all(1) for run in runs]
    shares = [run.best[-1] / case.volume for run in runs]
    return [
        f"{sum(hits.any() for hits in met)} of {len(seeds)}",
        f"{expected_time(met, case.n_init):.1f}",
        f"{np.mean(shares):.3f} ± {np.std(shares):.3f}",
        np.mean([run.seconds for run in runs]),
    ]


def greedy_share(case: Case, front: np.ndarray, count: int) -> float:
    """The share that `count` points of the true front cover, each adding as much as it can."""
    inside = front[(front < case.target).all(1)]
    candidates = np.random.default_rng(0).permutation(inside)[:500]
    chosen = candidates[:0]
    for _ in range(count):
        extended = [np.vstack([chosen, point]) for point in candidates]
        chosen = max(extended, key=lambda points: moocore.hypervolume(points, ref=case.target))
    return moocore.hypervolume(chosen, ref=case.target) / case.volume


def compare(title: str, cases: dict[str, Case], methods: dict[str, Any], seeds: range) -> None:
    warm = Case(P1(), [10, -23], 8, 1)
    for method in methods.values():
        warm.run(method, range(1))
    rows = (
        [name, label, *measure(case, method, seeds)]
        for name, case in cases.items()
        for label, method in methods.items()
    )
    header = [
        "problem",
        "method",
        "runs that arrive",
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
        f"{'default' if widen else 'widen=False'}, q = {q}": study.Method(Targeted(widen), q=q)
        for widen in (True, False)
        for q in (1, 2, 4)
    }
    methods["the same without safeguards, q = 1"] = Targeted(widen=False, safeguards=False)
    methods["qLogEHVI"] = study.External(qlogehvi)
    compare("Tables 3 and 4", PAPER, methods, range(10))
    for name, case in PAPER.items():
        # It gets one generation, or a generation for each of the others' evaluations.
        cases = {
            f"{name}, {count} generations": replace(case, more=count * case.n_init)
            for count in (1, case.more)
        }
        compare("NSGA-II", cases, {"NSGA-II": study.External(nsga2)}, range(10))


def p1() -> None:
    """Ten seeds leave the mean on P1 uncertain by 0.02, so here are more."""
    compare("P1", {"P1": PAPER["P1"]}, {"default": Targeted()}, range(100))
    front = moocore.filter_dominated(P1()(torch.rand(10**6, 2, dtype=torch.float64)).numpy())
    print(f"\n10 points of the true front cover {greedy_share(PAPER['P1'], front, 10):.3f}")


def unseen() -> None:
    """The true volumes come from a dense sample of the front, or a long run of NSGA-II."""
    torch.manual_seed(0)
    vehicle, target = VehicleSafety(), [1675.0, 8.5, 0.08]
    front = nsga2_front(lambda X: vehicle(torch.from_numpy(X)).numpy(), vehicle.bounds.numpy(), 3)
    # DTLZ2's front is the unit sphere, so the volume is what the ball leaves of the box.
    inside = 0.55 * torch.rand(10**6, 6, dtype=torch.float64)
    sphere = 0.55**6 * (inside.norm(dim=1) > 1).double().mean().item()
    cases = {
        "VehicleSafety, 3 objectives": Case(
            vehicle, target, 12, 15, moocore.hypervolume(front, ref=target)
        ),
        "DTLZ2, 6 objectives": Case(DTLZ2(8, 6), [0.55] * 6, 20, 20, sphere),
    }
    methods = {"default": Targeted(), "qLogEHVI": study.External(qlogehvi)}
    compare("Further problems", cases, methods, range(5))
    on_sphere = (inside / inside.norm(dim=1, keepdim=True)).numpy()
    for (name, case), points in zip(cases.items(), (front, on_sphere), strict=True):
        share = greedy_share(case, points, case.more)
        print(f"{name}: {case.more} points of the true front cover {share:.3f}")


CENTRES = {
    "ZDT1, d = 4": (Case(ZDT1(4), None, 20, 20), [(3 - 5**0.5) / 2] * 2),
    "DTLZ2, 3 objectives": (Case(DTLZ2(5, 3), None, 20, 20), [3**-0.5] * 3),
}


def gaps_to_centre(case: Case, truth: list[float]) -> list[float]:
    """The distance of the nearest outcome, after the design and at the end; medians of 10 seeds."""
    Y = np.stack([run.Y for run in case.run(Targeted(), range(10))])
    distances = np.linalg.norm(Y - truth, axis=-1)
    return [np.median(part.min(1)) for part in (distances[:, : case.n_init], distances)]


def centre() -> None:
    header = ["problem", "nearest to the true centre, design", "after 20 more"]
    rows = ([name, *gaps_to_centre(*case)] for name, case in CENTRES.items())
    table("No target, medians of 10 seeds", header, rows)


if __name__ == "__main__":
    run_sections(__doc__, paper, p1, unseen, centre)
