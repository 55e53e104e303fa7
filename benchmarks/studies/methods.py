"""Ways to spend a budget on a problem from a given design. Each returns the values in turn."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.optim import optimize_acqf

from benchmarks.common import fit_stock
from benchmarks.studies.problems import Problem
from botorch_ext import Optimizer


@dataclass(frozen=True)
class Task:
    """One run: `design` is evaluated first, and counts toward `budget`."""

    problem: Problem
    design: np.ndarray
    budget: int
    q: int
    seed: int

    def batches(self) -> list[int]:
        return [min(self.q, self.budget - n) for n in range(len(self.design), self.budget, self.q)]


Method = Callable[[Task], list[float]]


def ours(strategy: Any = None, **options: Any) -> Method:
    def run(task: Task) -> list[float]:
        f, X = task.problem.f, task.design
        settings = {"n_init": len(X), "budget": task.budget, "seed": task.seed, **options}
        optimizer = Optimizer(task.problem.space, maximize=False, strategy=strategy, **settings)
        optimizer.tell(X, [f(x) for x in X])
        for q in task.batches():
            X = optimizer.ask(q).numpy()
            optimizer.tell(X, [f(x) for x in X])
        return optimizer.result().Y[:, 0].tolist()

    return run


def sequential(method: Method) -> Method:
    """The same budget, one point at a time."""
    return lambda task: method(replace(task, q=1))


def optuna_gp(task: Task) -> list[float]:
    """Optuna's GPSampler with its defaults. With no design it draws its own."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.GPSampler(seed=task.seed, n_startup_trials=len(task.design) or 10)
    study, space = optuna.create_study(sampler=sampler), task.problem.space
    for x in task.design:
        study.enqueue_trial({str(j): value for j, value in enumerate(x)})
    for q in [1] * len(task.design) + task.batches():
        trials = []
        for _ in range(q):
            trial = study.ask()
            trials.append(
                (trial, [trial.suggest_float(str(j), *pair) for j, pair in enumerate(space)])
            )
        for trial, x in trials:
            study.tell(trial, task.problem.f(np.array(x)))
    return [trial.value for trial in study.trials]


def stock_loop(task: Task) -> list[float]:
    """BoTorch's default GP and qLogEI, with the 10 restarts and 512 samples of its tutorials."""
    torch.manual_seed(task.seed)
    X, bounds = torch.from_numpy(task.design), torch.tensor(task.problem.space).double().T

    def observe(X: torch.Tensor) -> torch.Tensor:
        return X.new_tensor([[-task.problem.f(x)] for x in X.numpy()])

    Y = observe(X)
    for q in task.batches():
        acqf = qLogExpectedImprovement(fit_stock(X, Y, bounds), Y.max())
        new = optimize_acqf(acqf, bounds, q, 10, 512)[0]
        X, Y = torch.cat([X, new]), torch.cat([Y, observe(new)])
    return (-Y[:, 0]).tolist()
