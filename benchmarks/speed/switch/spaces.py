"""Whole iterations in mixed and constrained spaces, and with the optimizers' usual options."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from itertools import product
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch import fit
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.models import MixedSingleTaskGP, SingleTaskGP
from botorch.optim import optimize, optimize_mixed
from botorch.test_functions import Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks.common import timed
from benchmarks.speed.drop_in.comparison import SEEDS, SINGLE, Step, share_of_value
from benchmarks.speed.drop_in.data import observations, unit_box
from benchmarks.speed.tables import Settings, Table
from botorch_ext import accel

SIZES = {"num_restarts": 20, "raw_samples": 1024}
# The first column has three categories, and the second two.
SETTINGS = [{0: float(first), 1: float(second)} for first, second in product(range(3), range(2))]
LEVELS = [0.0, 0.1, 0.25, 0.5, 0.75, 1.0]
MIXTURE = [(torch.arange(3, 6), torch.ones(3, dtype=torch.float64), 1.0)]


class Case(NamedTuple):
    """A search, which takes the acquisition function and the bounds, and the space of its data."""

    search: Callable[[Any, Tensor], Tensor]
    has_categories: bool = False


def mixed(acqf: Any, bounds: Tensor, q: int = 1, **arguments: Any) -> Tensor:
    arguments |= {"fixed_features_list": SETTINGS, **SIZES}
    return optimize.optimize_acqf_mixed(acqf, bounds, q, **arguments)[0]


def alternating(acqf: Any, bounds: Tensor, q: int = 1) -> Tensor:
    ordered = {2: LEVELS, 3: LEVELS}
    categories = {0: [0.0, 1.0, 2.0], 1: [0.0, 1.0]}
    function = optimize_mixed.optimize_acqf_mixed_alternating
    return function(acqf, bounds, ordered, categories, q=q, **SIZES)[0]


def continuous(acqf: Any, bounds: Tensor, **arguments: Any) -> Tensor:
    """The best point, of all restarts if those are asked for."""
    X, values = optimize.optimize_acqf(acqf, bounds, 1, **SIZES, **arguments)
    return X if X.dim() == 2 else X[values.argmax()]


def from_given_starts(acqf: Any, bounds: Tensor) -> Tensor:
    starts = torch.rand(20, 1, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return continuous(acqf, bounds, batch_initial_conditions=starts)


CASES = {
    "mixed, 6 settings": Case(mixed, True),
    "mixed, q = 2": Case(partial(mixed, q=2), True),
    "mixed, with an equality": Case(partial(mixed, equality_constraints=MIXTURE), True),
    "alternating": Case(alternating, True),
    "alternating, q = 2": Case(partial(alternating, q=2), True),
    "no options": Case(continuous),
    '`method="SLSQP"`': Case(partial(continuous, options={"method": "SLSQP"})),
    "`batch_limit=5`": Case(partial(continuous, options={"batch_limit": 5, "maxiter": 200})),
    "`sample_around_best`": Case(partial(continuous, options={"sample_around_best": True})),
    "`return_best_only=False`": Case(partial(continuous, return_best_only=False)),
    "given starts": Case(from_given_starts),
}


def iteration(case: Case, X: Tensor, Y: Tensor) -> tuple[Any, Tensor]:
    """The user's program. It returns its acquisition function too."""
    bounds = unit_box(X)
    if case.has_categories:
        bounds[1, 0] = 2
        model = MixedSingleTaskGP(X, Y, [0, 1])
    else:
        model = SingleTaskGP(X, Y)
    fit.fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    acqf = qLogNoisyExpectedImprovement(model, X)
    return acqf, case.search(acqf, bounds)


def compare(case: Case, problem: Any, seed: int, n: int = 50) -> tuple[float, float, float]:
    """BoTorch's CPU time, ours, and the share of its value that our search finds on its model."""
    X, Y = observations(problem, n, seed)
    if case.has_categories:
        X = torch.cat([(3 * X[:, :1]).floor(), X[:, 1:2].round(), X[:, 2:]], 1)
    their_seconds, (acqf, theirs) = timed(partial(iteration, case, X, Y), seed, time.process_time)
    bounds = unit_box(X)
    bounds[1, 0] += case.has_categories
    with accel.profile():
        our_seconds, _ = timed(partial(iteration, case, X, Y), seed, time.process_time)
        ours = case.search(acqf, bounds)
    judge = Step(partial(qLogNoisyExpectedImprovement, acqf.model, X))
    return their_seconds, our_seconds, share_of_value(judge, acqf, theirs, ours)


def space_rows(settings: Settings) -> Iterator[list[Any]]:
    compare(CASES["no options"], SINGLE[0], 0, n=10)
    for name, case in CASES.items():
        if settings.wants(name):
            runs = np.array(list(map(partial(compare, case), SINGLE, SEEDS)))
            ratios = [f"{ratio:.1f}" for ratio in runs[:, 0] / runs[:, 1]]
            yield [name, median(runs[:, 0]), ratios, [f"{share:.3f}" for share in runs[:, 2]]]


def spaces(settings: Settings) -> Table:
    header = ["iteration", "BoTorch (s)", "times faster", "value, as a share of BoTorch's"]
    return Table(header, space_rows(settings))


# A step of Ax's default strategy, on Hartmann's function.

AX_STEPS = 4
# For each space: how many of its inputs are choices among four values, and its constraints.
AX_SPACES = {
    "a parameter constraint": (0, ["x0 + x1 <= 1"]),
    "mixed, 4 settings": (1, None),
    "mixed, 16 settings": (2, None),
}


def ax_run(num_choices: int, constraints: list[str] | None, seed: int, switch: Any) -> list[float]:
    """The CPU time of some steps after 15 random trials, and the best value at their end."""
    from ax import ChoiceParameterConfig, Client, RangeParameterConfig

    levels = ["0.1", "0.3", "0.6", "0.9"]
    names = [f"x{j}" for j in range(6)]
    choices = [ChoiceParameterConfig(x, levels, "str", False) for x in names[:num_choices]]
    ranges = [RangeParameterConfig(x, (0, 1), "float") for x in names[num_choices:]]
    client = Client(random_seed=seed)
    client.configure_experiment(choices + ranges, constraints)
    client.configure_optimization(objective="-loss")
    client.configure_generation_strategy(initialization_budget=15, initialization_random_seed=seed)
    losses = []

    def advance(count: int) -> None:
        for _ in range(count):
            ((index, point),) = client.get_next_trials(1).items()
            losses.append(float(Hartmann(6)(torch.tensor([float(point[x]) for x in names]))))
            client.complete_trial(index, {"loss": losses[-1]})

    advance(15)
    with switch():
        seconds, _ = timed(partial(advance, AX_STEPS), seed, time.process_time)
    return [seconds / AX_STEPS, min(losses)]


def ax_rows(settings: Settings) -> Iterator[list[Any]]:
    ax_run(0, None, 0, accel.profile)
    for name, space in AX_SPACES.items():
        if settings.wants(name):
            theirs, ours = (
                np.array([ax_run(*space, seed, switch) for seed in SEEDS])
                for switch in (nullcontext, accel.profile)
            )
            ratios = [f"{ratio:.1f}" for ratio in theirs[:, 0] / ours[:, 0]]
            yield [name, median(theirs[:, 0]), ratios, theirs[:, 1].tolist(), ours[:, 1].tolist()]


def ax_spaces(settings: Settings) -> Table:
    logging.disable(logging.WARNING)
    header = ["space", "Ax (s)", "times faster", "Ax's least value", "ours"]
    return Table(header, ax_rows(settings))
