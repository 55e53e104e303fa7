"""The calls of BoTorch's two optimizers for mixed spaces, which in BoTorch too are greedy."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Self

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from torch import Tensor

from botorch_ext._versions import optional_module
from botorch_ext.accel.closed_forms import ClosedForm
from botorch_ext.accel.drop_in.call import Result, Work
from botorch_ext.accel.drop_in.calls import (
    GradientCall,
    MultistartCall,
    first_number,
    options_for_gain,
    trial_points_of,
)
from botorch_ext.accel.drop_in.confirmation import confirm_copy
from botorch_ext.accel.drop_in.mixed_search import (
    LevelsSearch,
    Restarts,
    SettingsSearch,
    box_of_levels,
)
from botorch_ext.accel.drop_in.multistart import (
    CopySearch,
    GainSearch,
    Multistart,
    is_between_points,
    is_readable,
    needs_scipy,
)
from botorch_ext.accel.drop_in.routes import Route
from botorch_ext.accel.fallback import FallBack, check_no_gradients, is_plain_box
from botorch_ext.accel.frozen_copy import FrozenCopy
from botorch_ext.accel.hypervolume import built_or_stand_in
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.regions.polytope import EmptyRegion
from botorch_ext.optim.generators.arguments import read_linear
from botorch_ext.optim.search.greedy_batch import Maximiser, greedy_batch
from botorch_ext.optim.search.scoring import score

optimize_mixed = optional_module("botorch.optim.optimize_mixed")
OwnSearch = Callable[[AcquisitionFunction], Restarts | None]

# By so much BoTorch lets a candidate miss a linear constraint.
_FEASIBILITY_TOLERANCE = {torch.float64: 1e-6, torch.float32: 1e-5}


def _ends(levels: Sequence[float]) -> tuple[float, float]:
    """The least and the greatest level. A range may be too long to go through."""
    return (levels[0], levels[-1]) if isinstance(levels, range) else (min(levels), max(levels))


class _MixedSpaceCall(GradientCall):
    """A call that builds its batch point by point: by our own search, or else by BoTorch's."""

    @abstractmethod
    def own_search(self, search: Multistart) -> OwnSearch | None:
        """Our search for one point, if it honours all of the call's arguments."""

    def for_one_point(self, search: Multistart) -> Self:
        """The call of BoTorch's function for one point of the batch."""
        return self.replace(q=1)

    def finished(self, X: Tensor) -> Tensor:
        """The batch, after whatever BoTorch's function does to it as a whole."""
        return X

    @property
    def has_plain_constraints(self) -> bool:
        """Whether each linear constraint is well formed, and on single points."""
        is_well_formed = is_readable(*self.linear, 1, self.bounds.shape[1])
        return is_well_formed and not is_between_points(*self.linear)

    def maximise_gains(
        self, route: Route, closed_form: ClosedForm, rng: np.random.Generator
    ) -> Tensor:
        assert route.frozen_copy is not None
        wants_all = not self.return_best_only
        search = GainSearch(route.frozen_copy, rng, wants_all)
        call = self.replace(options=options_for_gain(self.options))
        maximise = call._maximiser(search) or call.for_one_point(search).botorchs_point
        gains = closed_form.successive(self.q, rng, self.bounds)
        return self.finished(greedy_batch(gains, maximise, self.q))

    def maximise_copy(self, route: Route, frozen_copy: FrozenCopy) -> Result:
        acqf = frozen_copy.acqf
        call = self.replace(options=self.options_for_copy(frozen_copy))
        maximise = None
        if not isinstance(acqf, OneShotAcquisitionFunction):
            maximise = call._maximiser(CopySearch(frozen_copy, self.seed, wants_all=False))
        if maximise is None:
            return super().maximise_copy(route, frozen_copy)

        if frozen_copy.unknown_parts:
            confirm_copy(frozen_copy, route.trial_batches(1))
        batch = [maximise(acqf)]
        if self.q > 1:
            before = acqf.X_pending
            for _ in range(self.q - 1):
                acqf.set_X_pending(torch.cat(batch if before is None else [before, *batch], -2))
                batch.append(maximise(acqf))
            acqf.set_X_pending(before)
        X = self.finished(torch.cat(batch))
        return X, self.shaped_value(confirm_copy(frozen_copy, X), X)

    def _maximiser(self, search: Multistart) -> Maximiser | None:
        own = self.own_search(search)
        return None if own is None else partial(self._best_point, own, search)

    def _best_point(self, own: OwnSearch, search: Multistart, acqf: AcquisitionFunction) -> Tensor:
        """The `1 x d` point of our search; or that of BoTorch's, if ours has no feasible one."""
        with no_grad_allowing_autograd():
            restarts = own(acqf)
        point = None if restarts is None else self._best_after_post_processing(acqf, restarts)
        return self.for_one_point(search).botorchs_point(acqf) if point is None else point

    def _best_after_post_processing(
        self, acqf: AcquisitionFunction, restarts: Restarts
    ) -> Tensor | None:
        best = restarts.ends[restarts.values.argmax()].unsqueeze(0)
        if self.post_processing_func is None:
            return best
        # The function may be slow, and seldom moves the best point.
        if torch.allclose(processed := self._post_processed(best), best, rtol=1e-9, atol=1e-12):
            return processed
        # All the ends may be rounded to one point that is taken, so the starts compete too.
        X = self._post_processed(torch.cat([restarts.ends, restarts.starts]))
        if (linear := read_linear(*self.linear, 1, X.shape[1])) is not None:
            levels = X.double().cpu().numpy() @ linear.weights.T
            misses = np.abs(levels - levels.clip(linear.low, linear.high)).max(1)
            X = X[np.flatnonzero(misses <= _FEASIBILITY_TOLERANCE[X.dtype]).tolist()]
        return X[score(acqf, X).argmax()].unsqueeze(0) if len(X) else None

    def _post_processed(self, X: Tensor) -> Tensor:
        processed = self.post_processing_func(X.unsqueeze(1).clone()).squeeze(1)
        check_no_gradients(post_processing_func=processed)
        return processed


class MixedCall(_MixedSpaceCall, MultistartCall):
    """A call of `optimize_acqf_mixed`."""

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
        X = trial_points_of(self.bounds, {})
        for row, features in enumerate(settings[: len(X)]):
            for column, value in features.items():
                X[row :: len(settings), column % X.shape[1]] = first_number(value)
        return X

    @property
    def _timeout_of_a_point(self) -> float | None:
        return self.timeout_sec / self.q if self.timeout_sec else None

    def own_search(self, search: Multistart) -> OwnSearch | None:
        options = self.options or {}
        settings = self.fixed_features_list
        values = (value for features in settings for value in features.values())
        is_plain = (
            self.has_plain_constraints
            and self.return_best_only
            and self.batch_initial_conditions is None
            and not (self.nonlinear_inequality_constraints or self.ic_generator)
            and not (self.ic_gen_kwargs or needs_scipy(options) or options.get("topn"))
            and not (options.get("sample_around_best") and self.equality_constraints)
            and 1 <= self.num_restarts <= (self.raw_samples or 0)
            and all(torch.as_tensor(value).numel() == 1 for value in values)
        )
        if not is_plain:
            return None
        return SettingsSearch(
            search,
            settings,
            self.linear,
            self._timeout_of_a_point,
            bounds=self.bounds,
            num_restarts=self.num_restarts,
            raw_samples=self.raw_samples,
            options=options,
        )

    def for_one_point(self, search: Multistart) -> Self:
        return self.replace(q=1, timeout_sec=self._timeout_of_a_point).with_search(search)

    def shaped_value(self, values: Tensor, X: Tensor) -> Tensor:
        # BoTorch gives the value of one point no dimension, and that of a batch one.
        return values if self.q > 1 else super().shaped_value(values, X)

    def final_values(self, X: Tensor, values: Tensor | None) -> Tensor | None:
        """As in BoTorch, the value of a batch is differentiable by the model's parameters."""
        acqf = built_or_stand_in(self.acq_function)
        if self.q == 1 or isinstance(acqf, OneShotAcquisitionFunction):
            return values
        return acqf(X) if torch.is_grad_enabled() else values


class AlternatingCall(_MixedSpaceCall):
    """A call of `optimize_acqf_mixed_alternating`."""

    home = "botorch.optim.optimize_mixed"
    name = "optimize_acqf_mixed_alternating"

    @property
    def _ordered(self) -> Mapping[int, Sequence[float]]:
        """The levels of each discrete column. Older versions of BoTorch take whole numbers only."""
        if isinstance(self.discrete_dims, Mapping):
            return self.discrete_dims
        low, high = self.bounds.tolist()
        return {j: range(int(low[j]), int(high[j]) + 1) for j in self.discrete_dims or ()}

    def trial_points(self) -> Tensor:
        has_known_options = (self.options or {}).keys() <= optimize_mixed.SUPPORTED_OPTIONS
        if not (is_plain_box(self.bounds) and has_known_options):
            raise FallBack("the call is irregular")
        levels = {**self._ordered, **(self.cat_dims or {})}
        fixed = {column: [float(value)] for column, value in (self.fixed_features or {}).items()}
        if not levels.keys() - fixed.keys():
            raise FallBack("the call has no free discrete column")
        return trial_points_of(self.bounds, levels | fixed)

    def own_search(self, search: Multistart) -> OwnSearch | None:
        fixed = self.fixed_features or {}
        ordered, categories = (
            {column: levels for column, levels in given.items() if column not in fixed}
            for given in (self._ordered, self.cat_dims or {})
        )
        if not self._is_regular(ordered, categories):
            return None
        box = box_of_levels(self.bounds, ordered, categories)
        if box is None:
            return None
        sizes = self.num_restarts, self.raw_samples
        try:
            return LevelsSearch(search, box.fix(fixed), self.linear, *sizes, self.options or {})
        except EmptyRegion:
            return None

    def _is_regular(
        self, ordered: Mapping[int, Sequence[float]], categories: Mapping[int, Sequence[float]]
    ) -> bool:
        """Whether the call is one that BoTorch takes. It has the errors for the others."""
        columns = ordered.keys() | categories.keys()
        low, high = self.bounds.tolist()
        in_equalities = {j for row, _, _ in self.equality_constraints or () for j in row.tolist()}
        strategy = (self.options or {}).get("initialization_strategy", "random")
        return (
            self.sequential
            and self.has_plain_constraints
            and len(columns) == len(ordered) + len(categories)
            and columns <= set(range(len(low))) - in_equalities
            and all(_ends(own) == (low[j], high[j]) for j, own in ordered.items())
            and strategy in optimize_mixed.SUPPORTED_INITIALIZATION
            and min(self.num_restarts, self.raw_samples) >= 1
        )

    def finished(self, X: Tensor) -> Tensor:
        if self.q == 1 or self.post_processing_func is None:
            return X
        X = self.post_processing_func(X)
        check_no_gradients(post_processing_func=X)
        return X

    def shaped_value(self, values: Tensor, X: Tensor) -> Tensor:
        return values
