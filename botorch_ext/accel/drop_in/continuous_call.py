"""One call of `optimize_acqf`: its route, and the closed form under its arguments."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import botorch.optim
import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext.accel.drop_in.arguments import (
    check_batch_size,
    check_initialiser,
    is_on_one_point,
    is_plain_box,
    linear_rows,
    options_for_gain,
    starts_have_one_point,
)
from botorch_ext.accel.drop_in.call import Result
from botorch_ext.accel.drop_in.multistart_call import MultistartCall
from botorch_ext.accel.drop_in.routes import Route, botorchs_route, find_route, probed_points
from botorch_ext.accel.drop_in.twin_search import tolerance_for
from botorch_ext.accel.drop_in.worth import Work
from botorch_ext.accel.readers.reading import Reading
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.regions.polytope import EmptyRegion
from botorch_ext.optim.generators.lbfgs import gen_candidates_lbfgs
from botorch_ext.optim.greedy import GreedySearch
from botorch_ext.optim.search.greedy_batch import greedy_batch

# The options that this package's own multistart honours.
_PLAIN_OPTIONS = {"maxiter", "seed"}
# The length of the joint ascent from a greedy batch.
_JOINT_ITERATIONS = 10


@dataclass(frozen=True, kw_only=True)
class ContinuousCall(MultistartCall):
    """The arguments of `botorch.optim.optimize_acqf`."""

    name = "optimize_acqf"

    fixed_features: Mapping[int, float | Tensor] | None = None
    sequential: bool = False
    acq_function_sequence: list[AcquisitionFunction] | None = None
    return_full_tree: bool = False

    def to_botorch(self) -> Result:
        arguments = dict(vars(self))
        further = arguments.pop("ic_gen_kwargs") or {}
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
            and not self.fixes_by_restart
        )

    @property
    def fixes_by_restart(self) -> bool:
        """Whether a fixed feature has a value for each restart."""
        return any(torch.as_tensor(v).numel() > 1 for v in (self.fixed_features or {}).values())

    @property
    def has_value_for_each_point(self) -> bool:
        return self.sequential and self.q > 1

    @property
    def points_per_search(self) -> int:
        if self.batch_initial_conditions is not None:
            return self.batch_initial_conditions.shape[-2]
        return 1 if self.sequential else self.q

    @property
    def botorchs_work(self) -> Work | None:
        return self.work_of_searches(1)

    def route(self) -> Route:
        if self.acq_function is None or self.acq_function_sequence is not None:
            return botorchs_route("the call has an `acq_function_sequence`, or no criterion")
        if self.gen_candidates is not None:
            return botorchs_route("the call has its own `gen_candidates`")
        if self.batch_initial_conditions is not None and self.batch_initial_conditions.dim() != 3:
            return botorchs_route("the starts are not `b x q x d`")
        if not is_plain_box(self.bounds):
            return botorchs_route("the bounds are not a finite box")
        box = Box(self.bounds)
        if len(self.fixed_features or ()) >= box.d:
            return botorchs_route("every feature is fixed")

        X = probed_points(box).clone()
        for column, value in (self.fixed_features or {}).items():
            X[:, column % box.d] = torch.as_tensor(value, dtype=X.dtype).flatten()[0]
        route = find_route(self.acq_function, X)
        check_batch_size(route, self.q)
        check_initialiser(route, self.options, self.ic_generator is not None)
        if route.reading is not None and (obstacle := self._against_point_by_point()):
            route.rule_out_closed_form(obstacle)
        return route

    def _against_point_by_point(self) -> str | None:
        """Why the batch cannot be built by one search for each of its points, if so."""
        if not starts_have_one_point(self.batch_initial_conditions):
            return "whole batches are given as starts"
        if self.q == 1:
            return None
        if self.ties_points_together:
            return "a constraint is between the points of the batch"
        if self.batch_initial_conditions is not None or not self.return_best_only:
            return "whole batches are given as starts, or asked for as restarts"
        if self.sequential:
            return None
        if self.post_processing_func is not None:
            return "`post_processing_func` may act on the batch as a whole"
        if self.ic_gen_kwargs or self.fixes_by_restart:
            return "the initialiser's arguments or the fixed features are those of whole batches"
        return None

    def by_closed_form(self, route: Route, rng: np.random.Generator) -> Tensor:
        assert route.reading is not None and route.twin is not None
        is_joint = self.q > 1 and not self.sequential
        # As in BoTorch, the time is shared evenly among the steps.
        timeout_sec = self.timeout_sec
        if timeout_sec is not None:
            timeout_sec = timeout_sec / (self.q + is_joint)
        step = replace(self, q=1, timeout_sec=timeout_sec, options=options_for_gain(self.options))

        box = self._box_with_room()
        if box is None:
            gains = route.reading.successive(self.q, rng, self.bounds)
            X = greedy_batch(gains, step.botorchs_point, self.q)
        else:
            X = _by_own_search(step, box, route.reading, self.q, rng)
        if is_joint:
            route.twin.take_shortcuts()
            X = _joint_ascent(replace(self, timeout_sec=timeout_sec), route.twin.criterion, X)
        return X

    def _box_with_room(self) -> Box | None:
        """The region for our own search, if that can serve. It never repeats a point."""
        if not self.is_plain:
            return None
        d = self.bounds.shape[1]
        fixed = {column % d: value for column, value in (self.fixed_features or {}).items()}
        linear = linear_rows(self.inequality_constraints, self.equality_constraints, d)
        box = Box(self.bounds).within(linear).fix(fixed)
        try:
            return box if box.size == math.inf else None
        except EmptyRegion:
            # BoTorch has the error for this, or finds a point within its own wider tolerance.
            return None


def _by_own_search(
    step: ContinuousCall, box: Box, reading: Reading, q: int, rng: np.random.Generator
) -> Tensor:
    assert step.raw_samples is not None and step.options is not None
    settings: dict[str, Any] = {"timeout_sec": step.timeout_sec}
    if "maxiter" in step.options:
        settings["max_iter"] = int(step.options["maxiter"])
    raw_samples = box.sample(step.raw_samples, rng)
    search = GreedySearch(
        box, raw_samples, step.num_restarts, box.points(), rng, reading.num_draws, settings
    )
    return search.batch(reading.criterion, q)


def _joint_ascent(call: ContinuousCall, twin: AcquisitionFunction, batch: Tensor) -> Tensor:
    """The batch after a few steps on all its points at once, if those improve it."""
    options = options_for_gain(call.options)
    options["maxiter"] = min(options.get("maxiter", _JOINT_ITERATIONS), _JOINT_ITERATIONS)
    options["tolerance"] = tolerance_for(twin)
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
