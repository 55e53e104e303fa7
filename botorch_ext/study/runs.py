"""A finished run, and how its regret is worked out from its evaluations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import moocore
import numpy as np
import torch
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.loop.prediction import MOST_POINTS, NUGGET_SHARE, candidate_kernels
from botorch_ext.models.fitting.fit import RefittedGP, RefittedGPs
from botorch_ext.models.gaussian.predictions import posterior_mean
from botorch_ext.numerics.axes import host_tables
from botorch_ext.numerics.outcomes.dominance import non_dominated
from botorch_ext.study.problems import Evaluations, Problem

Route = Literal["lockstep", "minimize", "external"]

# A model's predictions at the first k points of a run, `k x m` and with larger better, by k.
Estimates = dict[int, np.ndarray]


@dataclass(frozen=True, kw_only=True, eq=False)
class Run:
    """One method's run on one problem with one seed, in the problem's own units and signs.

    Attributes:
        method: The method's name.
        problem: The problem's name.
        seed: The run's seed.
        route: "lockstep" if it was advanced together with others, "minimize" if it went alone
            through the loop of `minimize`, and "external" for another library's.
        X: The `n x d` evaluated points, with a choice as its position.
        Y: Their `n x m` outcomes as observed, with NaN where an evaluation failed.
        best: After each evaluation, the best feasible value, or with several objectives the
            hypervolume. Under noise it is the true one of the recommended points.
        regret: The gap from `best` to the optimum. It is infinite while no point is feasible.
        num_objectives: How many columns of Y are objectives.
        is_maximised: Whether a larger `best` is better.
        seconds: Its share of the CPU time of the runs that it was advanced with.
        first_error: Why its first evaluation that failed did so, if any did.
    """

    method: str
    problem: str
    seed: int
    route: Route
    X: np.ndarray
    Y: np.ndarray
    best: np.ndarray
    regret: np.ndarray
    num_objectives: int
    is_maximised: bool
    seconds: float
    first_error: str


def finished_run(
    names: tuple[str, str],
    route: Route,
    evaluations: Evaluations,
    seconds: float,
    estimates: Estimates,
    recommended: np.ndarray | None = None,
) -> Run:
    """The record of a run.

    Args:
        names: Those of the method and the problem.
        route: How it was run.
        evaluations: All of them.
        seconds: The CPU time.
        estimates: What the recommended points are chosen by under noise.
        recommended: The true outcomes of the point that the method itself recommends at the end.
    """
    problem = evaluations.problem
    attained = _attained_so_far(evaluations, estimates)
    if recommended is not None:
        attained[-1] = _attained(recommended[None] * problem.signs, problem)
    sign = problem.signs[0] if problem.num_objectives == 1 else 1.0
    optimum = np.nan if problem.optimum is None else float(problem.optimum)
    return Run(
        method=names[0],
        problem=names[1],
        seed=evaluations.seed,
        route=route,
        X=evaluations.X,
        Y=_nan_unless_finite(evaluations.observed),
        best=sign * attained,
        regret=sign * optimum - attained,
        num_objectives=problem.num_objectives,
        is_maximised=bool(sign > 0),
        seconds=seconds,
        first_error=evaluations.first_error,
    )


def _nan_unless_finite(Y: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(Y), Y, np.nan)


def _is_eligible(Y: np.ndarray, num_objectives: int) -> np.ndarray:
    """Which rows have every outcome, and meet the constraints."""
    return np.isfinite(Y).all(1) & (Y[:, num_objectives:] <= 0).all(1)


def _attained(Y: np.ndarray, problem: Problem) -> float:
    """The best feasible value or the hypervolume of some outcomes, in which larger is better."""
    k = problem.num_objectives
    values = Y[_is_eligible(Y, k), :k]
    if k == 1:
        return float(values.max(initial=-np.inf))
    corner = check.as_double("ref_point", problem.ref_point).cpu().numpy() * problem.signs[:k]
    values = values[(values > corner).all(1)]
    return float(moocore.hypervolume(values, ref=corner, maximise=True)) if len(values) else 0.0


def _attained_so_far(evaluations: Evaluations, estimates: Estimates) -> np.ndarray:
    """After each evaluation, the true worth of the points that seem best by then.

    They are chosen by the latest `estimates`, and before the first of those as observed.
    """
    problem = evaluations.problem
    k = problem.num_objectives
    true = evaluations.true * problem.signs
    if k == 1 and not problem.is_noisy:
        return np.maximum.accumulate(np.where(_is_eligible(true, k), true[:, 0], -np.inf))

    observed = evaluations.observed * problem.signs
    attained = np.zeros(len(true))
    worth_of: dict[bytes, float] = {}
    latest = None
    for n in range(1, len(true) + 1):
        latest = estimates.get(n, latest)
        seen = observed[:n] if latest is None else latest
        rows = np.flatnonzero(_is_eligible(seen, k))
        rows = rows[non_dominated(seen[rows, :k])]
        if rows.tobytes() not in worth_of:
            worth_of[rows.tobytes()] = _attained(true[rows], problem)
        attained[n - 1] = worth_of[rows.tobytes()]
    return attained


@torch.no_grad()
def estimates_under_noise(runs: Sequence[Evaluations], n_init: int, q: int) -> list[Estimates]:
    """For each of R equally long runs in one space, the default GP's predictions after each batch.

    The same kind of model judges every method, and at the end it is that of `minimize(noisy=True)`.
    """
    first = runs[0]
    space = first.space
    n = len(first.X)
    estimates: list[Estimates] = [{} for _ in runs]
    if not first.problem.is_noisy or n > MOST_POINTS:
        return estimates

    X = torch.stack([space.encode(run.X) for run in runs], 1)
    observed = np.stack([_nan_unless_finite(run.observed) for run in runs], 1)
    Y: Tensor = space.box.tensor(observed * first.problem.signs)
    gps = RefittedGPs([RefittedGP(space.model_categories) for _ in runs])
    for size in [*range(n_init, n, q), n]:
        factories: list[RefittedGP] = [gps]
        if size == n:
            kernels = candidate_kernels(True, first.m, space)
            factories = [gps.fresh(kernel=name) for name in kernels]
        models = [factory(X[:size], Y[:size], space.box.bounds) for factory in factories]
        means = [posterior_mean(model, X[:size]) for model in models]
        tables = [host_tables(torch.lerp(mean, Y[:size], NUGGET_SHARE)) for mean in means]
        for r, own in enumerate(estimates):
            likeliest = np.argmax([factory.each[r].log_posterior for factory in factories])
            own[size] = tables[likeliest][r]
    return estimates
