"""The multistart search on a frozen copy, as BoTorch's `ic_generator` and `gen_candidates`."""

import math
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from botorch.optim.initializers import (
    gen_batch_initial_conditions,
    gen_one_shot_kg_initial_conditions,
)
from torch import Tensor

from botorch_ext._botorch import is_log
from botorch_ext.accel.drop_in.confirmation import confirm_copy
from botorch_ext.accel.forwards.knowledge import KnowledgeGradient
from botorch_ext.accel.frozen_copy import FrozenCopy
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.chunks import chunk_rows, map_rows
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.sampling import generator, sobol
from botorch_ext.optim.generators.arguments import FixedFeatures, given_constraints, read_limits
from botorch_ext.optim.generators.lbfgs import gen_candidates_lbfgs, has_scipy_options
from botorch_ext.optim.greedy import repeats_an_earlier
from botorch_ext.optim.search.local import maximize_continuous
from botorch_ext.optim.search.multistart import PRUNING_THRESHOLD, multistart, ranks_of_starts
from botorch_ext.optim.search.scoring import (
    Scorer,
    best_first,
    gradient_of_sum,
    nan_last,
    takes_any_rows,
)

# The search for most acquisition functions.

# Options that say where the starts are to come from.
_OPTIONS_FOR_STARTS = ("sample_around_best", "topn")
# About how many numbers an acquisition function holds for each raw point.
_NUMBERS_PER_POINT = 512
# A search ends when it expects less than this: in a log acquisition function, and as a share of its
# gain.
_LOG_TOLERANCE = 1e-4
_RELATIVE_TOLERANCE = 1e-4
# A search over several points often gains far more than it expects to.
_JOINT_PRUNING_THRESHOLD = 0.01
# The most points that are tried in each place of a joint batch.
_MOST_EXCHANGES = 64


class CopySearch:
    """Quasi-Newton ascents from the best raw samples, each confirmed on the user's own model.

    Args:
        wants_all: Whether the user gets every restart's result, so that none may stop early.
    """

    # So many starts are confirmed along with the best point.
    _CONFIRMED_STARTS: ClassVar[int] = 2

    def __init__(self, frozen_copy: FrozenCopy, seed: int | None, wants_all: bool) -> None:
        self.frozen_copy = frozen_copy
        self.seed = seed
        self.wants_all = wants_all
        self.has_run = False

    @cached_property
    def rng(self) -> np.random.Generator:
        """The search's generator, made on first use so that BoTorch's starts stay its own."""
        return generator(self.seed)

    def pruning_threshold(self, q: int) -> float:
        """A restart stops when its expected gain is below this share of its gap to the best one."""
        if self.wants_all:
            return 0.0
        return PRUNING_THRESHOLD if q == 1 else _JOINT_PRUNING_THRESHOLD

    def starts(self, **arguments: Any) -> Tensor:
        """An `ic_generator`. BoTorch's own serves unless the raw samples are those of a box."""
        options = arguments["options"]
        fixed = arguments["fixed_features"] or {}
        is_plain = (
            not (arguments["inequality_constraints"] or arguments["equality_constraints"])
            and not any(map(options.get, _OPTIONS_FOR_STARTS))
            and all(torch.as_tensor(value).numel() == 1 for value in fixed.values())
            and arguments["num_restarts"] <= arguments["raw_samples"]
        )
        starts = None
        if is_plain:
            bounds = arguments["bounds"].detach()
            box = Box(torch.stack(read_limits(bounds[0], bounds[0], bounds[1], fixed)))
            count = arguments["raw_samples"]
            if (fast_forward := self.frozen_copy.fast_forwards.get("")) is not None:
                count = max(count, fast_forward.least_raw_samples)
            with no_grad_allowing_autograd():
                starts = self.own_starts(
                    box, arguments["q"], arguments["num_restarts"], count, options
                )
        return self.botorchs_starts(**arguments) if starts is None else starts

    def botorchs_starts(self, **arguments: Any) -> Tensor:
        """The starts that BoTorch's default initialiser gives for this acquisition function."""
        return gen_batch_initial_conditions(**arguments)

    def own_starts(
        self, box: Box, q: int, num_restarts: int, raw_samples: int, options: dict[str, Any]
    ) -> Tensor | None:
        """`num_restarts x q x d` starts; or None if nearly all raw samples have the same value."""
        X = self.sample(box, raw_samples, q)
        fast_forward = self.frozen_copy.fast_forwards.get("")
        scorers: list[Scorer] = [self.frozen_copy.acqf]
        if fast_forward is not None:
            scorers.insert(0, fast_forward.rough)
        for scorer in scorers:
            starts = self.best_of(X, scorer, num_restarts, options)
            if starts is not None:
                return starts
        return None

    def sample(self, box: Box, n: int, q: int) -> Tensor:
        """n quasi-random batches."""
        return box.from_unit(box.tensor(sobol(n, q * box.d, self.rng)).view(n, q, box.d))

    def best_of(
        self, X: Tensor, scorer: Scorer, count: int, options: dict[str, Any]
    ) -> Tensor | None:
        """Choose `count` batches to start from; or None if too few beat the worst."""
        rows = chunk_rows(X.shape[1] * _NUMBERS_PER_POINT, X.device)
        limit = options.get("init_batch_limit", options.get("batch_limit")) or rows
        values = nan_last(map_rows(scorer, X, min(rows, limit)))
        if len(X) > count and (values > values.min()).sum() < count / 2:
            return None
        return X[best_first(values)[ranks_of_starts(len(X), count, self.rng).tolist()]]

    def candidates(
        self,
        starts: Tensor,
        acqf: Any,
        lower_bounds: Tensor,
        upper_bounds: Tensor,
        options: dict[str, Any],
        fixed_features: FixedFeatures,
        timeout_sec: float | None,
        **constraints: Any,
    ) -> tuple[Tensor, Tensor]:
        """A `gen_candidates`. Raises `FallBack` if the copy's values differ from the original's."""
        starts = starts.detach()
        if given_constraints(constraints) or has_scipy_options(options):
            X, values = gen_candidates_lbfgs(
                starts,
                acqf,
                lower_bounds,
                upper_bounds,
                options=options,
                fixed_features=fixed_features,
                timeout_sec=timeout_sec,
                **constraints,
            )
        else:
            X, values = self.ascend(
                starts,
                *read_limits(starts, lower_bounds, upper_bounds, fixed_features),
                max_iter=int(options.get("maxiter", 300)),
                tolerance=tolerance_for(acqf),
                pruning_threshold=self.pruning_threshold(starts.shape[1]),
                timeout_sec=timeout_sec,
                with_grad=options.get("with_grad", True),
            )

        best = int(values.argmax())
        compared = torch.cat([X[best : best + 1], starts[: self._CONFIRMED_STARTS]])[: len(X)]
        theirs = confirm_copy(self.frozen_copy, compared)
        self.has_run = True
        # The others keep their distance below the best.
        return X, (values - values[best] + theirs[0]).to(X.dtype)

    def ascend(
        self, X: Tensor, lower: Tensor, upper: Tensor, **settings: Any
    ) -> tuple[Tensor, Tensor]:
        """The local maxima and their values. `settings` are those of `maximize_continuous`."""
        acqf = self.frozen_copy.acqf
        is_joint = X.shape[1] > 1 and len(X) > 1 and takes_any_rows(acqf, X)
        if is_joint and settings["timeout_sec"]:
            settings["timeout_sec"] /= 2
        X, values = maximize_continuous(acqf, X, lower, upper, **settings)
        if not is_joint:
            return X, values

        best = int(values.argmax())
        mixed = self._mixed(X, best, lower[best], upper[best])
        if torch.equal(mixed, X[best]):
            return X, values
        X[best], values[best] = maximize_continuous(
            acqf, mixed[None], lower[best], upper[best], **settings
        )
        return X, values

    @no_grad_allowing_autograd()
    def _mixed(self, X: Tensor, best: int, lower: Tensor, upper: Tensor) -> Tensor:
        """The best batch, with each point in turn exchanged for a better one of any batch.

        A point that seldom leads its batch has next to no gradient, and stays where it started.
        """
        batch = X[best]
        points = X.flatten(0, 1)[:_MOST_EXCHANGES]
        for place in range(len(batch)):
            trials = batch.repeat(1 + len(points), 1, 1)
            trials[1:, place] = points.clamp(lower[place], upper[place])
            batch = trials[nan_last(map_rows(self.frozen_copy.acqf, trials, len(X))).argmax()]
        return batch


def tolerance_for(acqf: Scorer) -> float:
    """The expected gain below which a search on a frozen copy ends."""
    return _LOG_TOLERANCE if is_log(acqf) else _RELATIVE_TOLERANCE


# The search for the one-shot knowledge gradient, whose batches hold their fantasies' solutions.

# BoTorch's search for the maxima of the value function.
_INNER_RESTARTS = 20
_INNER_SAMPLES = 1024
# Of those maxima, so many are offered to each fantasy.
_PEAKS = 4
# How often the fantasies take the best of each other's solutions, and then ascend.
_ROUNDS = 2
# As a share of a round's gain.
_ROUND_TOLERANCE = 3e-4
# The slopes along the inputs are compared at so many points, and up to this ratio.
_SLOPE_SAMPLES = 64
_MOST_STRETCH = 5.0


class KnowledgeSearch(CopySearch):
    """The search for the one-shot knowledge gradient, which gives each fantasy a good start."""

    # One batch holds many points, and each costs BoTorch a fantasy model.
    _CONFIRMED_STARTS = 0

    def __init__(self, frozen_copy: FrozenCopy, seed: int | None, wants_all: bool) -> None:
        super().__init__(frozen_copy, seed, wants_all)
        fast_forward = frozen_copy.fast_forwards[""]
        assert isinstance(fast_forward, KnowledgeGradient)
        self.fast_forward = fast_forward
        self.count: int = fast_forward.acqf.num_fantasies
        frozen_copy.replace_methods(frozen_copy.acqf, {"evaluate": self.evaluate})

    def botorchs_starts(self, **arguments: Any) -> Tensor:
        starts = gen_one_shot_kg_initial_conditions(**arguments)
        assert starts is not None
        return starts

    def own_starts(
        self, box: Box, q: int, num_restarts: int, raw_samples: int, options: dict[str, Any]
    ) -> Tensor | None:
        peaks = self._peaks(box, options)

        def offered(X: Tensor) -> Tensor:
            return torch.cat([peaks.expand(len(X), -1, -1), X], 1)

        def lower_bound(X: Tensor) -> Tensor:
            return self.fast_forward.utility(X, self.fast_forward.values(X, offered(X)).amax(-1))

        X = self.sample(box, raw_samples, q)
        best = self.best_of(X, lower_bound, num_restarts, options)
        X = X[:num_restarts] if best is None else best
        return self._with_best_solutions(X, offered(X))

    def _peaks(self, box: Box, options: dict[str, Any]) -> Tensor:
        """The best local maxima of the value function as it is now."""
        restarts = options.get("num_inner_restarts", _INNER_RESTARTS)
        samples = box.sample(options.get("raw_inner_samples", _INNER_SAMPLES), self.rng)
        value = self.fast_forward.present_value
        found, _ = multistart(value, box, samples, restarts, self.rng, tolerance=_ROUND_TOLERANCE)
        maxima = found[:restarts]
        return maxima[~repeats_an_earlier(box, maxima)][:_PEAKS]

    def _with_best_solutions(self, X: Tensor, offered: Tensor) -> Tensor:
        """`b x q x d` points, followed by each fantasy's best of `b x k x d`."""
        choices = self.fast_forward.values(X, offered).argmax(-1).T
        return torch.cat([X, offered.take_along_dim(choices.unsqueeze(-1), 1)], 1)

    def ascend(
        self, X: Tensor, lower: Tensor, upper: Tensor, **settings: Any
    ) -> tuple[Tensor, Tensor]:
        q = X.shape[1] - self.count
        stretch = self._stretch(lower[..., -1, :], upper[..., -1, :]).repeat(X.shape[1], 1)
        # Each solution has a share of 1 / S in the value.
        stretch[q:] *= math.sqrt(self.count)
        settings["tolerance"] = _ROUND_TOLERANCE
        if settings.get("timeout_sec"):
            settings["timeout_sec"] /= _ROUNDS
        for turn in range(_ROUNDS):
            if turn:
                with no_grad_allowing_autograd():
                    X = self._with_best_solutions(X[:, :q], X)
            X, values = maximize_continuous(
                self.frozen_copy.acqf, X, lower, upper, stretch=stretch.flatten(), **settings
            )
        return X, values

    def _stretch(self, lower: Tensor, upper: Tensor) -> Tensor:
        """Longer steps for the flatter inputs, which L-BFGS would have to learn for each point."""
        d = lower.shape[-1]
        lower, upper = (bound.reshape(-1, d)[0] for bound in (lower, upper))
        X = torch.lerp(lower, upper, sobol(_SLOPE_SAMPLES, d, self.rng).to(lower))
        _, gradient = gradient_of_sum(self.fast_forward.present_value, X.unsqueeze(1))
        slopes = (gradient[:, 0] * (upper - lower)).norm(dim=0)
        stretch = (slopes.max() / slopes).nan_to_num(1.0).clamp_max(_MOST_STRETCH)
        return stretch / stretch.median()

    @no_grad_allowing_autograd()
    def evaluate(self, X: Tensor, bounds: Tensor) -> Tensor:
        """In place of `qKnowledgeGradient.evaluate`: the value of a mixed `q x d` batch."""
        box = Box(bounds)
        offered = torch.cat([self._peaks(box, {}), X, box.sample(_INNER_SAMPLES, self.rng)])
        start = self._with_best_solutions(X.unsqueeze(0), offered.unsqueeze(0))
        lower, upper = (torch.cat([X, bound.expand(self.count, -1)]) for bound in bounds)
        best, _ = self.ascend(start, lower, upper)
        observed, solutions = best.split([len(X), self.count], 1)
        values = self.fast_forward.values(observed, solutions, each_its_own=True)
        # Here BoTorch counts the cost of pending points and of trace observations too.
        return self.fast_forward.utility(self.fast_forward.all_observed(observed), values)
