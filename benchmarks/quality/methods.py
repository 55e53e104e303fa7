"""The methods of the experiments. Each peer has its defaults, its own initial design included."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import botorch
import numpy as np
import pandas as pd
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf_discrete
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks.common import fit_stock
from benchmarks.quality.problems import Experiment, Point
from botorch_ext import Categorical, Integer, Optimizer, accel, minimize, strategies
from botorch_ext.study import External, Method, Task


def with_descriptors(which: str, experiment: Experiment, task: Task) -> None:
    """The default, given one of the experiment's sets of descriptors."""
    space = task.problem.space
    described = {
        name: Categorical(space[name].choices, table)
        for name, table in experiment.extras[which].items()
    }
    minimize(task.f, space | described, task.budget, q=task.q, seed=task.seed, progress=False)


def on_dask(experiment: Experiment, task: Task) -> None:
    """The default on a local cluster, with each slot refilled as soon as it frees."""
    from distributed import Client

    problem = task.problem
    options = {"q": task.q, "seed": task.seed, "asynchronous": True, "progress": False}
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        executor = client.get_executor()
        result = minimize(problem.f, problem.space, task.budget, executor=executor, **options)
    # The study sees only the calls that are made in this process.
    for point in result.X:
        task.f(point)


def suggest(trial: Any, name: str, variable: Any) -> Any:
    """One of our variables, from an Optuna trial."""
    if isinstance(variable, Categorical):
        return trial.suggest_categorical(name, variable.choices)
    if isinstance(variable, Integer):
        return trial.suggest_int(name, variable.low, variable.high)
    return trial.suggest_float(name, variable.low, variable.high)


class _SuggestedOnReading(dict):
    """A point whose variables enter a trial only if they are read."""

    def __init__(self, trial: Any, space: dict[str, Any]) -> None:
        self.trial = trial
        self.space = space

    def __missing__(self, name: str) -> Any:
        return suggest(self.trial, name, self.space[name])


def in_optuna(experiment: Experiment, task: Task, sampler: Any) -> Point:
    """A study with the given sampler."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(
        sampler=sampler, directions=["minimize"] * task.problem.num_objectives
    )

    def point_of(trial: Any) -> Point:
        if experiment.is_conditional:
            return _SuggestedOnReading(trial, task.problem.space)
        return {name: suggest(trial, name, v) for name, v in task.problem.space.items()}

    def outcomes_at(point: Point) -> list[float]:
        return np.ravel(task.f(point)).tolist()

    if experiment.peers_in_rounds:
        for _ in range(task.budget // task.q):
            trials = [study.ask() for _ in range(task.q)]
            points = [point_of(trial) for trial in trials]
            for trial, point in zip(trials, points, strict=True):
                study.tell(trial, outcomes_at(point))
    else:
        study.optimize(lambda trial: outcomes_at(point_of(trial)), task.budget)
    return study.best_trials[0].params


def optuna_gp(experiment: Experiment, task: Task) -> Point:
    """`GPSampler` with its defaults, which learn the noise."""
    from optuna.samplers import GPSampler

    return in_optuna(experiment, task, GPSampler(seed=task.seed))


def optuna_tpe(experiment: Experiment, task: Task) -> Point:
    """`TPESampler` with its defaults."""
    from optuna.samplers import TPESampler

    return in_optuna(experiment, task, TPESampler(seed=task.seed))


def cma_es(experiment: Experiment, task: Task) -> None:
    """pycma from a random start, with its own population and restarts that double it."""
    import cma

    low, high = np.array([[v.low, v.high] for v in task.problem.space.values()]).T
    rng = np.random.default_rng(task.seed)
    values: list[float] = []
    options = {"bounds": [0, 1], "verbose": -9, "seed": task.seed + 1}
    while len(values) < task.budget:
        search = cma.CMAEvolutionStrategy(rng.uniform(0.1, 0.9, len(low)), 0.2, options)
        while len(values) < task.budget and not search.stop():
            units = search.ask()
            points = (
                dict(zip(task.problem.space, low + (high - low) * u, strict=True)) for u in units
            )
            values += map(task.f, points)
            search.tell(units, values[-len(units) :])
        options["popsize"] = 2 * search.popsize


def botorch_on_a_pool(experiment: Experiment, task: Task) -> None:
    """The default GP, qLogEI and `optimize_acqf_discrete`, after 10 random rows."""
    recipes = experiment.extras["recipes"]
    X = torch.tensor(recipes.to_numpy(), dtype=torch.float64)
    bounds = torch.stack(X.aminmax(dim=0))

    def observe(rows: torch.Tensor) -> torch.Tensor:
        return X.new_tensor([[-task.f(row)] for row in recipes.iloc[rows].to_dict("records")])

    rows = torch.randperm(len(X))[:10]
    Y = observe(rows)
    while len(rows) < task.budget:
        acqf = qLogExpectedImprovement(fit_stock(X[rows], Y, bounds), Y.max())
        batch, _ = optimize_acqf_discrete(acqf, task.q, X, X_avoid=X[rows])
        new = (batch.unsqueeze(1) == X).all(-1).nonzero()[:, 1]
        rows = torch.cat([rows, new])
        Y = torch.cat([Y, observe(new)])


def noisy_ei(experiment: Experiment, task: Task) -> Point:
    """BoTorch's default GP and qLogNEI from our design, under the switch so that it takes seconds.

    It recommends the evaluated point with the best prediction.
    """
    names = list(task.problem.space)
    bounds = torch.tensor([[v.low, v.high] for v in task.problem.space.values()]).double().T

    def as_point(x: torch.Tensor) -> Point:
        return dict(zip(names, x.tolist(), strict=True))

    X = bounds.new_tensor([[point[name] for name in names] for point in task.design])
    Y = bounds.new_tensor([[-task.f(point)] for point in task.design])
    with ExitStack() as stack:
        accel.install()
        stack.callback(accel.uninstall)
        while True:
            model = SingleTaskGP(X, Y, input_transform=Normalize(len(names), bounds=bounds))
            botorch.fit.fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            if len(X) == task.budget:
                return as_point(X[model.posterior(X).mean.argmax()])
            acqf = botorch.acquisition.qLogNoisyExpectedImprovement(model, X)
            x, _ = botorch.optim.optimize_acqf(acqf, bounds, 1, 10, 512)
            X = torch.cat([X, x])
            Y = torch.cat([Y, Y.new_tensor([[-task.f(as_point(x[0]))]])])


def baybe(experiment: Experiment, task: Task, source: str | None = None) -> None:
    """A `Campaign` with its default recommender and encoding. It needs `pip install baybe`.

    The results of a source go in under another value of a `TaskParameter`.
    """
    from baybe import Campaign
    from baybe.parameters import CategoricalParameter, TaskParameter
    from baybe.searchspace import SearchSpace
    from baybe.targets import NumericalTarget

    choices = {name: {str(c): c for c in v.choices} for name, v in task.problem.space.items()}
    parameters = [CategoricalParameter(name, list(own)) for name, own in choices.items()]
    if source is not None:
        parameters.append(TaskParameter("task", ["earlier", "now"], active_values=["now"]))
    objective = NumericalTarget("loss", minimize=True).to_objective()
    campaign = Campaign(SearchSpace.from_product(parameters), objective)
    if source is not None:
        points, losses = experiment.extras[source]
        campaign.add_measurements(pd.DataFrame(points).map(str).assign(task="earlier", loss=losses))
    for _ in range(task.budget // task.q):
        batch = campaign.recommend(task.q)
        points = [{n: choices[n][row[n]] for n in choices} for row in batch.to_dict("records")]
        campaign.add_measurements(batch.assign(loss=list(map(task.f, points))))


def with_source(source: str | None, experiment: Experiment, task: Task) -> None:
    """The default with no budget given, after one of the experiment's sources has been told."""
    optimizer = Optimizer(task.problem.space, maximize=False, seed=task.seed)
    if source is not None:
        optimizer.tell(*experiment.extras[source], source=source)
    for _ in range(task.budget // task.q):
        points = optimizer.ask(task.q)
        optimizer.tell(points, list(map(task.f, points)))


def counting_by_function(experiment: Experiment, task: Task) -> None:
    """The default, with a function that counts the ingredients in place of `AtMost`."""
    rules = experiment.extras["as a function"]
    space = task.problem.space
    minimize(task.f, space, task.budget, input_constraints=rules, seed=task.seed, progress=False)


def our_sampler(experiment: Experiment, task: Task) -> Point:
    """Our sampler inside Optuna, which recommends the best trial as observed."""
    from botorch_ext.integration.optuna import Sampler

    return in_optuna(experiment, task, Sampler(seed=task.seed, noisy=task.problem.is_noisy))


def bads(experiment: Experiment, task: Task) -> Point:
    """PyBADS, told that there is noise, from a random start."""
    from pybads import BADS

    low, high = np.array([[v.low, v.high] for v in task.problem.space.values()]).T
    margin = 0.01 * (high - low)
    start = np.random.default_rng(task.seed).uniform(low + margin, high - margin)

    def as_point(x: np.ndarray) -> Point:
        return dict(zip(task.problem.space, np.ravel(x).tolist(), strict=True))

    options = {
        "uncertainty_handling": True,
        "max_fun_evals": task.budget,
        # Its last evaluations would only estimate the value of a point that is already chosen.
        "noise_final_samples": 0,
        "random_seed": task.seed,
        "display": "off",
    }
    search = BADS(
        lambda x: task.f(as_point(x)),
        start,
        low,
        high,
        low + margin,
        high - margin,
        options=options,
    )
    return as_point(search.optimize()["x"])


EXTERNAL: dict[str, Callable[[Experiment, Task], Point | None]] = {
    "our sampler": our_sampler,
    "ours on Dask": on_dask,
    "informative descriptors": partial(with_descriptors, "informative"),
    "useless descriptors": partial(with_descriptors, "useless"),
    "Optuna": optuna_gp,
    "TPE": optuna_tpe,
    "CMA-ES": cma_es,
    "BoTorch": botorch_on_a_pool,
    "qLogNEI": noisy_ei,
    "BayBE": baybe,
    "BayBE with the source": partial(baybe, source="similar"),
    "no source": partial(with_source, None),
    "a similar source": partial(with_source, "similar"),
    "an opposite source": partial(with_source, "opposite"),
    "an unrelated source": partial(with_source, "unrelated"),
    "counted by a function": counting_by_function,
    "PyBADS": bads,
}


def method_for(name: str, make: Callable[[int], Experiment], seed: int) -> Method | External:
    """The method of this name, for the experiments that `make` gives for each seed."""
    if name == "random":
        return Method(strategies.RandomSearch())
    if name == "ours":
        # What the manual recommends.
        return Method(strategies.Front() if make(seed).problem.num_objectives > 1 else None)
    return External(lambda task: EXTERNAL[name](make(task.seed), task))
