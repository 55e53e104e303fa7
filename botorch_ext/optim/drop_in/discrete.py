"""`optimize_acqf_mixed` and `optimize_acqf_discrete`, which in BoTorch too are always greedy."""

from collections.abc import Callable
from functools import partial
from typing import Any

import botorch.optim
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.generation.gen import TGenCandidates
from botorch.optim.initializers import TGenInitialConditions
from torch import Tensor

from botorch_ext._botorch import remaining_choices
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.box import Box
from botorch_ext.numerics.sampling import generator
from botorch_ext.optim.drop_in.arguments import (
    LinearConstraints,
    Options,
    bounds_tensor,
    check_batch_size,
    check_initialiser,
    is_plain_box,
    options_for_gain,
)
from botorch_ext.optim.drop_in.closed_form import batch_by_steps, holds_at, sequential_values
from botorch_ext.optim.drop_in.routes import Route, find_route, probed_points, some_rows
from botorch_ext.optim.generators.lbfgs import gen_candidates_lbfgs
from botorch_ext.optim.search.lazy import LazyScores
from botorch_ext.optim.search.scoring import score


def optimize_acqf_mixed(
    acq_function: AcquisitionFunction,
    bounds: Tensor | Box,
    q: int,
    num_restarts: int,
    fixed_features_list: list[dict[int, float]],
    raw_samples: int | None = None,
    options: Options = None,
    inequality_constraints: LinearConstraints = None,
    equality_constraints: LinearConstraints = None,
    nonlinear_inequality_constraints: list[tuple[Callable, bool]] | None = None,
    post_processing_func: Callable[[Tensor], Tensor] | None = None,
    batch_initial_conditions: Tensor | None = None,
    return_best_only: bool = True,
    gen_candidates: TGenCandidates | None = None,
    ic_generator: TGenInitialConditions | None = None,
    timeout_sec: float | None = None,
    retry_on_optimization_warning: bool = True,
    ic_gen_kwargs: dict | None = None,
    return_acq_values: bool = True,
) -> tuple[Tensor, Tensor | None]:
    """`botorch.optim.optimize_acqf_mixed`, by the routes of this package's `optimize_acqf`.

    Returns:
        The `q x d` points and the value of the whole batch, as in BoTorch.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch.acquisition import qLogExpectedImprovement
        >>> from botorch_ext.optim import optimize_acqf_mixed
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> criterion = qLogExpectedImprovement(SingleTaskGP(X, Y), Y.max())
        >>> optimize_acqf_mixed(criterion, bounds, 2, 4, [{0: 0.0}, {0: 1.0}], 64)[0].shape
        torch.Size([2, 2])
    """
    bounds = bounds_tensor(bounds)
    botorchs = partial(
        botorch.optim.optimize_acqf_mixed,
        bounds=bounds,
        q=q,
        num_restarts=num_restarts,
        fixed_features_list=fixed_features_list,
        raw_samples=raw_samples,
        options=options,
        inequality_constraints=inequality_constraints,
        equality_constraints=equality_constraints,
        nonlinear_inequality_constraints=nonlinear_inequality_constraints,
        post_processing_func=post_processing_func,
        batch_initial_conditions=batch_initial_conditions,
        return_best_only=return_best_only,
        gen_candidates=gen_candidates,
        ic_generator=ic_generator,
        timeout_sec=timeout_sec,
        retry_on_optimization_warning=retry_on_optimization_warning,
        ic_gen_kwargs=ic_gen_kwargs,
        return_acq_values=return_acq_values,
    )
    is_irregular = not fixed_features_list or (q > 1 and not return_best_only)
    if gen_candidates is not None or is_irregular or not is_plain_box(bounds):
        return botorchs(acq_function)
    route = find_route(acq_function, _mixed_points(bounds, fixed_features_list))
    check_batch_size(route, q)
    check_initialiser(route, options, ic_generator is not None)

    def maximise(gain: AcquisitionFunction) -> Tensor:
        step: dict[str, Any] = {"options": options_for_gain(options)}
        if timeout_sec:
            step["timeout_sec"] = timeout_sec / q
        with torch.enable_grad():
            return botorchs(gain, q=1, gen_candidates=gen_candidates_lbfgs, **step)[0]

    if route.reading is not None and route.twin is not None:
        with no_grad_allowing_autograd():
            X = batch_by_steps(
                route.reading, q, maximise, generator((options or {}).get("seed")), bounds
            )
            if holds_at(route, X):
                if not return_acq_values:
                    return X, None
                # BoTorch gives the value of one point no dimension, and that of a batch one.
                values = route.twin(X)
                return X, values.squeeze(0) if q == 1 and return_best_only else values
    if route.frozen_twin is not None:
        return botorchs(route.frozen_twin, gen_candidates=gen_candidates_lbfgs)
    return botorchs(acq_function)


def _mixed_points(bounds: Tensor, fixed_features_list: list[dict[int, float]]) -> Tensor:
    """Points to probe at, with each of the fixed settings in turn."""
    X = probed_points(Box(bounds)).clone()
    for row, features in enumerate(fixed_features_list[: len(X)]):
        for column, value in features.items():
            X[row :: len(fixed_features_list), column] = value
    return X


def optimize_acqf_discrete(
    acq_function: AcquisitionFunction,
    q: int,
    choices: Tensor,
    max_batch_size: int = 2048,
    unique: bool = True,
    return_acq_values: bool = True,
    X_avoid: Tensor | None = None,
    inequality_constraints: LinearConstraints = None,
) -> tuple[Tensor, Tensor | None]:
    """`botorch.optim.optimize_acqf_discrete`, by the routes of this package's `optimize_acqf`.

    Returns:
        The `q x d` points and the value of each given those before it, as in BoTorch.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch.acquisition import qLogExpectedImprovement
        >>> from botorch_ext.optim import optimize_acqf_discrete
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> criterion = qLogExpectedImprovement(SingleTaskGP(X, Y), Y.max())
        >>> optimize_acqf_discrete(criterion, 3, torch.rand(500, 2, dtype=torch.float64))[0].shape
        torch.Size([3, 2])
    """
    botorchs = partial(
        botorch.optim.optimize_acqf_discrete,
        q=q,
        choices=choices,
        max_batch_size=max_batch_size,
        unique=unique,
        return_acq_values=return_acq_values,
        X_avoid=X_avoid,
        inequality_constraints=inequality_constraints,
    )
    if choices.dim() != 2 or not choices.is_floating_point():
        return botorchs(acq_function)
    avoided = X_avoid if unique else None
    pool = remaining_choices(choices, avoided, inequality_constraints)
    if len(pool) < q or not len(pool):
        # BoTorch has the warning or the error for this.
        return botorchs(acq_function)

    route = find_route(acq_function, some_rows(pool))
    check_batch_size(route, q)
    if route.reading is not None:
        with no_grad_allowing_autograd():
            result = _from_pool(route, q, pool, max_batch_size, unique)
        if result is not None:
            X, values = result
            return X, values if return_acq_values else None
    return botorchs(route.frozen_twin or acq_function)


def _from_pool(
    route: Route, q: int, pool: Tensor, max_batch_size: int, unique: bool
) -> tuple[Tensor, Tensor] | None:
    """The result, or None if the closed form turns out not to hold at the points found."""
    assert route.reading is not None and route.twin is not None
    is_chosen = torch.zeros(len(pool), dtype=torch.bool, device=pool.device)

    scores = LazyScores(pool)

    def maximise(gain: AcquisitionFunction) -> Tensor:
        def in_chunks(rows: Tensor) -> Tensor:
            return torch.cat([score(gain, chunk) for chunk in rows.split(max_batch_size)])

        # Fewer than q rows are chosen already, so the best of the others is among the q best.
        values = scores.update(in_chunks, num_best=q)
        if unique:
            values = values.clamp_min(torch.finfo(values.dtype).min)
            values = values.masked_fill(is_chosen, -torch.inf)
        index = int(values.argmax())
        is_chosen[index] = True
        return pool[index : index + 1]

    rng = generator(None)
    X = batch_by_steps(route.reading, q, maximise, rng, pool).clone()
    if not holds_at(route, X):
        return None
    if q == 1:
        return X, route.twin(X.unsqueeze(0)).squeeze(0)
    return X, sequential_values(route, X, rng)
