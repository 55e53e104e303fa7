"""One class for each of BoTorch's optimizers: how its arguments bear on the fast routes."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from torch import Tensor

from botorch_ext.accel.closed_forms import ClosedForm
from botorch_ext.accel.drop_in.call import Call, Result, Work
from botorch_ext.accel.drop_in.knowledge_search import KnowledgeSearch
from botorch_ext.accel.drop_in.multistart import (
    CopySearch,
    GainSearch,
    Multistart,
    is_between_points,
    is_readable,
    needs_scipy,
)
from botorch_ext.accel.drop_in.routes import Route
from botorch_ext.accel.fallback import FallBack, is_plain_box
from botorch_ext.accel.forwards.knowledge import KnowledgeGradient
from botorch_ext.accel.frozen_copy import FrozenCopy
from botorch_ext.accel.internals import remaining_choices
from botorch_ext.acquisition.outcomes import NoClosedForm
from botorch_ext.numerics.chunks import map_rows
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.regions.polytope import EmptyRegion
from botorch_ext.optim.generators.arguments import ConstraintsOfCall, read_linear
from botorch_ext.optim.greedy import GreedySearch
from botorch_ext.optim.search.greedy_batch import LazyScores, greedy_batch

# At so many points of the space the acquisition function and its model are tried out.
_TRIAL_POINTS = 64
# Options that make no sense for a gain, which bounds its own memory and is a logarithm.
_NOT_FOR_A_GAIN = ("alpha", "batch_limit", "init_batch_limit", "nonnegative")
# The options that the greedy search honours, or that only tune BoTorch's own.
_PLAIN_OPTIONS = {
    *("maxiter", "seed", "method", "eta", "n_burnin", "n_thinning"),
    "max_optimization_problem_aggregation_size",
}
# The length of the joint ascent that follows a greedy batch.
_JOINT_ITERATIONS = 10
# An iteration of L-BFGS-B, with its line search and gradients, costs about so many plain calls.
_CALLS_PER_ITERATION = 4


def trial_points_of(bounds: Tensor, levels: Mapping[int, Sequence[float]]) -> Tensor:
    """Points of a box, the same every time. Some columns run through the levels that they take."""
    X = Box(bounds).sample(_TRIAL_POINTS, np.random.default_rng(0)).clone()
    for column, values in levels.items():
        X[:, column] = X.new_tensor(np.resize(values[: len(X)], len(X)))
    return X


def first_number(value: float | Tensor) -> float:
    """A fixed feature's value, or its first if it has one for each restart."""
    return float(torch.as_tensor(value, dtype=torch.float64).flatten()[0])


def options_for_gain(options: dict[str, Any] | None) -> dict[str, Any]:
    return {name: value for name, value in (options or {}).items() if name not in _NOT_FOR_A_GAIN}


class GradientCall(Call):
    """A call of an optimizer that needs autograd, which the caller may have turned off."""

    @property
    def linear(self) -> ConstraintsOfCall:
        """The linear inequalities and equalities."""
        return self.inequality_constraints, self.equality_constraints

    def options_for_copy(self, frozen_copy: FrozenCopy) -> dict[str, Any]:
        """The options, without the limits on memory that a fast forward does not need."""
        options = dict(self.options or {})
        if "" in frozen_copy.fast_forwards:
            # These guard the memory of a model that copies its data for each restart.
            options.pop("batch_limit", None)
            options.pop("init_batch_limit", None)
        return options

    def to_botorch(self) -> Result:
        with torch.enable_grad():
            return super().to_botorch()


class MultistartCall(GradientCall):
    """A call of an optimizer that takes an `ic_generator` and a `gen_candidates`."""

    home = "botorch.optim.optimize"

    @property
    def seed(self) -> int | None:
        seed = (self.options or {}).get("seed")
        # BoTorch's may be negative, and NumPy's may not.
        return None if seed is None else int(seed) % 2**64

    def work_of_searches(self, count: int) -> Work | None:
        """The work of so many multistart searches, if `maxiter` may make it small."""
        max_iter = (self.options or {}).get("maxiter")
        if not isinstance(max_iter, int):
            return None
        points = (self.raw_samples or 0) + max_iter * self.num_restarts
        return Work(points=count * points, calls=count * _CALLS_PER_ITERATION * (1 + max_iter))

    def check_closed_form(self) -> None:
        if self.ic_generator is not None:
            raise NoClosedForm("an `ic_generator` reads the acquisition function")
        if self.ic_gen_kwargs and (self.options or {}).get("sample_around_best"):
            raise NoClosedForm("`sample_around_best` reads the acquisition function")
        # BoTorch takes the size of a batch from any starts that it is given, whatever q is.
        starts = self.batch_initial_conditions
        if starts is not None and starts.shape[-2:-1] != (1,):
            raise NoClosedForm("whole batches are given as starts")

    def with_search(self, search: Multistart) -> Self:
        """The call with that search's ascents, and with its starts unless it has other ones."""
        initialiser = self.ic_generator
        has_raw_samples = self.raw_samples is not None and not self.nonlinear_inequality_constraints
        if initialiser is None and has_raw_samples and not self.ic_gen_kwargs:
            initialiser = search.starts
        return self.replace(ic_generator=initialiser, gen_candidates=search.candidates)

    def maximise_copy(self, route: Route, frozen_copy: FrozenCopy) -> Result:
        fast_forward = frozen_copy.fast_forwards.get("")
        kind = KnowledgeSearch if isinstance(fast_forward, KnowledgeGradient) else CopySearch
        search = kind(frozen_copy, self.seed, wants_all=not self.return_best_only)
        call = self.replace(
            acq_function=frozen_copy.acqf, options=self.options_for_copy(frozen_copy)
        )
        X, values = call.with_search(search).to_botorch()

        is_confirmed = search.has_run and self.post_processing_func is None
        if is_confirmed or isinstance(frozen_copy.acqf, OneShotAcquisitionFunction):
            return X, values
        return X, self.confirmed_values(frozen_copy, X, values)


class ContinuousCall(MultistartCall):
    """A call of `optimize_acqf`."""

    name = "optimize_acqf"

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

    @property
    def _fixes_by_restart(self) -> bool:
        """Whether a fixed feature has a value for each restart."""
        return any(torch.as_tensor(v).numel() > 1 for v in (self.fixed_features or {}).values())

    def trial_points(self) -> Tensor:
        if self.acq_function_sequence is not None:
            raise FallBack("the call has an `acq_function_sequence`")
        if self.gen_candidates is not None:
            raise FallBack("the call has its own `gen_candidates`")
        if self.batch_initial_conditions is not None and self.batch_initial_conditions.dim() != 3:
            raise FallBack("the starts are not `b x q x d`")
        if not is_plain_box(self.bounds):
            raise FallBack("the bounds are not a finite box")
        d = self.bounds.shape[1]
        fixed = self.fixed_features or {}
        if len(fixed) >= d:
            raise FallBack("every feature is fixed")
        return trial_points_of(self.bounds, {j % d: [first_number(x)] for j, x in fixed.items()})

    def check_closed_form(self) -> None:
        super().check_closed_form()
        if self.q == 1:
            return
        nonlinear = self.nonlinear_inequality_constraints or ()
        if is_between_points(*self.linear) or not all(
            is_within_a_point for _, is_within_a_point in nonlinear
        ):
            raise NoClosedForm("a constraint is between the points of the batch")
        if self.batch_initial_conditions is not None or not self.return_best_only:
            raise NoClosedForm("whole batches are given as starts, or asked for as restarts")
        if self.sequential:
            return
        if self.post_processing_func is not None:
            raise NoClosedForm("`post_processing_func` may act on the batch as a whole")
        if self.ic_gen_kwargs or self._fixes_by_restart:
            raise NoClosedForm("the initialiser's arguments or the fixed features are for batches")

    def maximise_gains(
        self, route: Route, closed_form: ClosedForm, rng: np.random.Generator
    ) -> Tensor:
        is_joint = self.q > 1 and not self.sequential
        # As in BoTorch, the time is shared evenly among the steps.
        timeout_sec = self.timeout_sec
        if timeout_sec is not None:
            timeout_sec = timeout_sec / (self.q + is_joint)
        step = self.replace(q=1, timeout_sec=timeout_sec, options=options_for_gain(self.options))

        assert route.frozen_copy is not None
        box = self._box_for_greedy_search()
        if box is None:
            gains = closed_form.successive(self.q, rng, self.bounds)
            each = GainSearch(route.frozen_copy, rng, wants_all=not self.return_best_only)
            X = greedy_batch(gains, step.with_search(each).botorchs_point, self.q)
        else:
            settings: dict[str, Any] = {"timeout_sec": timeout_sec}
            if "maxiter" in step.options:
                settings["max_iter"] = int(step.options["maxiter"])
            raw_samples = box.sample(self.raw_samples, rng)
            num_draws = closed_form.num_draws
            search = GreedySearch(
                box, raw_samples, self.num_restarts, box.points(), rng, num_draws, settings
            )
            X = search.batch(closed_form.acqf, self.q)
        if not is_joint:
            return X
        route.frozen_copy.use_fast_forwards()
        return step._ascend_jointly(route.frozen_copy, X)

    def _box_for_greedy_search(self) -> Box | None:
        """The region to search, if the call asks only for the best point from raw samples.

        The greedy search never repeats a point, so the region must have infinitely many.
        """
        d = self.bounds.shape[1]
        is_plain = (
            is_readable(*self.linear, 1, d)
            and not self.nonlinear_inequality_constraints
            and self.post_processing_func is None
            and self.batch_initial_conditions is None
            and self.return_best_only
            and not self.ic_gen_kwargs
            and self.raw_samples is not None
            and 1 <= self.num_restarts <= self.raw_samples
            and options_for_gain(self.options).keys() <= _PLAIN_OPTIONS
            and not needs_scipy(self.options or {})
            and not self._fixes_by_restart
        )
        if not is_plain:
            return None
        fixed = {column % d: value for column, value in (self.fixed_features or {}).items()}
        box = Box(self.bounds).within(read_linear(*self.linear, 1, d)).fix(fixed)
        try:
            return box if box.size == math.inf else None
        except EmptyRegion:
            # BoTorch has the error for this, or finds a point within its own wider tolerance.
            return None

    def _ascend_jointly(self, frozen_copy: FrozenCopy, batch: Tensor) -> Tensor:
        """The batch after a few steps on all its points at once, if those improve it."""
        acqf = frozen_copy.acqf
        max_iter = min(self.options.get("maxiter", _JOINT_ITERATIONS), _JOINT_ITERATIONS)
        moved, value = self.replace(
            acq_function=acqf,
            q=len(batch),
            num_restarts=1,
            raw_samples=None,
            batch_initial_conditions=batch.unsqueeze(0).clone(),
            options=self.options | {"maxiter": max_iter},
            gen_candidates=Multistart(frozen_copy, self.seed, wants_all=False).candidates,
            return_acq_values=True,
            retry_on_optimization_warning=False,
        ).to_botorch()
        assert value is not None
        return moved if value > acqf(batch.unsqueeze(0)) else batch


class DiscreteCall(Call):
    """A call of `optimize_acqf_discrete`, which in BoTorch too is always greedy."""

    home = "botorch.optim.optimize"
    name = "optimize_acqf_discrete"

    @property
    def has_value_for_each_point(self) -> bool:
        return True

    @property
    def botorchs_work(self) -> Work | None:
        return Work(points=len(self.choices))

    @cached_property
    def _pool(self) -> Tensor:
        """The rows that may be chosen."""
        avoided = self.X_avoid if self.unique else None
        return remaining_choices(self.choices, avoided, self.inequality_constraints)

    def trial_points(self) -> Tensor:
        if self.choices.dim() != 2 or not self.choices.is_floating_point():
            raise FallBack("the choices are not a table of floats")
        if len(self._pool) < max(self.q, 1):
            raise FallBack("fewer than q choices remain")
        return self._pool[:: max(1, len(self._pool) // _TRIAL_POINTS)]

    def maximise_gains(
        self, route: Route, closed_form: ClosedForm, rng: np.random.Generator
    ) -> Tensor:
        pool = self._pool
        is_chosen = torch.zeros(len(pool), dtype=torch.bool, device=pool.device)
        scores = LazyScores(pool)

        def maximise(gain: AcquisitionFunction) -> Tensor:
            in_chunks = partial(map_rows, gain, rows=self.max_batch_size)
            # Fewer than q rows are chosen already, so the best of the others is among the q best.
            values = scores.update(in_chunks, num_best=self.q)
            if self.unique:
                values = values.clamp_min(torch.finfo(values.dtype).min)
                values = values.masked_fill(is_chosen, -torch.inf)
            index = int(values.argmax())
            is_chosen[index] = True
            return pool[index : index + 1]

        return greedy_batch(closed_form.successive(self.q, rng, pool), maximise, self.q).clone()


class LocalSearchCall(Call):
    """A call of `optimize_acqf_discrete_local_search`, which in BoTorch too is always greedy."""

    home = "botorch.optim.optimize"
    name = "optimize_acqf_discrete_local_search"

    @property
    def botorchs_work(self) -> Work | None:
        size = math.prod(map(len, self.discrete_choices))
        # Each restart scores a point and its neighbours, and then those of at least one more.
        return Work(points=min(size, self.raw_samples), calls=4 * min(size, self.num_restarts))

    def trial_points(self) -> Tensor:
        choices = self.discrete_choices
        if not len(choices) or not all(map(_is_list_of_floats, choices)):
            raise FallBack("the choices are not lists of floats")
        bounds = torch.stack([torch.stack(values.aminmax()) for values in choices], 1)
        return trial_points_of(bounds, {j: values.tolist() for j, values in enumerate(choices)})

    def maximise_gains(
        self, route: Route, closed_form: ClosedForm, rng: np.random.Generator
    ) -> Tensor:
        step = self.replace(q=1, return_acq_values=False)

        def maximise(gain: AcquisitionFunction) -> Tensor:
            nonlocal step
            point = step.botorchs_point(gain)
            avoided = step.X_avoid
            if self.unique:
                avoided = point if avoided is None else torch.cat([avoided, point])
            # As in BoTorch, given starts serve only the first point.
            step = step.replace(X_avoid=avoided, batch_initial_conditions=None)
            return point

        assert route.trial_points is not None
        gains = closed_form.successive(self.q, rng, route.trial_points)
        return greedy_batch(gains, maximise, self.q)

    def shaped_value(self, values: Tensor, X: Tensor) -> Tensor:
        return values


def _is_list_of_floats(values: object) -> bool:
    if not isinstance(values, Tensor):
        return False
    return values.dim() == 1 and len(values) > 0 and values.is_floating_point()
