"""Methods that only the studies need: other libraries' optimizers, and a simulated schedule."""

from typing import Any

import numpy as np
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.optim import optimize_acqf
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

from benchmarks.common import fit_stock
from botorch_ext.strategies import SMBOEA, Step
from botorch_ext.study import Task


class AsynchronousHybrid(SMBOEA):
    """Algorithm 2 of Rehbach et al. (2018), with evaluations and fits that take equally long.

    The model works while a batch is evaluated, so its two points know nothing of that batch.
    """

    runs_in_lockstep = SMBOEA.runs_in_lockstep

    def choose(self, step: Step, q: int) -> torch.Tensor:
        from_model = step.box.points()
        if step.iteration:
            earlier = step.with_rows(step.box.indices(np.arange(len(step.X) - q)))
            from_model = SMBOEA().run(earlier.avoiding(step.X[-q:]), 2)
        offspring = self.standby.run(step.after(from_model), q - len(from_model))
        return step.box.points(from_model, offspring)


def bounds_of(task: Task) -> torch.Tensor:
    """The `2 x d` bounds of a task's space."""
    return task.problem.space_on("cpu").box.bounds


def batch_sizes(task: Task) -> list[int]:
    """The sizes of the batches after the design."""
    return [min(task.q, task.budget - n) for n in range(len(task.design), task.budget, task.q)]


def optuna_gp(task: Task) -> None:
    """Optuna's GPSampler with its defaults. With no design it draws its own."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.GPSampler(seed=task.seed, n_startup_trials=len(task.design) or 10)
    study = optuna.create_study(sampler=sampler)
    limits = bounds_of(task).T.tolist()
    for x in task.design:
        study.enqueue_trial({str(j): value for j, value in enumerate(x)})
    for q in [1] * len(task.design) + batch_sizes(task):
        trials = []
        for _ in range(q):
            trial = study.ask()
            x = [trial.suggest_float(str(j), *pair) for j, pair in enumerate(limits)]
            trials.append((trial, x))
        for trial, x in trials:
            study.tell(trial, task.f(np.array(x)))


def stock_loop(task: Task) -> None:
    """BoTorch's default GP and qLogEI, with the 10 restarts and 512 samples of its tutorials."""
    bounds = bounds_of(task)

    def observe(X: torch.Tensor) -> torch.Tensor:
        return X.new_tensor([[-task.f(x)] for x in X.numpy()])

    X = torch.from_numpy(np.array(task.design))
    Y = observe(X)
    for q in batch_sizes(task):
        acqf = qLogExpectedImprovement(fit_stock(X, Y, bounds), Y.max())
        new, _ = optimize_acqf(acqf, bounds, q, 10, 512)
        X = torch.cat([X, new])
        Y = torch.cat([Y, observe(new)])


def evolve(algorithm: Any, task: Task) -> None:
    """A plain run of one of pymoo's algorithms."""

    class Recorded(Problem):
        def _evaluate(self, x: Any, out: dict, *args: Any, **kwargs: Any) -> None:
            out["F"] = np.array([task.f(point) for point in x])

    low, high = bounds_of(task).numpy()
    problem = Recorded(n_var=len(low), n_obj=task.problem.num_objectives, xl=low, xu=high)
    minimize(problem, algorithm, ("n_eval", task.budget), seed=task.seed)
