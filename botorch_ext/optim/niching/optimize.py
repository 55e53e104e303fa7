"""Niching, as a batch optimizer and as a generator for `optimize_acqf`."""

from typing import Any

import numpy as np
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.sampling import Seed, generator
from botorch_ext.optim.generators.arguments import (
    Bound,
    FixedFeatures,
    refuse_constraints,
    refuse_one_shot,
)
from botorch_ext.optim.generators.population import run_as_generator
from botorch_ext.optim.niching.peaks import find_peaks
from botorch_ext.optim.search.pending import pending_points
from botorch_ext.optim.search.scoring import evaluate


def optimize_acqf_niching(
    acq_function: AcquisitionFunction,
    bounds: Tensor | Box,
    q: int,
    *,
    radius: float | None = None,
    generations: int = 100,
    polish: bool = True,
    X_pending: Tensor | None = None,
    fixed_features: FixedFeatures = None,
    seed: Seed = None,
    **constraints: Any,
) -> tuple[Tensor, Tensor]:
    """Find q separate local maxima by the niching DR2 evolution strategy and a gradient polish.

    Maxima are taken best first, each `radius` from the others and from pending points. If that
    leaves too few, the rest are the best points that keep this distance. The radius shrinks only
    when no such point is found.

    Args:
        acq_function: A single-point criterion.
        bounds: `2 x d`, or a `Box` with discrete columns.
        q: How many points.
        radius: The niche radius in the unit cube. By default ½ √d / q^(1/d).
        generations: Each scores 10 offspring of every search point in one call.
        polish: False is the thesis's evolution strategy alone, from random starts, whose points may
            lie on the slope of a higher peak. True starts it from promising samples, climbs from
            its points by gradient, and prefers true local maxima.
        X_pending: `k x d` points whose niches are taken.
        fixed_features: Columns to hold at a value, as in `optimize_acqf`.
        seed: Makes the batch repeatable. By default it follows `torch.manual_seed`.
        **constraints: BoTorch's constraints on the inputs, which are refused.

    Returns:
        The `q x d` points, best first, and their q values.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_ext.acquisition import LogMGFI
        >>> from botorch_ext.optim import optimize_acqf_niching
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> criterion = LogMGFI(SingleTaskGP(X, Y), Y.max(), t=1.0)
        >>> optimize_acqf_niching(criterion, bounds, q=3)[0].shape
        torch.Size([3, 2])

    Source:
        Wang (2018), "Stochastic and deterministic algorithms for continuous black-box
        optimization", section 4.5.4.
    """
    refuse_constraints("optimize_acqf_niching", constraints)
    refuse_one_shot("optimize_acqf_niching", acq_function)
    box = Box.of(bounds).fix(fixed_features)
    q = check.batch_size(q)
    pending = box.points(pending_points(acq_function), X_pending)
    X = find_peaks(
        acq_function,
        box,
        q,
        pending,
        box.points(),
        generator(seed),
        radius,
        generations,
        polish=polish,
    )
    return X, evaluate(acq_function, X)


def gen_candidates_niching(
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
    """Niching for `optimize_acqf(gen_candidates=...)`: each restart gets a maximum of its own.

    The rule is that of `optimize_acqf_niching`. Pass `return_best_only=False` to `optimize_acqf` to
    get them all.

    Args:
        initial_conditions: The `b x q x d` starts.
        acquisition_function: The criterion.
        lower_bounds: A number, or one for each of the d columns.
        upper_bounds: Likewise.
        options: `radius`, `generations`, `polish` and `seed`, as in `optimize_acqf_niching`. By
            default the seed follows from the starts. `callback` is given the best point of each
            population that is scored. `with_grad=False` polishes without the gradient. Unknown
            options are ignored.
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
        >>> from botorch_ext.optim import gen_candidates_niching
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> criterion = LogMGFI(SingleTaskGP(X, Y), Y.max(), t=1.0)
        >>> options = {"gen_candidates": gen_candidates_niching}
        >>> optimize_acqf(criterion, bounds, 1, 4, 64, **options)[0].shape
        torch.Size([1, 2])

    Source:
        Wang (2018), "Stochastic and deterministic algorithms for continuous black-box
        optimization", section 4.5.4.
    """
    refuse_constraints("gen_candidates_niching", constraints)
    options = options or {}
    settings = {key: options[key] for key in ("radius", "generations", "polish") if key in options}

    def method(
        criterion: AcquisitionFunction,
        box: Box,
        starts: Tensor,
        *,
        rng: np.random.Generator,
        deadline: float,
    ) -> Tensor:
        no_pending = box.points()
        return find_peaks(
            criterion, box, len(starts), no_pending, starts, rng, deadline=deadline, **settings
        )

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
