"""The multistart search of the fast routes, as BoTorch's `ic_generator` and `gen_candidates`.

BoTorch's `optimize_acqf` stays in charge of what its other arguments mean.
"""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.optim.initializers import gen_batch_initial_conditions, sample_points_around_best
from torch import Tensor

from botorch_ext._botorch import is_log
from botorch_ext.accel.drop_in.confirmation import confirm_copy
from botorch_ext.accel.frozen_copy import FrozenCopy
from botorch_ext.acquisition.contracts import FusedCriterion
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.chunks import chunk_rows, map_rows
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.regions.polytope import EmptyRegion, LinearRows, onto_constraints
from botorch_ext.numerics.sampling import Seed, generator, sobol
from botorch_ext.optim.generators.arguments import (
    ConstraintsOfCall,
    FixedFeatures,
    LinearConstraints,
    read_limits,
    read_linear,
)
from botorch_ext.optim.generators.lbfgs import gen_candidates_lbfgs, has_scipy_options
from botorch_ext.optim.greedy import SETTINGS_FOR_DRAWS
from botorch_ext.optim.search.greedy_batch import LazyScores
from botorch_ext.optim.search.local import maximize_continuous
from botorch_ext.optim.search.multistart import PRUNING_THRESHOLD, ranks_of_starts
from botorch_ext.optim.search.scoring import Scorer, best_first, nan_last, takes_any_rows

# About how many numbers an acquisition function holds for each raw point.
_NUMBERS_PER_POINT = 512
# With `sample_around_best`, so many points near the best are drawn and kept, as shares of the raw
# samples and of the restarts. They lie so close together that more would crowd out all others.
_SHARE_NEAR_BEST = 0.25
# Under constraints, a step solves a system with a row for each number of the batch. Beyond so many,
# the call keeps SciPy's search. The limit is a guess at where that becomes the faster.
_MOST_CONSTRAINED = 100
# A search ends when it expects less than this: in a log acquisition function, and as a share of its
# gain.
_LOG_TOLERANCE = 1e-4
_RELATIVE_TOLERANCE = 1e-4
# A search over several points often gains far more than it expects to.
_JOINT_PRUNING_THRESHOLD = 0.01
# The most points that are tried in each place of a joint batch.
_MOST_EXCHANGES = 64


def needs_scipy(options: Mapping[str, Any]) -> bool:
    """Whether the options ask for more than a gradient ascent, as `method="SLSQP"` does not."""
    others = {
        name: value for name, value in options.items() if (name, value) != ("method", "SLSQP")
    }
    return has_scipy_options(others)


def tolerance_for(acqf: Scorer) -> float:
    """The expected gain below which a search ends."""
    if isinstance(acqf, FusedCriterion) and acqf.is_sampled:
        return SETTINGS_FOR_DRAWS["tolerance"]
    return _LOG_TOLERANCE if is_log(acqf) else _RELATIVE_TOLERANCE


class Multistart:
    """Quasi-Newton ascents from the best raw samples, within bounds and linear constraints.

    One object serves one call, and draws its raw samples once for all the points of the batch.

    Args:
        frozen_copy: That of the user's acquisition function, which knows the best points so far.
        wants_all: Whether the user gets every restart's result, so that none may stop early.
    """

    def __init__(self, frozen_copy: FrozenCopy, seed: Seed, wants_all: bool) -> None:
        self.frozen_copy = frozen_copy
        self.seed = seed
        self.wants_all = wants_all
        self._samples: dict[Hashable, Tensor] = {}

    @cached_property
    def rng(self) -> np.random.Generator:
        """The search's generator, made on first use so that BoTorch's starts stay its own."""
        return generator(self.seed)

    # The starts

    def starts(self, **arguments: Any) -> Tensor:
        """An `ic_generator`. BoTorch's own serves the calls that this one does not understand."""
        try:
            starts = self.own_starts(**arguments)
        except EmptyRegion:
            # BoTorch has the error for this, or finds a point within its own wider tolerance.
            starts = None
        return self.botorchs_starts(**arguments) if starts is None else starts

    def botorchs_starts(self, **arguments: Any) -> Tensor:
        """The starts that BoTorch's default initialiser gives for this acquisition function."""
        acqf = arguments["acq_function"]
        if arguments["options"].get("sample_around_best"):
            # A gain does not show the points that are known.
            acqf = self.frozen_copy.acqf
        return gen_batch_initial_conditions(**arguments | {"acq_function": acqf})

    @no_grad_allowing_autograd()
    def own_starts(
        self,
        acq_function: AcquisitionFunction,
        bounds: Tensor,
        q: int,
        num_restarts: int,
        raw_samples: int,
        fixed_features: FixedFeatures,
        options: dict[str, Any],
        inequality_constraints: LinearConstraints,
        equality_constraints: LinearConstraints,
    ) -> Tensor | None:
        """`num_restarts x q x d` starts, or None. Raises `EmptyRegion` if no point is feasible."""
        fixed = fixed_features or {}
        is_plain = (
            not options.get("topn")
            and not (options.get("sample_around_best") and equality_constraints)
            and all(torch.as_tensor(value).numel() == 1 for value in fixed.values())
            and num_restarts <= raw_samples
        )
        constraints = inequality_constraints, equality_constraints
        if not (is_plain and is_readable(*constraints, q, bounds.shape[1])):
            return None
        whole = Box(bounds.detach())
        box = whole.fix(fixed)
        X = self.sample(whole, box, constraints, self.count(raw_samples), q)
        if len(X) < num_restarts:
            return None
        near = None
        if options.get("sample_around_best"):
            near = self._near_best(bounds, box, constraints, len(X), q, options)
        return self.choose(acq_function, box, X, near, num_restarts, options)

    def count(self, raw_samples: int) -> int:
        """How many raw samples to draw."""
        return raw_samples

    def sample(
        self,
        whole: Box,
        box: Box,
        constraints: ConstraintsOfCall,
        n: int,
        q: int,
    ) -> Tensor:
        """Up to n feasible batches in `box`, which is the `whole` one with some columns fixed.

        The columns that no constraint names are fixed afterwards, so that the many boxes of a mixed
        search can share a sample.
        """
        size = q if is_between_points(*constraints) else 1
        linear = read_linear(*constraints, size, box.d)
        bounds = whole.bounds.repeat(1, size)
        if linear is not None:
            is_named = whole.tensor(linear.weights.any(0)) > 0
            bounds = torch.where(is_named, box.bounds.repeat(1, size), bounds)

        key = n, q, *bounds.flatten().tolist()
        if key not in self._samples:
            if linear is None:
                X = whole.from_unit(whole.tensor(sobol(n, q * box.d, self.rng)).view(n, q, -1))
            else:
                X = Box(bounds).within(linear).sample(n * q // size, self.rng)
                X = X[: len(X) - len(X) % (q // size)]
            self._samples[key] = X.reshape(-1, q, box.d)
        return box.snap(self._samples[key])

    def _near_best(
        self,
        bounds: Tensor,
        box: Box,
        constraints: ConstraintsOfCall,
        n: int,
        q: int,
        options: dict[str, Any],
    ) -> Tensor | None:
        """BoTorch's batches around the best points so far, as far as they are feasible."""
        if "near" not in self._samples:
            n = max(int(_SHARE_NEAR_BEST * n), 1)
            points = sample_points_around_best(
                acq_function=self.frozen_copy.acqf,
                n_discrete_points=n * q,
                sigma=options.get("sample_around_best_sigma", 1e-3),
                bounds=bounds,
                subset_sigma=options.get("sample_around_best_subset_sigma", 0.1),
                prob_perturb=options.get("sample_around_best_prob_perturb"),
            )
            self._samples["near"] = box.points(points).view(-1, q, box.d)
        X = box.snap(self._samples["near"])
        if len(X) and (linear := read_linear(*constraints, q, box.d)) is not None:
            X, is_feasible = _onto(linear, X, box.lower, box.upper)
            X = X[is_feasible]
        return X if len(X) else None

    def choose(
        self,
        acqf: AcquisitionFunction,
        box: Box,
        X: Tensor,
        near: Tensor | None,
        count: int,
        options: dict[str, Any],
    ) -> Tensor | None:
        """`count` starts among the raw batches and those near the best; None if all look alike."""
        return self.best_of(X, near, values_in_chunks(acqf, X, options), acqf, count, options)

    def best_of(
        self,
        X: Tensor,
        near: Tensor | None,
        values: Tensor,
        scorer: Scorer,
        count: int,
        options: dict[str, Any],
    ) -> Tensor | None:
        """`choose`, given the values that the scorer has at the raw batches."""
        if near is not None:
            of_near = values_in_chunks(scorer, near, options)
            kept = best_first(of_near, max(int(_SHARE_NEAR_BEST * count), 1))
            X = torch.cat([X, near[kept]])
            values = torch.cat([values, of_near[kept]])
        if len(X) > count and (values > values.min()).sum() < count / 2 and (X[0] != X).any():
            return None
        return X[best_first(values)[ranks_of_starts(len(X), count, self.rng).tolist()]]

    # The ascents

    def candidates(
        self,
        starts: Tensor,
        acqf: AcquisitionFunction,
        lower_bounds: Tensor,
        upper_bounds: Tensor,
        options: dict[str, Any],
        fixed_features: FixedFeatures,
        timeout_sec: float | None,
        **constraints: Any,
    ) -> tuple[Tensor, Tensor]:
        """A `gen_candidates`. SciPy takes nonlinear constraints, and its own options."""
        starts = starts.detach()
        q, d = starts.shape[-2:]
        linear = constraints.get("inequality_constraints"), constraints.get("equality_constraints")
        is_plain = (
            not (constraints.get("nonlinear_inequality_constraints") or needs_scipy(options))
            and is_readable(*linear, q, d)
            and (q * d <= _MOST_CONSTRAINED or not any(linear))
        )
        found = None
        if is_plain:
            limits = read_limits(starts, lower_bounds, upper_bounds, fixed_features)
            settings = self.settings(acqf, q, options, timeout_sec)
            found = self.ascend_within(
                acqf, starts, *limits, read_linear(*linear, q, d), **settings
            )
        return found or gen_candidates_lbfgs(
            starts,
            acqf,
            lower_bounds,
            upper_bounds,
            options=options,
            fixed_features=fixed_features,
            timeout_sec=timeout_sec,
            **constraints,
        )

    def settings(
        self, acqf: Scorer, q: int, options: dict[str, Any], timeout_sec: float | None
    ) -> dict[str, Any]:
        """The keywords of `maximize_continuous` for BoTorch's options."""
        pruning_threshold = PRUNING_THRESHOLD if q == 1 else _JOINT_PRUNING_THRESHOLD
        return {
            "max_iter": int(options.get("maxiter", 300)),
            "tolerance": tolerance_for(acqf),
            "pruning_threshold": 0.0 if self.wants_all else pruning_threshold,
            "timeout_sec": timeout_sec,
            "with_grad": options.get("with_grad", True),
        }

    def ascend_within(
        self,
        acqf: AcquisitionFunction,
        starts: Tensor,
        lower: Tensor,
        upper: Tensor,
        linear: LinearRows | None,
        **settings: Any,
    ) -> tuple[Tensor, Tensor] | None:
        """The local maxima and their values; or None if a start or an end cannot be made feasible.

        Args:
            starts: `b x q x d`, as are the bounds.
            settings: Those of `maximize_continuous`.
        """
        if linear is None:
            X, values = self.ascend(acqf, starts, lower, upper, **settings)
            return X, values.to(X.dtype)
        starts, is_feasible = _onto(linear, starts, lower, upper)
        if not is_feasible.all():
            return None
        X, values = maximize_continuous(acqf, starts, lower, upper, linear=linear, **settings)
        # This takes away only the rounding of the steps.
        X, is_feasible = _onto(linear, X, lower, upper)
        return (X, values.to(X.dtype)) if is_feasible.all() else None

    def ascend(
        self, acqf: Scorer, X: Tensor, lower: Tensor, upper: Tensor, **settings: Any
    ) -> tuple[Tensor, Tensor]:
        """`ascend_within` for bounds alone, where joint batches may exchange their points."""
        is_joint = X.shape[1] > 1 and len(X) > 1 and takes_any_rows(acqf, X)
        if is_joint and settings["timeout_sec"]:
            settings["timeout_sec"] /= 2
        X, values = maximize_continuous(acqf, X, lower, upper, **settings)
        if not is_joint:
            return X, values

        best = int(values.argmax())
        mixed = self._mixed(acqf, X, best, lower[best], upper[best])
        if torch.equal(mixed, X[best]):
            return X, values
        X[best], values[best] = maximize_continuous(
            acqf, mixed[None], lower[best], upper[best], **settings
        )
        return X, values

    @no_grad_allowing_autograd()
    def _mixed(self, acqf: Scorer, X: Tensor, best: int, lower: Tensor, upper: Tensor) -> Tensor:
        """The best batch, with each point in turn exchanged for a better one of any batch.

        A point that seldom leads its batch has next to no gradient, and stays where it started.
        """
        batch = X[best]
        points = X.flatten(0, 1)[:_MOST_EXCHANGES]
        for place in range(len(batch)):
            trials = batch.repeat(1 + len(points), 1, 1)
            trials[1:, place] = points.clamp(lower[place], upper[place])
            batch = trials[nan_last(map_rows(acqf, trials, len(X))).argmax()]
        return batch


def is_readable(
    inequalities: LinearConstraints, equalities: LinearConstraints, q: int, d: int
) -> bool:
    """Whether linear constraints are well formed. BoTorch has its own ways with the others."""
    try:
        read_linear(inequalities, equalities, q, d)
    except ValueError:
        return False
    return True


def is_between_points(inequalities: LinearConstraints, equalities: LinearConstraints) -> bool:
    """Whether a linear constraint ties the points of a batch together."""
    return any(indices.dim() > 1 for indices, _, _ in [*(inequalities or ()), *(equalities or ())])


def _onto(linear: LinearRows, X: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """`onto_constraints` for `b x q x d` batches, and bounds that broadcast to them."""
    flat = (each.expand_as(X).flatten(1) for each in (X, lower, upper))
    moved, is_feasible = onto_constraints(linear, *flat)
    return moved.view(X.shape), is_feasible


def values_in_chunks(scorer: Scorer, X: Tensor, options: dict[str, Any]) -> Tensor:
    """The values of `n x q x d` batches, of which the options may allow only a few at once."""
    rows = chunk_rows(X.shape[1] * _NUMBERS_PER_POINT, X.device)
    limit = options.get("init_batch_limit", options.get("batch_limit")) or rows
    return nan_last(map_rows(scorer, X, min(rows, limit)).double())


class GainSearch(Multistart):
    """The search on the gains of a batch's points. Those only fall, so their scores are kept."""

    def __init__(self, frozen_copy: FrozenCopy, seed: Seed, wants_all: bool) -> None:
        super().__init__(frozen_copy, seed, wants_all)
        self._scores: dict[Hashable, LazyScores] = {}

    def choose(
        self,
        acqf: AcquisitionFunction,
        box: Box,
        X: Tensor,
        near: Tensor | None,
        count: int,
        options: dict[str, Any],
    ) -> Tensor | None:
        key = tuple(box.bounds.flatten().tolist())
        scores = self._scores.setdefault(key, LazyScores(X.squeeze(1)))
        values = scores.update(acqf, num_best=(count + 1) // 2)
        return self.best_of(X, near, values, acqf, count, options)


class CopySearch(Multistart):
    """The search on a frozen copy, whose results are confirmed on the user's own model."""

    # So many starts are confirmed along with the best point.
    _CONFIRMED_STARTS: ClassVar[int] = 2

    def __init__(self, frozen_copy: FrozenCopy, seed: Seed, wants_all: bool) -> None:
        super().__init__(frozen_copy, seed, wants_all)
        self.has_run = False

    def count(self, raw_samples: int) -> int:
        fast_forward = self.frozen_copy.fast_forwards.get("")
        return max(raw_samples, 0 if fast_forward is None else fast_forward.least_raw_samples)

    def choose(
        self,
        acqf: AcquisitionFunction,
        box: Box,
        X: Tensor,
        near: Tensor | None,
        count: int,
        options: dict[str, Any],
    ) -> Tensor | None:
        if (fast_forward := self.frozen_copy.fast_forwards.get("")) is not None:
            rough = fast_forward.rough
            values = values_in_chunks(rough, X, options)
            if (starts := self.best_of(X, near, values, rough, count, options)) is not None:
                return starts
        return super().choose(acqf, box, X, near, count, options)

    def candidates(self, starts: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        """A `gen_candidates`. Raises `FallBack` if the copy's values differ from the original's."""
        X, values = super().candidates(starts, *args, **kwargs)
        best = int(values.argmax())
        compared = torch.cat([X[best : best + 1], starts.detach()[: self._CONFIRMED_STARTS]])
        theirs = confirm_copy(self.frozen_copy, compared[: len(X)])
        self.has_run = True
        # The others keep their distance below the best.
        return X, (values - values[best] + theirs[0]).to(X.dtype)
