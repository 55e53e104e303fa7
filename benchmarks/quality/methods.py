"""Each method runs an experiment, and gives its recommended point and all the outcomes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.optim import optimize_acqf_discrete

from benchmarks.common import fit_stock
from benchmarks.quality.problems import Experiment, Point
from botorch_ext import Categorical, Integer, minimize, strategies

Run = tuple[Point | None, np.ndarray]


def ours(experiment: Experiment, seed: int) -> Run:
    """What the manual recommends for each kind."""
    options: dict[str, Any] = {}
    if experiment.num_objectives > 1:
        options["strategy"] = strategies.Front()
    return with_options(experiment, seed, noisy=experiment.noisy, **options)


def with_descriptors(which: str, experiment: Experiment, seed: int) -> Run:
    """The default, given one of the experiment's sets of descriptors."""
    described = {
        name: Categorical(experiment.space[name].choices, table)
        for name, table in experiment.extras[which].items()
    }
    return ours(replace(experiment, space=experiment.space | described), seed)


def on_dask(experiment: Experiment, seed: int) -> Run:
    """The default on a local cluster, with each slot refilled as soon as it frees."""
    from distributed import Client

    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        return with_options(experiment, seed, executor=client.get_executor(), asynchronous=True)


def with_options(experiment: Experiment, seed: int, **options: Any) -> Run:
    """`minimize`."""
    arguments = experiment.f, experiment.space, experiment.budget
    result = minimize(*arguments, q=experiment.q, seed=seed, progress=False, **options)
    return result.x, result.Y.numpy()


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


def in_optuna(experiment: Experiment, sampler: Any) -> Run:
    """A study with the given sampler."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(
        sampler=sampler, directions=["minimize"] * experiment.num_objectives
    )

    def point_of(trial: Any) -> Point:
        if experiment.is_conditional:
            return _SuggestedOnReading(trial, experiment.space)
        return {name: suggest(trial, name, v) for name, v in experiment.space.items()}

    if experiment.peers_in_rounds:
        for _ in range(experiment.budget // experiment.q):
            trials = [study.ask() for _ in range(experiment.q)]
            points = [point_of(trial) for trial in trials]
            for trial, point in zip(trials, points, strict=True):
                study.tell(trial, experiment.f(point))
    else:
        study.optimize(lambda trial: experiment.f(point_of(trial)), experiment.budget)
    Y = np.array([trial.values for trial in study.trials if trial.values is not None])
    return study.best_trials[0].params, Y


def optuna_gp(experiment: Experiment, seed: int) -> Run:
    """`GPSampler` with its defaults, which learn the noise."""
    from optuna.samplers import GPSampler

    return in_optuna(experiment, GPSampler(seed=seed))


def optuna_tpe(experiment: Experiment, seed: int) -> Run:
    """`TPESampler` with its defaults."""
    from optuna.samplers import TPESampler

    return in_optuna(experiment, TPESampler(seed=seed))


def cma_es(experiment: Experiment, seed: int) -> Run:
    """pycma from a random start, with its own population and restarts that double it."""
    import cma

    low, high = np.array([[v.low, v.high] for v in experiment.space.values()]).T
    rng = np.random.default_rng(seed)
    values: list[float] = []
    options = {"bounds": [0, 1], "verbose": -9, "seed": seed + 1}
    while len(values) < experiment.budget:
        search = cma.CMAEvolutionStrategy(rng.uniform(0.1, 0.9, len(low)), 0.2, options)
        while len(values) < experiment.budget and not search.stop():
            units = search.ask()
            points = (
                dict(zip(experiment.space, low + (high - low) * u, strict=True)) for u in units
            )
            values += map(experiment.f, points)
            search.tell(units, values[-len(units) :])
        options["popsize"] = 2 * search.popsize
    return None, np.array(values[: experiment.budget])


def botorch_on_a_pool(experiment: Experiment, seed: int) -> Run:
    """The default GP, qLogEI and `optimize_acqf_discrete`, after 10 random rows."""
    recipes = experiment.extras["recipes"]
    X = torch.tensor(recipes.to_numpy(), dtype=torch.float64)
    losses = torch.tensor([[experiment.f(row)] for row in recipes.to_dict("records")])
    torch.manual_seed(seed)
    rows = torch.randperm(len(X))[:10]
    while len(rows) < experiment.budget:
        model = fit_stock(X[rows], -losses[rows].double(), torch.stack(X.aminmax(dim=0)))
        acqf = qLogExpectedImprovement(model, -losses[rows].min())
        batch, _ = optimize_acqf_discrete(acqf, experiment.q, X, X_avoid=X[rows])
        rows = torch.cat([rows, (batch.unsqueeze(1) == X).all(-1).nonzero()[:, 1]])
    return None, np.array([experiment.f(row) for row in recipes.iloc[rows].to_dict("records")])


def baybe(experiment: Experiment, seed: int) -> Run:
    """A `Campaign` with its default recommender and encoding. It needs `pip install baybe`."""
    from baybe import Campaign
    from baybe.parameters import CategoricalParameter
    from baybe.searchspace import SearchSpace
    from baybe.targets import NumericalTarget

    choices = {name: {str(c): c for c in v.choices} for name, v in experiment.space.items()}
    parameters = [CategoricalParameter(name, list(own)) for name, own in choices.items()]
    objective = NumericalTarget("loss", minimize=True).to_objective()
    campaign = Campaign(SearchSpace.from_product(parameters), objective)
    # BayBE draws from the global generators.
    np.random.seed(seed)
    torch.manual_seed(seed)
    for _ in range(experiment.budget // experiment.q):
        batch = campaign.recommend(experiment.q)
        points = [{n: choices[n][c] for n, c in row.items()} for row in batch.to_dict("records")]
        campaign.add_measurements(batch.assign(loss=list(map(experiment.f, points))))
    return None, campaign.measurements["loss"].to_numpy()


def our_sampler(experiment: Experiment, seed: int) -> Run:
    """Our sampler inside Optuna, which recommends the best trial as observed."""
    from botorch_ext.integration.optuna import Sampler

    return in_optuna(experiment, Sampler(seed=seed, noisy=experiment.noisy))


def bads(experiment: Experiment, seed: int) -> Run:
    """PyBADS, told that there is noise, from a random start."""
    from pybads import BADS

    low, high = np.array([[v.low, v.high] for v in experiment.space.values()]).T
    margin = 0.01 * (high - low)
    start = np.random.default_rng(seed).uniform(low + margin, high - margin)

    def as_point(x: np.ndarray) -> Point:
        return dict(zip(experiment.space, np.ravel(x).tolist(), strict=True))

    options = {
        "uncertainty_handling": True,
        "max_fun_evals": experiment.budget,
        # Its last evaluations would only estimate the value of a point that is already chosen.
        "noise_final_samples": 0,
        "random_seed": seed,
        "display": "off",
    }
    search = BADS(
        lambda x: experiment.f(as_point(x)),
        start,
        low,
        high,
        low + margin,
        high - margin,
        options=options,
    )
    return as_point(search.optimize()["x"]), np.zeros((0, 1))


METHODS: dict[str, Callable[[Experiment, int], Run]] = {
    "ours": ours,
    "our sampler": our_sampler,
    "ours on Dask": on_dask,
    "informative descriptors": partial(with_descriptors, "informative"),
    "useless descriptors": partial(with_descriptors, "useless"),
    "Optuna": optuna_gp,
    "TPE": optuna_tpe,
    "CMA-ES": cma_es,
    "BoTorch": botorch_on_a_pool,
    "BayBE": baybe,
    "PyBADS": bads,
    "random": partial(with_options, strategy=strategies.RandomSearch()),
}
