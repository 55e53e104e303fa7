"""R runs of one strategy, whose next batches are all chosen in one step."""

import traceback
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from botorch_ext.loop.definition import Definition
from botorch_ext.loop.planning import num_iterations, proposal_generator
from botorch_ext.models.fitting.fit import MODELLED_POINTS, RefittedGP, RefittedGPs
from botorch_ext.numerics.outcomes.scaling import has_ordinary_magnitudes
from botorch_ext.numerics.sampling import Generators
from botorch_ext.space.conversion import Space
from botorch_ext.strategies import Step
from botorch_ext.study.problems import Evaluations


def can_run_in_lockstep(definition: Definition, m: int, space: Space, budget: int) -> bool:
    """Whether runs of m outcomes keep the same shapes throughout, and their strategy takes that."""
    strategy = definition.strategy(m)
    box = space.box
    return (
        strategy.runs_in_lockstep(box, definition.problem(m))
        and strategy.surrogate is None
        and not box.is_constrained
        and box.size >= budget
        and (budget <= MODELLED_POINTS or not strategy.uses_model)
    )


class Lockstep:
    """Runs in one space, with their data on its device. Each chooses as it would in `minimize`.

    A run whose evaluation fails, or whose outcomes need rescaling, no longer has the shape of the
    others. It leaves with the evaluations that it has, for the caller to finish.

    Attributes:
        runs: Those that are still going on.
        X: Their `n x R x d` points, as the model sees them.
        true: Their `n x R x m` outcomes without the noise.
        errors: For each run that ended because its strategy raised, the traceback, by seed.
    """

    def __init__(self, runs: list[Evaluations], definition: Definition, kernel: str) -> None:
        self.runs = runs
        self.space = runs[0].space
        box = self.space.box
        m = runs[0].m
        self.strategy = definition.strategy(m)
        self.problem = definition.problem(m).to(box.bounds)
        expected = self.problem.expectations
        self.gps = [RefittedGP(box.categories, None, expected, kernel) for _ in runs]
        self.noise = box.tensor(np.stack([run.noise for run in runs], 1))
        self.X = self.noise.new_zeros(0, len(runs), box.d)
        self.true = self.noise[:0]
        self.errors: dict[int, str] = {}

    def run(self, design: Tensor, q: int, on_progress: Callable[[int], object]) -> set[int]:
        """Spend the budget, from `n_init x R x d` points. Returns the seeds that got to the end."""
        budget = len(self.noise)
        iterations = num_iterations(budget, len(design), q)
        X = design
        for iteration in range(iterations + 1):
            self._evaluate(X)
            on_progress(X.shape[:2].numel())
            size = min(q, budget - len(self.X))
            if not size:
                break
            is_ordinary = has_ordinary_magnitudes(self._observed).tolist()
            self._keep([r for r, stays in enumerate(is_ordinary) if stays])
            X = self._choose(size, iteration, iterations)
            if not self.runs:
                break
        seeds = {run.seed for run in self.runs}
        self._keep([])
        return seeds

    @property
    def _observed(self) -> Tensor:
        return self.true + self.noise[: len(self.true)]

    def _keep(self, kept: list[int]) -> None:
        """Go on with some of the runs, and hand the others their evaluations."""
        leaving = sorted(set(range(len(self.runs))) - set(kept))
        if not leaving:
            return
        rows = np.array(self.space.decode(self.X[:, leaving].flatten(0, 1)))
        rows = rows.reshape(len(self.X), len(leaving), -1)
        true = self.true[:, leaving].cpu().numpy()
        for column, r in enumerate(leaving):
            self.runs[r].record(rows[:, column], true[:, column])
        self.runs = [self.runs[r] for r in kept]
        self.gps = [self.gps[r] for r in kept]
        if kept:
            self.X, self.true, self.noise = (t[:, kept] for t in (self.X, self.true, self.noise))

    def _evaluate(self, X: Tensor) -> None:
        self.true = torch.cat([self.true, self._outcomes(X)])
        self.X = torch.cat([self.X, X])

    def _outcomes(self, X: Tensor) -> Tensor:
        """The `k x R x m` outcomes at `k x R x d` points, from one call if the problem allows."""
        problem = self.runs[0].problem
        points = X.flatten(0, 1)
        if problem.vectorized and all(run.problem is problem for run in self.runs):
            # If that call raises, one for each point finds those that fail.
            with suppress(Exception):
                return problem.at_points(points).unflatten(0, X.shape[:2])
        pairs = zip(self.runs * len(X), self.space.decode(points), strict=True)
        outcomes = [run.outcomes_at(self.space.point(row)) for run, row in pairs]
        return self.space.box.tensor(outcomes).unflatten(0, X.shape[:2])

    def _choose(self, q: int, iteration: int, iterations: int) -> Tensor:
        """The next `q x R x d` points. A run in which the strategy raises ends, and no other."""

        def choose(which: list[int]) -> Tensor:
            return self.strategy.run(self._step(which, iteration, iterations), q)

        while self.runs:
            everyone = list(range(len(self.runs)))
            try:
                return choose(everyone)
            except Exception:
                together = traceback.format_exc().strip()
            errors = {}
            for r in everyone:
                try:
                    choose([r])
                except Exception:
                    errors[r] = traceback.format_exc().strip()
            if not errors:
                advice = f"It works for each run alone, but must take {len(everyone)} at once."
                errors = dict.fromkeys(everyone, f"{together} {advice}")
            self.errors |= {self.runs[r].seed: error for r, error in errors.items()}
            self._keep([r for r in everyone if r not in errors])
        return self.X[:0]

    def _step(self, which: list[int], iteration: int, iterations: int) -> Step:
        box = self.space.box.for_problems(len(which))
        return Step(
            source=RefittedGPs([self.gps[r] for r in which]),
            X=self.X[:, which],
            Y=self.problem.turn(self._observed[:, which]),
            problem=self.problem,
            box=box,
            pending=box.points(),
            rng=Generators([proposal_generator(self.runs[r].seed, len(self.X)) for r in which]),
            iteration=iteration,
            iterations=iterations,
            budget=len(self.noise),
        )
