"""One class for each of BoTorch's optimizers: how its arguments bear on the fast routes."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.optim import optimize_mixed
from torch import Tensor

from botorch_ext.accel.closed_forms import ClosedForm
from botorch_ext.accel.drop_in.call import Call, Result, Work
from botorch_ext.accel.drop_in.multistart import CopySearch, KnowledgeSearch, tolerance_for
from botorch_ext.accel.drop_in.routes import Route
from botorch_ext.accel.fallback import FallBack, is_plain_box
from botorch_ext.accel.forwards.knowledge import KnowledgeGradient
from botorch_ext.accel.frozen_copy import FrozenCopy
from botorch_ext.accel.hypervolume import built_or_stand_in
from botorch_ext.accel.internals import remaining_choices
from botorch_ext.acquisition.outcomes import NoClosedForm
from botorch_ext.numerics.chunks import map_rows
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.regions.polytope import EmptyRegion, LinearRows
from botorch_ext.optim.generators.lbfgs import gen_candidates_lbfgs
from botorch_ext.optim.greedy import GreedySearch
from botorch_ext.optim.search.greedy_batch import LazyScores, greedy_batch

# BoTorch's (indices, coefficients, right-hand side).
LinearConstraint = tuple[Tensor, Tensor, float]

# At so many points of the space the acquisition function and its model are tried out.
_TRIAL_POINTS = 64
# Options that make no sense for a gain, which bounds its own memory and is a logarithm.
_NOT_FOR_A_GAIN = ("alpha", "batch_limit", "init_batch_limit", "nonnegative")
# The options that this package's own multistart honours.
_PLAIN_OPTIONS = {"maxiter", "seed"}
# The length of the joint ascent that follows a greedy batch.
_JOINT_ITERATIONS = 10
# An iteration of L-BFGS-B, with its line search and gradients, costs about so many plain calls.
_CALLS_PER_ITERATION = 4


def _trial_points(bounds: Tensor, levels: Mapping[int, Sequence[float]]) -> Tensor:
    """Points of a box, the same every time. Some columns run through the levels that they take."""
    X = Box(bounds).sample(_TRIAL_POINTS, np.random.default_rng(0)).clone()
    for column, values in levels.items():
        X[:, column] = X.new_tensor(np.resize(values, len(X)))
    return X


def _first_number(value: float | Tensor) -> float:
    """A fixed feature's value, or its first if it has one for each restart."""
    return float(torch.as_tensor(value, dtype=torch.float64).flatten()[0])


def _options_for_gain(options: dict[str, Any] | None) -> dict[str, Any]:
    return {name: value for name, value in (options or {}).items() if name not in _NOT_FOR_A_GAIN}


class _GradientCall(Call):
    """A call of an optimizer that needs autograd, which the caller may have turned off."""

    def to_botorch(self) -> Result:
        with torch.enable_grad():
            return super().to_botorch()


class _MultistartCall(_GradientCall):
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
        if self.ic_generator is not None or (self.options or {}).get("sample_around_best"):
            raise NoClosedForm(
                "an `ic_generator` or `sample_around_best` reads the acquisition function"
            )
        # BoTorch takes the size of a batch from any starts that it is given, whatever q is.
        starts = self.batch_initial_conditions
        if starts is not None and starts.shape[-2:-1] != (1,):
            raise NoClosedForm("whole batches are given as starts")

    def on_gain(self, gain: AcquisitionFunction) -> Self:
        return self.replace(acq_function=gain, gen_candidates=gen_candidates_lbfgs)

    def maximise_copy(self, route: Route, frozen_copy: FrozenCopy) -> Result:
        fast_forward = frozen_copy.fast_forwards.get("")
        kind = KnowledgeSearch if isinstance(fast_forward, KnowledgeGradient) else CopySearch
        search = kind(frozen_copy, self.seed, wants_all=not self.return_best_only)
        options = dict(self.options or {})
        if fast_forward is not None:
            # These guard the memory of a model that copies its data for each restart.
            options.pop("batch_limit", None)
            options.pop("init_batch_limit", None)
        initialiser = self.ic_generator
        has_raw_samples = self.raw_samples is not None and not self.nonlinear_inequality_constraints
        if initialiser is None and has_raw_samples and not self.ic_gen_kwargs:
            initialiser = search.starts
        X, values = self.replace(
            acq_function=frozen_copy.acqf,
            options=options,
            ic_generator=initialiser,
            gen_candidates=search.candidates,
        ).to_botorch()

        is_confirmed = search.has_run and self.post_processing_func is None
        if is_confirmed or isinstance(frozen_copy.acqf, OneShotAcquisitionFunction):
            return X, values
        return X, self.confirmed_values(frozen_copy, X, values)


class ContinuousCall(_MultistartCall):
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
    def _linear_constraints(self) -> list[LinearConstraint]:
        return [*(self.inequality_constraints or ()), *(self.equality_constraints or ())]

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
        return _trial_points(self.bounds, {j % d: [_first_number(x)] for j, x in fixed.items()})

    def check_closed_form(self) -> None:
        super().check_closed_form()
        if self.q == 1:
            return
        nonlinear = self.nonlinear_inequality_constraints or ()
        is_between_points = any(indices.dim() > 1 for indices, _, _ in self._linear_constraints)
        if is_between_points or not all(is_within_a_point for _, is_within_a_point in nonlinear):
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
        step = self.replace(q=1, timeout_sec=timeout_sec, options=_options_for_gain(self.options))

        box = self._box_for_own_search()
        if box is None:
            gains = closed_form.successive(self.q, rng, self.bounds)
            X = greedy_batch(gains, step.botorchs_point, self.q)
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
        assert route.frozen_copy is not None
        route.frozen_copy.use_fast_forwards()
        return step._ascend_jointly(route.frozen_copy.acqf, X)

    def _box_for_own_search(self) -> Box | None:
        """The region to search, if the call asks only for the best point from raw samples.

        This package's search never repeats a point, so the region must have infinitely many.
        """
        d = self.bounds.shape[1]
        is_plain = (
            all(_is_on_one_point(constraint, d) for constraint in self._linear_constraints)
            and not self.nonlinear_inequality_constraints
            and self.post_processing_func is None
            and self.batch_initial_conditions is None
            and self.return_best_only
            and not self.ic_gen_kwargs
            and self.raw_samples is not None
            and 1 <= self.num_restarts <= self.raw_samples
            and _options_for_gain(self.options).keys() <= _PLAIN_OPTIONS
            and not self._fixes_by_restart
        )
        if not is_plain:
            return None
        fixed = {column % d: value for column, value in (self.fixed_features or {}).items()}
        box = Box(self.bounds).within(self._linear_rows()).fix(fixed)
        try:
            return box if box.size == math.inf else None
        except EmptyRegion:
            # BoTorch has the error for this, or finds a point within its own wider tolerance.
            return None

    def _linear_rows(self) -> LinearRows | None:
        """The constraints Σ coefficients · x[indices] ≥ or = right-hand side, as a matrix."""
        constraints = self._linear_constraints
        if not constraints:
            return None
        weights = np.zeros((len(constraints), self.bounds.shape[1]))
        for row, (indices, coefficients, _) in zip(weights, constraints, strict=True):
            row[indices.tolist()] = coefficients.tolist()
        low = np.array([float(rhs) for _, _, rhs in constraints])
        high = low.copy()
        high[: len(self.inequality_constraints or ())] = np.inf
        return LinearRows(weights, low, high)

    def _ascend_jointly(self, acqf: AcquisitionFunction, batch: Tensor) -> Tensor:
        """The batch after a few steps on all its points at once, if those improve it."""
        max_iter = min(self.options.get("maxiter", _JOINT_ITERATIONS), _JOINT_ITERATIONS)
        moved, value = self.replace(
            acq_function=acqf,
            q=len(batch),
            num_restarts=1,
            raw_samples=None,
            batch_initial_conditions=batch.unsqueeze(0).clone(),
            options=self.options | {"maxiter": max_iter, "tolerance": tolerance_for(acqf)},
            gen_candidates=gen_candidates_lbfgs,
            return_acq_values=True,
            retry_on_optimization_warning=False,
        ).to_botorch()
        assert value is not None
        return moved if value > acqf(batch.unsqueeze(0)) else batch


def _is_on_one_point(constraint: LinearConstraint, d: int) -> bool:
    """Whether a linear constraint is well formed, and names each of its columns once."""
    indices, coefficients, _ = constraint
    if indices.dim() != 1 or indices.shape != coefficients.shape or indices.is_floating_point():
        return False
    columns = indices.tolist()
    return len(set(columns)) == len(columns) and all(0 <= column < d for column in columns)


class MixedCall(_MultistartCall):
    """A call of `optimize_acqf_mixed`, which in BoTorch too is always greedy."""

    name = "optimize_acqf_mixed"

    @property
    def botorchs_work(self) -> Work | None:
        settings = self.fixed_features_list
        if not (settings and is_plain_box(self.bounds)):
            return None
        if all(len(features) >= self.bounds.shape[1] for features in settings):
            return Work(points=0, calls=len(settings))
        return self.work_of_searches(len(settings))

    def trial_points(self) -> Tensor:
        settings = self.fixed_features_list
        is_irregular = not settings or (self.q > 1 and not self.return_best_only)
        if self.gen_candidates is not None or is_irregular or not is_plain_box(self.bounds):
            raise FallBack("the call has its own `gen_candidates`, or is irregular")
        X = _trial_points(self.bounds, {})
        for row, features in enumerate(settings[: len(X)]):
            for column, value in features.items():
                X[row :: len(settings), column % X.shape[1]] = _first_number(value)
        return X

    def maximise_gains(
        self, route: Route, closed_form: ClosedForm, rng: np.random.Generator
    ) -> Tensor:
        timeout_sec = self.timeout_sec / self.q if self.timeout_sec else None
        step = self.replace(q=1, options=_options_for_gain(self.options), timeout_sec=timeout_sec)
        gains = closed_form.successive(self.q, rng, self.bounds)
        return greedy_batch(gains, step.botorchs_point, self.q)

    def shaped_value(self, values: Tensor, X: Tensor) -> Tensor:
        # BoTorch gives the value of one point no dimension, and that of a batch one.
        return values if self.q > 1 else super().shaped_value(values, X)

    def final_values(self, X: Tensor, values: Tensor | None) -> Tensor | None:
        """As in BoTorch, the value of a batch is differentiable by the model's parameters."""
        acqf = built_or_stand_in(self.acq_function)
        if self.q == 1 or isinstance(acqf, OneShotAcquisitionFunction):
            return values
        return acqf(X) if torch.is_grad_enabled() else values


class AlternatingCall(_GradientCall):
    """A call of `optimize_acqf_mixed_alternating`, which in BoTorch too is always greedy."""

    home = "botorch.optim.optimize_mixed"
    name = "optimize_acqf_mixed_alternating"

    def trial_points(self) -> Tensor:
        levels = {**(self.discrete_dims or {}), **(self.cat_dims or {})}
        fixed = {column: [float(value)] for column, value in (self.fixed_features or {}).items()}
        has_known_options = (self.options or {}).keys() <= optimize_mixed.SUPPORTED_OPTIONS
        if not (is_plain_box(self.bounds) and has_known_options and levels.keys() - fixed.keys()):
            raise FallBack("the call has no free discrete column, or is irregular")
        return _trial_points(self.bounds, levels | fixed)

    def check_closed_form(self) -> None:
        if self.q > 1 and self.post_processing_func is not None:
            raise NoClosedForm("`post_processing_func` acts on each point and on the batch")

    def maximise_gains(
        self, route: Route, closed_form: ClosedForm, rng: np.random.Generator
    ) -> Tensor:
        step = self.replace(q=1, options=_options_for_gain(self.options), return_acq_values=False)
        gains = closed_form.successive(self.q, rng, self.bounds)
        return greedy_batch(gains, step.botorchs_point, self.q)

    def shaped_value(self, values: Tensor, X: Tensor) -> Tensor:
        return values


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
        return _trial_points(bounds, {j: values.tolist() for j, values in enumerate(choices)})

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
