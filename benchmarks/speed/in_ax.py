"""Ax with our generation strategy against Ax with its own, on BoTorch's VehicleSafety."""

import logging
from functools import partial
from statistics import median
from typing import Any

import moocore
import numpy as np
import torch
from ax import Client, RangeParameterConfig
from botorch.test_functions import VehicleSafety

from benchmarks.common import timed
from benchmarks.speed.tables import RATIOS, Settings, Table, at_both
from botorch_ext.integration.ax import generation_strategy

PROBLEM = VehicleSafety()
METRICS = ["mass", "acceleration", "intrusion"]
MOST_ACCELERATION = 7.5
THRESHOLDS = [1700.0, 11.0, 0.25]
CASES = {
    "one constraint": ("-mass", [f"acceleration <= {MOST_ACCELERATION}"]),
    "three objectives": (
        ", ".join(f"-{name}" for name in METRICS),
        [f"{name} <= {limit}" for name, limit in zip(METRICS, THRESHOLDS, strict=True)],
    ),
}
BATCH = 4
SEEDS = range(100, 103)


def new_client(case: str, ours: bool, seed: int, design_size: int) -> Client:
    """Both sides get the same initial design."""
    client = Client(random_seed=seed)
    client.configure_experiment([RangeParameterConfig(f"x{j}", (1, 3), "float") for j in range(5)])
    client.configure_optimization(*CASES[case])
    if ours:
        client.set_generation_strategy(generation_strategy(seed, initialization_budget=design_size))
    else:
        client.configure_generation_strategy(
            initialization_budget=design_size, initialization_random_seed=seed
        )
    return client


def evaluate(client: Client, case: str, trials: dict[int, Any]) -> list[list[float]]:
    """Complete the trials, and return their outcomes."""
    names = METRICS[:2] if case == "one constraint" else METRICS
    Y = PROBLEM(torch.tensor([list(x.values()) for x in trials.values()]).double()).tolist()
    for index, y in zip(trials, Y, strict=True):
        client.complete_trial(index, dict(zip(names, y, strict=False)))
    return Y


def run(case: str, ours: bool, seed: int, known: int, batches: int) -> tuple[float, float]:
    """The seconds in `get_next_trials` after `known` trials, and the quality at the end."""
    client = new_client(case, ours, seed, known - 1)
    Y = evaluate(client, case, client.get_next_trials(known - 1))
    # The first request after the design gets one trial, however many it asks for.
    Y += evaluate(client, case, client.get_next_trials(1))
    total = 0.0
    for _ in range(batches):
        seconds, trials = timed(partial(client.get_next_trials, BATCH), seed)
        assert len(trials) == BATCH
        total += seconds
        Y += evaluate(client, case, trials)
    return total, quality(case, np.array(Y))


def quality(case: str, Y: np.ndarray) -> float:
    """The least feasible mass, or the hypervolume up to the thresholds."""
    if case == "one constraint":
        return float(Y[Y[:, 1] <= MOST_ACCELERATION, 0].min(initial=np.inf))
    return float(moocore.hypervolume(Y, ref=THRESHOLDS))


def row(case: str, work: str, known: int, batches: int) -> list[Any]:
    """Medians over the seeds."""

    def measure() -> np.ndarray:
        return np.array([[run(case, o, s, known, batches) for o in (False, True)] for s in SEEDS])

    for ours in (False, True):
        run(case, ours, 0, 6, 1)
    single, default = at_both(measure)
    seconds, qualities = np.median(single, 0).T
    ratios = [median(runs[:, 0, 0] / runs[:, 1, 0]) for runs in (single, default)]
    return [f"{case}, {work}", seconds[0], *ratios, *(f"{value:.6g}" for value in qualities)]


def ax(settings: Settings) -> Table:
    logging.disable(logging.WARNING)
    works = [("one batch", 30, 1), ("whole run", 10, 3)]
    header = ["case", "Ax (s)", *RATIOS, "Ax's result", "ours"]
    return Table(header, (row(case, *work) for case in CASES for work in works))
