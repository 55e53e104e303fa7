"""Each method runs an experiment, and gives its recommended point and all the outcomes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.quality.problems import Experiment, Point
from botorch_ext import Categorical, Integer, minimize, strategies

Run = tuple[Point | None, np.ndarray]


def ours(experiment: Experiment, seed: int) -> Run:
    """What the manual recommends for each kind."""
    options: dict[str, Any] = {}
    if experiment.kind == "front":
        options["strategy"] = strategies.Front()
    if experiment.kind == "noise":
        options["noisy"] = True
    return with_options(experiment, seed, **options)


def with_options(experiment: Experiment, seed: int, **options: Any) -> Run:
    """`minimize`."""
    result = minimize(
        experiment.f, experiment.space, experiment.budget, seed=seed, progress=False, **options
    )
    return result.x, result.Y.numpy()


def suggest(trial: Any, name: str, variable: Any) -> Any:
    """One of our variables, from an Optuna trial."""
    if isinstance(variable, Categorical):
        return trial.suggest_categorical(name, variable.choices)
    if isinstance(variable, Integer):
        return trial.suggest_int(name, variable.low, variable.high)
    return trial.suggest_float(name, variable.low, variable.high)


def in_optuna(experiment: Experiment, sampler: Any) -> Run:
    """A study with the given sampler."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(
        sampler=sampler, directions=["minimize"] * experiment.num_objectives
    )
    study.optimize(
        lambda trial: experiment.f({n: suggest(trial, n, v) for n, v in experiment.space.items()}),
        experiment.budget,
    )
    Y = np.array([trial.values for trial in study.trials if trial.values is not None])
    return study.best_trials[0].params, Y


def optuna_gp(experiment: Experiment, seed: int) -> Run:
    """`GPSampler` with its defaults, which learn the noise."""
    from optuna.samplers import GPSampler

    return in_optuna(experiment, GPSampler(seed=seed))


def our_sampler(experiment: Experiment, seed: int) -> Run:
    """Our sampler inside Optuna, which recommends the best trial as observed."""
    from botorch_ext.integration.optuna import Sampler

    return in_optuna(experiment, Sampler(seed=seed, noisy=experiment.kind == "noise"))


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
    "Optuna": optuna_gp,
    "PyBADS": bads,
    "random": partial(with_options, strategy=strategies.RandomSearch()),
}
PEERS = {"front": ["Optuna"], "noise": ["Optuna", "PyBADS"], "mixed": ["Optuna"]}
