"""One call of `optimize_acqf`: its route, and the closed form under its arguments."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import botorch.optim
import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.generation.gen import TGenCandidates
from botorch.optim.initializers import TGenInitialConditions
from torch import Tensor

from botorch_ext.acquisition.readers.reading import Reading
from botorch_ext.numerics.box import Box
from botorch_ext.numerics.polytope import EmptyRegion
from botorch_ext.numerics.sampling import generator
from botorch_ext.optim.drop_in.arguments import (
    LinearConstraints,
    Options,
    check_batch_size,
    check_initialiser,
    is_on_one_point,
    is_plain_box,
    linear_rows,
    options_for_gain,
)
from botorch_ext.optim.drop_in.closed_form import batch_by_steps, holds_at, sequential_values
from botorch_ext.optim.drop_in.routes import Route, botorchs_route, find_route, probed_points
from botorch_ext.optim.generators.lbfgs import gen_candidates_lbfgs
from botorch_ext.optim.greedy import GreedySearch

# The options that this package's own multistart honours.
_PLAIN_OPTIONS = {"maxiter", "seed"}
# The length of the joint ascent from a greedy batch.
_JOINT_ITERATIONS = 10


@dataclass(frozen=True, kw_only=True)
class Call:
    """The arguments of `botorch.optim.optimize_acqf`."""

    acq_function: AcquisitionFunction | None
    bounds: Tensor
    q: int
    num_restarts: int
    raw_samples: int | None
    options: Options = None
    inequality_constraints: LinearConstraints = None
    equality_constraints: LinearConstraints = None
    nonlinear_inequality_constraints: list[tuple[Callable, bool]] | None = None
    fixed_features: Mapping[int, float | Tensor] | None = None
    post_processing_func: Callable[[Tensor], Tensor] | None = None
    batch_initial_conditions: Tensor | None = None
    return_best_only: bool = True
    gen_candidates: TGenCandidates | None = None
    sequential: bool = False
    acq_function_sequence: list[AcquisitionFunction] | None = None
    ic_generator: TGenInitialConditions | None = None
    timeout_sec: float | None = None
    return_acq_values: bool = True
    return_full_tree: bool = False
    retry_on_optimization_warning: bool = True
    ic_gen_kwargs: dict[str, Any] = field(default_factory=dict)

    def to_botorch(self) -> tuple[Tensor, Tensor | None]:
        """BoTorch's result."""
        arguments = dict(vars(self))
        further = arguments.pop("ic_gen_kwargs")
        with torch.enable_grad():
            return botorch.optim.optimize_acqf(**arguments, **further)

    @property
    def linear_constraints(self) -> list[tuple[Tensor, Tensor, float]]:
        """Those of both kinds."""
        return [*(self.inequality_constraints or ()), *(self.equality_constraints or ())]

    @property
    def ties_points_together(self) -> bool:
        """Whether a constraint is between the points of a batch."""
        nonlinear = self.nonlinear_inequality_constraints or ()
        return any(indices.dim() > 1 for indices, _, _ in self.linear_constraints) or not all(
            is_within_a_point for _, is_within_a_point in nonlinear
        )

    @property
    def is_plain(self) -> bool:
        """Whether it asks for nothing but the best point in a box or polytope, from raw samples."""
        fixed_values = (self.fixed_features or {}).values()
        return (
            all(is_on_one_point(row, self.bounds.shape[1]) for row in self.linear_constraints)
            and not self.nonlinear_inequality_constraints
            and self.post_processing_func is None
            and self.batch_initial_conditions is None
            and self.return_best_only
            and not self.ic_gen_kwargs
            and self.raw_samples is not None
            and 1 <= self.num_restarts <= self.raw_samples
            and options_for_gain(self.options).keys() <= _PLAIN_OPTIONS
            and all(torch.as_tensor(value).numel() == 1 for value in fixed_values)
        )


def route_of(call: Call) -> Route:
    """The fastest route that the criterion and the other arguments allow."""
    if call.acq_function is None or call.acq_function_sequence is not None:
        return botorchs_route("the call has an `acq_function_sequence`, or no criterion")
    if call.gen_candidates is not None:
        return botorchs_route("the call has its own `gen_candidates`")
    if not is_plain_box(call.bounds):
        return botorchs_route("the bounds are not a finite box")
    box = Box(call.bounds)
    if len(call.fixed_features or ()) >= box.d:
        return botorchs_route("every feature is fixed")

    X = probed_points(box).clone()
    for column, value in (call.fixed_features or {}).items():
        X[:, column % box.d] = torch.as_tensor(value, dtype=X.dtype).flatten()[0]
    route = find_route(call.acq_function, X)
    check_batch_size(route, call.q)
    check_initialiser(route, call.options, call.ic_generator is not None)
    if route.reading is not None and call.q > 1:
        if call.ties_points_together:
            route.rule_out_closed_form("a constraint is between the points of the batch")
        elif call.batch_initial_conditions is not None or not call.return_best_only:
            route.rule_out_closed_form(
                "whole batches are given as starts, or asked for as restarts"
            )
        elif call.post_processing_func is not None and not call.sequential:
            route.rule_out_closed_form("`post_processing_func` may act on the batch as a whole")
    return route


def by_closed_form(call: Call, route: Route) -> tuple[Tensor, Tensor | None] | None:
    """The result, or None if the closed form turns out not to hold or no point is feasible."""
    assert route.reading is not None and route.twin is not None
    rng = generator((call.options or {}).get("seed"))
    is_joint = call.q > 1 and not call.sequential
    # As in BoTorch, the time is shared evenly among the steps.
    timeout_sec = call.timeout_sec
    if timeout_sec is not None:
        timeout_sec = timeout_sec / (call.q + is_joint)
    step = replace(call, q=1, timeout_sec=timeout_sec, options=options_for_gain(call.options))

    if call.is_plain:
        try:
            X = _by_own_search(step, route.reading, call.q, rng)
        except EmptyRegion:
            # BoTorch has the error for this.
            return None
    else:
        X = batch_by_steps(
            route.reading, call.q, partial(_by_botorchs_search, step), rng, call.bounds
        )
    if is_joint:
        X = _joint_ascent(replace(call, timeout_sec=timeout_sec), route.twin, X)
    if not holds_at(route, X):
        return None

    if not call.return_acq_values:
        return X, None
    if call.q > 1 and call.sequential:
        return X, sequential_values(route, X, rng)
    if call.return_best_only:
        return X, route.twin(X.unsqueeze(0)).squeeze(0)
    return X, route.twin(X)


def _by_own_search(step: Call, reading: Reading, q: int, rng: np.random.Generator) -> Tensor:
    assert step.raw_samples is not None and step.options is not None
    d = step.bounds.shape[1]
    fixed = {column % d: value for column, value in (step.fixed_features or {}).items()}
    linear = linear_rows(step.inequality_constraints, step.equality_constraints, d)
    box = Box(step.bounds).within(linear).fix(fixed)
    settings: dict[str, Any] = {"timeout_sec": step.timeout_sec}
    if "maxiter" in step.options:
        settings["max_iter"] = step.options["maxiter"]
    raw_samples = box.sample(step.raw_samples, rng)
    search = GreedySearch(
        box, raw_samples, step.num_restarts, box.points(), rng, reading.num_draws, settings
    )
    return search.batch(reading.criterion, q)


def _by_botorchs_search(step: Call, gain: AcquisitionFunction) -> Tensor:
    """BoTorch's function honours all its arguments, and the gain makes its every call cheap."""
    X, _ = replace(step, acq_function=gain, gen_candidates=gen_candidates_lbfgs).to_botorch()
    return X


def _joint_ascent(call: Call, twin: AcquisitionFunction, batch: Tensor) -> Tensor:
    """The batch after a few steps on all its points at once, if those improve it."""
    options = options_for_gain(call.options)
    options["maxiter"] = min(options.get("maxiter", _JOINT_ITERATIONS), _JOINT_ITERATIONS)
    ascent = replace(
        call,
        acq_function=twin,
        num_restarts=1,
        raw_samples=None,
        batch_initial_conditions=batch.unsqueeze(0).clone(),
        options=options,
        gen_candidates=gen_candidates_lbfgs,
        return_acq_values=True,
        retry_on_optimization_warning=False,
    )
    moved, value = ascent.to_botorch()
    assert value is not None
    return moved if value > twin(batch.unsqueeze(0)) else batch
