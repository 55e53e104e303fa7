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
from scipy import stats

from benchmarks.common import fit_stock, nsga2_front, run_sections, table
from benchmarks.studies.methods import batch_sizes, bounds_of, evolve
from botorch_ext import study
from botorch_ext.strategies import Targeted
from botorch_ext.test_functions import P1, ZDT3

ZDT1_CENTRE = [(3 - 5**0.5) / 2] * 2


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


def _with_error(figures: Any, places: int) -> str:
    """The mean and its standard error."""
    return f"{np.mean(figures):.{places}f} ± {stats.sem(figures):.{places}f}"


def measure(case: Case, method: Any, seeds: range) -> list[Any]:
    runs = case.run(method, seeds)
    met = [(case.target >= run.Y).all(1) for run in runs]
    shares = [run.best[-1] / case.volume for run in runs]
    return [
        f"{sum(hits.any() for hits in met)} of {len(seeds)}",
        f"{expected_time(met, case.n_init):.1f}",
        _with_error(shares, 3),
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
    """The paper's method, also in batches at equal cost and at equal wall-clock time."""
    published = Targeted(widen=False, safeguards=False)
    for name, case in PAPER.items():
        methods: dict[str, Any] = {"R-mEI": published}
        for q in (2, 4):
            methods[f"q = {q}, as many evaluations"] = study.Method(published, q=q)
            budget = case.n_init + q * case.more
            methods[f"q = {q}, as many batches"] = study.Method(published, q=q, budget=budget)
        compare("Tables 3 and 4", {name: case}, methods, range(30))
    compare("The default", PAPER, {"default": Targeted()}, range(200))


def peers() -> None:
    compare("BoTorch", PAPER, {"qLogEHVI": study.External(qlogehvi)}, range(10))
    for name, case in PAPER.items():
        # It gets one generation, or a generation for each of the others' evaluations.
        cases = {
            f"{name}, {count} generations": replace(case, more=count * case.n_init)
            for count in (1, case.more)
        }
        compare("NSGA-II", cases, {"NSGA-II": study.External(nsga2)}, range(10))


def safeguards() -> None:
    """R-mEI with none of the safeguards, with some and with all."""
    choices = [], ["scale"], ["anchor"], ["scale", "anchor"], ["scale", "anchor", "trim"]
    methods = {", ".join(names) or "none": Targeted(False, safeguards=names) for names in choices}
    compare("Safeguards", {"P1": PAPER["P1"]}, methods, range(200))
    ends = {name: methods[name] for name in ("none", "scale, anchor, trim")}
    compare("Safeguards", {"ZDT3": PAPER["ZDT3"]}, ends, range(100))


def safeguards_at_the_centre() -> None:
    """With no target, on ZDT1 with its second objective in a unit that is 1000 times smaller."""
    units = torch.tensor([1.0, 1000.0], dtype=torch.float64)
    zdt1 = ZDT1(4)
    problem = study.Problem.of(zdt1, f=lambda X: zdt1(X) * units, optimum=None)

    def row(names: list[str]) -> list[str]:
        method = Targeted(widen=False, safeguards=names)
        runs = study.compare({"": method}, {"": problem}, 28, 1, 16, 50, progress=False).runs
        gaps = [np.linalg.norm(run.Y / units.numpy() - ZDT1_CENTRE, axis=1).min() for run in runs]
        return [", ".join(names) or "none", _with_error(np.log10(gaps), 2)]

    rows = map(row, ([], ["scale"], ["trim"], ["scale", "trim"]))
    table("No target, 50 seeds", ["safeguards", "log10 of the distance to the centre"], rows)


def p1() -> None:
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
    "ZDT1, d = 4": (Case(ZDT1(4), None, 20, 20), ZDT1_CENTRE),
    "DTLZ2, 3 objectives": (Case(DTLZ2(5, 3), None, 20, 20), [3**-0.5] * 3),
}


def gaps_to_centre(case: Case, truth: list[float]) -> list[float]:
    """The distance of the nearest outcome, after the design and at the end; medians of 40 seeds."""
    Y = np.stack([run.Y for run in case.run(Targeted(), range(40))])
    distances = np.linalg.norm(Y - truth, axis=-1)
    return [np.median(part.min(1)) for part in (distances[:, : case.n_init], distances)]


def centre() -> None:
    header = ["problem", "nearest to the true centre, design", "after 20 more"]
    rows = ([name, *gaps_to_centre(*case)] for name, case in CENTRES.items())
    table("No target, medians of 40 seeds", header, rows)


if __name__ == "__main__":
    run_sections(__doc__, paper, peers, safeguards, safeguards_at_the_centre, p1, unseen, centre)
