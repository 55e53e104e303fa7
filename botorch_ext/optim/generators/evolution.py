"""Population methods as a `gen_candidates` of BoTorch's, and an evolution strategy among them."""

import math
import time
import zlib
from collections import defaultdict
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from pymoo.algorithms.soo.nonconvex.ga import GA
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import is_log, model_of
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.sampling import generator
from botorch_ext.optim.evolutionary import run_pymoo
from botorch_ext.optim.generators.arguments import (
    Bound,
    FixedFeatures,
    as_restarts,
    read_limits,
    refuse_constraints,
)
from botorch_ext.optim.search.greedy_batch import pending_points
from botorch_ext.optim.search.scoring import best_first, nan_last, score

# Fitting a population method, which searches one box for good rows, into `optimize_acqf`.


class PopulationMethod(Protocol):
    """A search from b starts to b good single points, which ends by the `deadline` if it can."""

    def __call__(
        self,
        acqf: AcquisitionFunction,
        box: Box,
        starts: Tensor,
        *,
        rng: np.random.Generator,
        deadline: float,
    ) -> Tensor: ...


class _Flattened(AcquisitionFunction):
    """An acquisition function of q points, seen as a function of one point in q d dimensions."""

    def __init__(self, inner: AcquisitionFunction, q: int, options: dict[str, Any]) -> None:
        super().__init__(model_of(inner))
        self.inner = inner
        self.q = q
        self._log = is_log(inner)
        self.callback = options.get("callback")
        self.with_grad = options.get("with_grad", True)

    def forward(self, X: Tensor) -> Tensor:
        X = X if self.with_grad else X.detach()
        values = self.inner(X.reshape(*X.shape[:-2], self.q, -1))
        if self.callback is not None:
            best = nan_last(values).argmax()
            self.callback(X.detach().reshape(-1, X.shape[-1])[best].cpu().numpy())
        return values


def run_as_generator(
    method: PopulationMethod,
    initial_conditions: Tensor,
    acqf: AcquisitionFunction,
    lower_bounds: Bound,
    upper_bounds: Bound,
    options: dict[str, Any],
    fixed_features: FixedFeatures,
    timeout_sec: float | None,
) -> tuple[Tensor, Tensor]:
    """Run `method` as a `gen_candidates` function, once for each set of fixed features."""
    deadline = math.inf if timeout_sec is None else time.monotonic() + timeout_sec
    X = as_restarts(initial_conditions)
    b, q, d = X.shape
    lower, upper = read_limits(X, lower_bounds, upper_bounds, fixed_features)
    # `optimize_acqf` keeps the option `seed` for its initialiser, so let the starts carry it.
    rng = generator(options.get("seed", zlib.crc32(X.cpu().numpy().tobytes())))
    is_plain = q == 1 and options.get("callback") is None and options.get("with_grad", True)
    flat_criterion = acqf if is_plain else _Flattened(acqf, q, options)

    batches = {}
    for restarts in _group_by_limits(lower, upper):
        flat_box = Box(torch.stack([lower[restarts[0]], upper[restarts[0]]]).view(2, -1))
        found = flat_box.snap(X[restarts].view(len(restarts), -1))
        if flat_box.size > 1:
            found = method(flat_criterion, flat_box, found, rng=rng, deadline=deadline)
        box = Box(flat_box.bounds[:, :d])
        pending = box.points(pending_points(acqf))
        # The fantasies of a one-shot acquisition function may well share a point.
        may_repeat = box.size == 1 or isinstance(acqf, OneShotAcquisitionFunction)
        for i, restart in enumerate(restarts):
            batch = found[i].view(q, d)
            batches[restart] = batch if may_repeat else box.distinct(batch, pending, rng)

    best = torch.stack([batches[restart] for restart in range(b)])
    with torch.no_grad():
        values = nan_last(acqf(best))
    return best.view(initial_conditions.shape), values.view(initial_conditions.shape[:-2])


def _group_by_limits(lower: Tensor, upper: Tensor) -> list[list[int]]:
    """The restarts that have the same bounds and fixed features."""
    groups = defaultdict(list)
    for restart, limits in enumerate(torch.cat([lower, upper], 1).flatten(1).tolist()):
        groups[tuple(limits)].append(restart)
    return list(groups.values())


# An evolutionary generator for `optimize_acqf`.

_POPULATION = 64
_GENERATIONS = 100


def gen_candidates_evolution(
    initial_conditions: Tensor,
    acquisition_function: AcquisitionFunction,
    lower_bounds: Bound = None,
    upper_bounds: Bound = None,
    *,
    options: dict[str, Any] | None = None,
    fixed_features: FixedFeatures = None,
    timeout_sec: float | None = None,
    use_parallel_mode: bool | None = None,
    **constraints: Any,
) -> tuple[Tensor, Tensor]:
    """An evolutionary search for `optimize_acqf(gen_candidates=...)` that needs no gradient.

    It returns the best points that it met, the starts among them, one for each restart.

    Args:
        initial_conditions: The `b x q x d` starts.
        acquisition_function: The acquisition function.
        lower_bounds: A number, or one for each of the d columns.
        upper_bounds: Likewise.
        options: `algorithm` is any single-objective pymoo algorithm, or its class; it searches the
            unit cube. The default is a GA of 64 that begins with the starts. `generations` is 100.
            `seed` by default follows from the starts. `callback` is given the best point of each
            population that is scored. Unknown options are ignored.
        fixed_features: Columns to hold at a value, as in `optimize_acqf`.
        timeout_sec: When to return the best points so far.
        use_parallel_mode: Has no effect, since a population is always scored in one call.
        **constraints: BoTorch's constraints on the inputs, which are refused.

    Returns:
        The `b x q x d` candidates and their `b` values.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch.optim import optimize_acqf
        >>> from botorch_ext.acquisition import LogMGFI
        >>> from botorch_ext.optim import gen_candidates_evolution
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> acqf = LogMGFI(SingleTaskGP(X, Y), Y.max(), t=1.0)
        >>> options = {"gen_candidates": gen_candidates_evolution}
        >>> optimize_acqf(acqf, bounds, 1, 4, 64, **options)[0].shape
        torch.Size([1, 2])

    Source:
        The algorithms are those of Blank and Deb (2020), "pymoo: Multi-Objective Optimization in
        Python".
    """
    refuse_constraints("gen_candidates_evolution", constraints)
    options = options or {}
    generations = check.count("generations", options.get("generations", _GENERATIONS))
    method = partial(_evolve, algorithm=options.get("algorithm"), generations=generations)
    return run_as_generator(
        method,
        initial_conditions,
        acquisition_function,
        lower_bounds,
        upper_bounds,
        options,
        fixed_features,
        timeout_sec,
    )


def _evolve(
    acqf: AcquisitionFunction,
    box: Box,
    starts: Tensor,
    *,
    algorithm: Any,
    generations: int,
    rng: np.random.Generator,
    deadline: float,
) -> Tensor:
    if algorithm is None:
        size = max(_POPULATION, len(starts))
        first = box.to_unit(box.points(starts, box.sample(_POPULATION, rng)))[:size]
        algorithm = GA(
            len(first), sampling=first.double().cpu().numpy(), eliminate_duplicates=False
        )
    archive = [starts]

    def objective(X: Tensor) -> Tensor:
        archive.append(X)
        return score(acqf, X).unsqueeze(-1)

    run_pymoo(algorithm, objective, 1, box, generations, rng, deadline)
    points = box.points(*archive).cpu().unique(dim=0).to(starts.device)
    ranked = points[best_first(score(acqf, points))]
    return box.points(ranked, starts)[: len(starts)]
