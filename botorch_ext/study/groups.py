"""A group of runs of one method on one problem: what a worker is given, and how it runs them."""

import math
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from botorch_ext.loop.driver import Driver
from botorch_ext.loop.outcomes import Outcome
from botorch_ext.loop.planning import initial_design
from botorch_ext.loop.run import Run as LoopRun
from botorch_ext.loop.workers import InProcess
from botorch_ext.models.fitting.fit import RefittedGP
from botorch_ext.numerics.chunks import memory_budget
from botorch_ext.numerics.sampling import seeded_globals
from botorch_ext.space.conversion import Space
from botorch_ext.space.points import read_rows
from botorch_ext.study.fingerprint import fingerprint
from botorch_ext.study.lockstep import Lockstep, can_run_in_lockstep
from botorch_ext.study.methods import DEFAULT_KERNEL, External, Method, Task
from botorch_ext.study.problems import Evaluations, Instances, Problem
from botorch_ext.study.runs import Route, Run, estimates_under_noise, finished_run

# A CPU gains nothing from more runs at once. On an executor, smaller groups keep more workers busy.
_MOST_ON_A_CPU = 128
_MOST_ON_A_CPU_WORKER = 32
# A run holds so many copies of each of its kernel matrices, and so many bytes besides.
_MATRICES = 8
_BYTES_FOR_THE_SEARCH = 2**20

OnProgress = Callable[[int], object]


@dataclass
class Harvest:
    """The runs of a group that finished, and for each that did not its traceback, by seed."""

    runs: list[Run] = field(default_factory=list)
    errors: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Group:
    """Some seeds of one method on one problem.

    Attributes:
        names: Those of the method and the problem.
        device: None for that of the problem's bounds.
    """

    names: tuple[str, str]
    method: Method | External
    problem: Problem | Instances
    seeds: list[int]
    budget: int
    q: int
    n_init: int
    device: torch.device | None

    def split(self, size: int | None, has_workers: bool) -> list["Group"]:
        """Groups of about equal size that fit the device; of one run, if they cannot share."""
        problem = self.problem.instance(self.seeds[0])
        space = problem.space_on(self.device)
        if not self._can_share(problem, space):
            size = 1
        elif size is None:
            of_matrices = 8 * _MATRICES * problem.num_outcomes * self.budget**2
            size = max(memory_budget(space.device) // (of_matrices + _BYTES_FOR_THE_SEARCH), 1)
            if space.device.type == "cpu":
                size = min(size, _MOST_ON_A_CPU_WORKER if has_workers else _MOST_ON_A_CPU)
        size = math.ceil(len(self.seeds) / math.ceil(len(self.seeds) / size))
        starts = range(0, len(self.seeds), size)
        return [replace(self, seeds=self.seeds[start : start + size]) for start in starts]

    def _can_share(self, problem: Problem, space: Space) -> bool:
        if isinstance(self.method, External) or self.method.model_factory is not None:
            return False
        definition = self.method.definition_for(problem)
        return can_run_in_lockstep(definition, problem.num_outcomes, space, self.budget)

    def run(self, on_progress: OnProgress = lambda count: None) -> Harvest:
        """Run every seed. `on_progress` is told of each further number of evaluations."""
        harvest = Harvest()
        for runs in self._alike(harvest):
            try:
                if isinstance(self.method, External):
                    harvest.runs += [self._run_external(self.method, run) for run in runs]
                else:
                    self._run_ours(self.method, runs, harvest, on_progress)
            except Exception:
                seeds = {run.seed for run in runs} - {run.seed for run in harvest.runs}
                harvest.errors = dict.fromkeys(seeds, _traceback()) | harvest.errors
        return harvest

    def _alike(self, harvest: Harvest) -> list[list[Evaluations]]:
        """The runs, in sets whose problems have the same space and the same kinds of outcomes."""
        sets: dict[str, list[Evaluations]] = {}
        for seed in self.seeds:
            try:
                problem = self.problem.instance(seed)
                kind = "" if problem is self.problem else _kind_of(problem)
                space = sets[kind][0].space if kind in sets else problem.space_on(self.device)
                sets.setdefault(kind, []).append(Evaluations(problem, space, seed, self.budget))
            except Exception:
                harvest.errors[seed] = _traceback()
        return list(sets.values())

    def _designs(self, runs: list[Evaluations]) -> list[list[list[float]]]:
        """The rows of each run's initial design. They are made on the CPU, whatever the device."""
        space = runs[0].problem.space_on("cpu")
        size = int(min(self.n_init, space.box.size))
        return [space.decode(initial_design(space.box, size, run.seed)) for run in runs]

    def _run_ours(
        self, method: Method, runs: list[Evaluations], harvest: Harvest, on_progress: OnProgress
    ) -> None:
        began = time.process_time()
        space = runs[0].space
        designs = self._designs(runs)
        routes: dict[int, Route] = {}
        if self._can_share(runs[0].problem, space):
            lockstep = Lockstep(runs, method.definition_for(runs[0].problem), method.kernel)
            X = space.encode(np.swapaxes(designs, 0, 1)).unflatten(0, (-1, len(runs)))
            routes = dict.fromkeys(lockstep.run(X, self.q, on_progress), "lockstep")
            harvest.errors |= lockstep.errors

        for run, design in zip(runs, designs, strict=True):
            if run.seed in routes or run.seed in harvest.errors:
                continue
            try:
                self._finish_alone(method, run, design, on_progress)
                routes[run.seed] = "minimize"
            except Exception:
                harvest.errors[run.seed] = _traceback()

        seconds = (time.process_time() - began) / len(runs)
        finished = [run for run in runs if run.seed in routes]
        for length in {len(run.X) for run in finished}:
            some = [run for run in finished if len(run.X) == length]
            estimates = estimates_under_noise(some, self.n_init, self.q)
            for run, own in zip(some, estimates, strict=True):
                harvest.runs.append(finished_run(self.names, routes[run.seed], run, seconds, own))

    def _finish_alone(
        self, method: Method, run: Evaluations, design: list[list[float]], on_progress: OnProgress
    ) -> None:
        """Take a run through the loop of `minimize`, from its design or from where it stands."""
        space = run.space
        if not len(run.X):
            outcomes = [run.outcomes_at(space.point(row)) for row in design]
            run.record(np.array(design), np.array(outcomes))
            on_progress(len(design))
        if not np.isfinite(run.true).any():
            raise RuntimeError(f"Every point of the initial design failed.\n\n{run.first_error}")

        definition = method.definition_for(run.problem)
        factory = method.model_factory
        if factory is None and method.kernel != DEFAULT_KERNEL:
            expected = definition.problem(run.m).expectations
            factory = RefittedGP(space.model_categories, None, expected, method.kernel)
        loop = LoopRun(space, definition, self.budget, factory)
        loop.open(None, run.seed, self.n_init, self.q)
        told = [Outcome.of(y) for y in run.observed.tolist()]
        loop.tell(run.X, told, [None] * len(told), space.copy_of_former())

        def on_result() -> bool:
            on_progress(1)
            return False

        Driver(loop, InProcess(_recording(run)), self.q, on_result).in_batches()

    def _run_external(self, method: External, run: Evaluations) -> Run:
        began = time.process_time()
        (design,) = self._designs([run])
        task = Task(
            f=_recording(run),
            problem=run.problem,
            design=[run.space.point(row) for row in design],
            budget=self.budget,
            q=self.q,
            seed=run.seed,
        )
        with seeded_globals(run.seed % 2**32, run.space.device):
            point = method.run(task)
        seconds = time.process_time() - began
        if not np.isfinite(run.true).any():
            raise RuntimeError(f"No call of `task.f` gave a result.\n\n{run.first_error}".strip())
        recommended = None
        if point is not None and run.problem.is_noisy:
            recommended = run.outcomes_at(point)
        return finished_run(self.names, "external", run, seconds, {}, recommended)


def _traceback() -> str:
    return traceback.format_exc().strip()


def _kind_of(problem: Problem) -> str:
    """A fingerprint of all that runs must share to be advanced together."""
    own = ("f", "optimum", "noise_std")
    shared = {name: value for name, value in vars(problem).items() if name not in own}
    return fingerprint(shared, problem.is_noisy)


def _recording(run: Evaluations) -> Callable[[Any], Any]:
    """The run's objective with its noise, which records each call until the budget is spent."""

    def objective(point: Any) -> Any:
        given = point.copy() if isinstance(point, np.ndarray) else point
        outcomes = run.outcomes_at(given)
        n = len(run.X)
        if n < len(run.noise):
            run.record(_row_of(run.space, point), outcomes[None])
            outcomes = outcomes + run.noise[n]
        return outcomes if run.m > 1 else float(outcomes[0])

    return objective


def _row_of(space: Space, point: Any) -> np.ndarray:
    """A point as `1 x d` numbers. They are NaN if it lacks a variable, or lies outside."""
    with suppress(ValueError):
        listed = [dict(point) if isinstance(point, dict) else point]
        return np.array(read_rows(space, listed, "point")).reshape(1, space.d)
    return np.full((1, space.d), np.nan)
