"""A step of the libraries that call BoTorch, each set up as its getting-started example is.

They are no dependencies of the project: `pip install baybe 'bofire[optimization]' xopt`.
"""

import importlib.metadata
import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch

from benchmarks.speed.tables import RATIOS, Settings, Table, at_both
from botorch_ext import accel

# Proposes some points, evaluates them and records the results.
Advance = Callable[[], Any]
STEPS = 4
SEEDS = range(100, 103)


def baybe(seed: int) -> Advance:
    """Three discrete parameters, in batches of 3. The solvents are plain categories here."""
    from baybe import Campaign
    from baybe.parameters import CategoricalParameter, NumericalDiscreteParameter
    from baybe.recommenders import BotorchRecommender, FPSRecommender, TwoPhaseMetaRecommender
    from baybe.searchspace import SearchSpace
    from baybe.targets import NumericalTarget

    parameters = [
        CategoricalParameter("grain", ["coarse", "medium", "fine"], encoding="OHE"),
        NumericalDiscreteParameter("pressure", [1, 5, 10]),
        CategoricalParameter("solvent", list("ABCD")),
    ]
    recommender = TwoPhaseMetaRecommender(FPSRecommender(), BotorchRecommender())
    objective = NumericalTarget("yield").to_objective()
    campaign = Campaign(SearchSpace.from_product(parameters), objective, recommender)
    rng = np.random.default_rng(seed)
    effects = [dict(zip(p.values, rng.normal(20, 8, 4), strict=False)) for p in parameters]

    def advance() -> None:
        batch = campaign.recommend(batch_size=3)
        parts = (batch[p.name].map(effect) for p, effect in zip(parameters, effects, strict=True))
        campaign.add_measurements(batch.assign(**{"yield": sum(parts)}))

    advance()
    return advance


def bofire(seed: int) -> Advance:
    """Himmelblau's function from 10 random points, a point at a time by qLogNEI."""
    from bofire.benchmarks.single import Himmelblau
    from bofire.data_models.acquisition_functions.api import qLogNEI
    from bofire.data_models.strategies.api import SoboStrategy
    from bofire.strategies import api

    problem = Himmelblau()
    strategy = api.map(
        SoboStrategy(domain=problem.domain, acquisition_function=qLogNEI(), seed=seed)
    )
    inputs = problem.domain.inputs
    strategy.tell(problem.f(inputs.sample(10, seed=seed), return_complete=True))
    return lambda: strategy.tell(
        problem.f(strategy.ask(1)[inputs.get_keys()], return_complete=True)
    )


def xopt(seed: int) -> Advance:
    """A sine from 3 random points, a point at a time by UCB."""
    from xopt import Evaluator, Xopt
    from xopt.generators.bayesian import UpperConfidenceBoundGenerator
    from xopt.vocs import VOCS

    vocs = VOCS(variables={"x": [0, 2 * math.pi]}, objectives={"f": "MINIMIZE"})
    evaluator = Evaluator(function=lambda inputs: {"f": math.sin(inputs["x"])})
    run = Xopt(evaluator=evaluator, generator=UpperConfidenceBoundGenerator(vocs=vocs))
    run.random_evaluate(3, seed=seed)
    return run.step


def ax(seed: int) -> Advance:
    """Hartmann's function after the initial design, in batches of 3."""
    from ax import Client, RangeParameterConfig
    from botorch.test_functions import Hartmann

    client = Client(random_seed=seed)
    client.configure_experiment([RangeParameterConfig(f"x{j}", (0, 1), "float") for j in range(6)])
    client.configure_optimization(objective="-loss")

    def advance(count: int = 3) -> None:
        for index, point in client.get_next_trials(count).items():
            loss = Hartmann(6)(torch.tensor(list(point.values()), dtype=torch.float64))
            client.complete_trial(index, {"loss": float(loss)})

    advance(5)
    advance(1)
    return advance


HOSTS = {"baybe": baybe, "bofire": bofire, "xopt": xopt, "ax-platform": ax}


def seconds_of(host: Callable[[int], Advance], seed: int, is_on: bool) -> Counter[str]:
    """The time of some steps, in all and by BoTorch's function."""
    torch.manual_seed(seed)
    np.random.seed(seed)
    advance = host(seed)
    seconds: Counter[str] = Counter()
    with accel.profile() if is_on else nullcontext(accel.Report()) as report:
        begin = time.perf_counter()
        for _ in range(STEPS):
            advance()
        seconds["all"] = time.perf_counter() - begin
    for row in report.rows:
        seconds["fit" if row.function == "fit_gpytorch_mll" else "search"] += row.seconds
    return seconds


def host_rows(settings: Settings) -> Iterator[list[Any]]:
    for name, host in HOSTS.items():
        if not settings.wants(name):
            continue

        def measure(seeds: Any = SEEDS, host: Any = host) -> list[Counter[str]]:
            runs = [[seconds_of(host, seed, is_on) for is_on in (False, True)] for seed in seeds]
            return [sum(side, Counter()) for side in zip(*runs, strict=True)]

        measure([0])
        (theirs, ours), default = at_both(measure)
        ratios = [off["all"] / on["all"] for off, on in ((theirs, ours), default)]
        parts = [ours["fit"], ours["search"], ours["all"] - ours["fit"] - ours["search"]]
        shares = [f"{part / ours['all']:.0%}" for part in parts]
        label = f"{name} {importlib.metadata.version(name)}"
        yield [label, theirs["all"] / (STEPS * len(SEEDS)), *ratios, *shares]


def hosts(settings: Settings) -> Table:
    logging.disable(logging.WARNING)
    header = ["library", "a step (s)", *RATIOS, "of ours: fit", "search", "the library's own"]
    return Table(header, host_rows(settings))
