"""An evolutionary generator for `optimize_acqf`."""

from functools import partial
from typing import Any

import numpy as np
from botorch.acquisition import AcquisitionFunction
from pymoo.algorithms.soo.nonconvex.ga import GA
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.numerics.regions.box import Box
from botorch_ext.optim.evolutionary import run_pymoo
from botorch_ext.optim.generators.arguments import Bound, FixedFeatures, refuse_constraints
from botorch_ext.optim.generators.population import run_as_generator
from botorch_ext.optim.search.scoring import best_first, score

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
        acquisition_function: The criterion.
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
        >>> criterion = LogMGFI(SingleTaskGP(X, Y), Y.max(), t=1.0)
        >>> options = {"gen_candidates": gen_candidates_evolution}
        >>> optimize_acqf(criterion, bounds, 1, 4, 64, **options)[0].shape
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
    criterion: AcquisitionFunction,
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
        return score(criterion, X).unsqueeze(-1)

    run_pymoo(algorithm, objective, 1, box, generations, rng, deadline)
    points = box.points(*archive).cpu().unique(dim=0).to(starts.device)
    ranked = points[best_first(score(criterion, points))]
    return box.points(ranked, starts)[: len(starts)]
