"""Ax with our generation strategy against Ax with its own, on BoTorch's VehicleSafety."""

import logging
from collections.abc import Iterator
from functools import partial
from statistics import median
from typing import Any

import moocore
import numpy as np
import torch
from ax import Client, RangeParameterConfig
from botorch.test_functions import VehicleSafety

from benchmarks.common import run_sections, table, timed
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


def rows(seeds: range, known: int, batches: int) -> Iterator[list[Any]]:
    """Medians over the seeds."""
    logging.disable(logging.WARNING)
    for case in CASES:
        for ours in (False, True):
            run(case, ours, 0, 6, 1)
        runs = np.array(
            [[run(case, o, seed, known, batches) for o in (False, True)] for seed in seeds]
        )
        seconds, qualities = np.median(runs, 0).T
        ratio = median(runs[:, 0, 0] / runs[:, 1, 0])
        yield [case, *seconds.tolist(), float(ratio), *(f"{value:.6g}" for value in qualities)]


HEADER = ["case", "Ax (s)", "ours (s)", "times faster", "Ax's result", "ours"]


def step() -> None:
    """One batch after 30 trials."""
    table("One batch", HEADER, rows(range(100, 103), 30, 1))


def runs() -> None:
    """Ten trials, and then five batches."""
    table("Whole runs", HEADER, rows(range(100, 105), 10, 5))


if __name__ == "__main__":
    run_sections(__doc__, step, runs)
