"""The search on a twin, as the `ic_generator` and `gen_candidates` of BoTorch's own optimizer."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from botorch.optim.initializers import gen_batch_initial_conditions
from torch import Tensor

from botorch_ext._botorch import is_log
from botorch_ext.accel.drop_in.confirmation import confirm_twin
from botorch_ext.accel.twins.twin import Twin
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.chunks import chunk_rows, map_rows
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.sampling import generator, sobol
from botorch_ext.optim.generators.arguments import FixedFeatures, given_constraints, read_limits
from botorch_ext.optim.generators.lbfgs import gen_candidates_lbfgs, has_scipy_options
from botorch_ext.optim.search.local import maximize_continuous
from botorch_ext.optim.search.multistart import RACE, ranks_of_starts
from botorch_ext.optim.search.scoring import Scorer, best_first, nan_last, takes_any_rows

# Options that say where the starts are to come from.
_OPTIONS_FOR_STARTS = ("sample_around_best", "topn")
# About how many numbers a criterion holds for each raw point.
_NUMBERS_PER_POINT = 512
# A search ends when it expects less than this: in a log criterion, and as a share of its gain.
_LOG_TOLERANCE = 1e-4
_RELATIVE_TOLERANCE = 1e-4
# A search over several points often gains far more than it expects to.
_JOINT_RACE = 0.01
# The most points that are tried in each place of a joint batch.
_MOST_EXCHANGES = 64


class TwinSearch:
    """Starts from the best raw samples, and a race of quasi-Newton ascents. It confirms each.

    Args:
        wants_all: Whether the user gets every restart's result, so that none may stop early.
    """

    # So many starts are confirmed along with the best point.
    _CONFIRMED_STARTS: ClassVar[int] = 2

    def __init__(self, twin: Twin, seed: int | None, wants_all: bool) -> None:
        self.twin = twin
        self.seed = seed
        self.wants_all = wants_all
        self.has_run = False

    @cached_property
    def rng(self) -> np.random.Generator:
        """Made only if it is needed, so that BoTorch's own starts are those of its own call."""
        return generator(self.seed)

    def race(self, q: int) -> float:
        """That of `ascend`, for so many points."""
        if self.wants_all:
            return 0.0
        return RACE if q == 1 else _JOINT_RACE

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
            if (shortcut := self.twin.shortcuts.get("")) is not None:
                count = max(count, shortcut.least_raw_samples)
            with no_grad_allowing_autograd():
                starts = self.own_starts(
                    box, arguments["q"], arguments["num_restarts"], count, options
                )
        return self.botorchs_starts(**arguments) if starts is None else starts

    def botorchs_starts(self, **arguments: Any) -> Tensor:
        """Those of its default for this criterion."""
        return gen_batch_initial_conditions(**arguments)

    def own_starts(
        self, box: Box, q: int, num_restarts: int, raw_samples: int, options: dict[str, Any]
    ) -> Tensor | None:
        """`num_restarts x q x d`; or None if the criterion is flat at nearly all raw samples."""
        X = self.sample(box, raw_samples, q)
        shortcut = self.twin.shortcuts.get("")
        scorers: list[Scorer] = [self.twin.criterion]
        if shortcut is not None:
            scorers.insert(0, shortcut.rough)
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
        """So many of the batches to start from, unless too few differ from the worst."""
        rows = chunk_rows(X.shape[1] * _NUMBERS_PER_POINT, X.device)
        limit = options.get("init_batch_limit", options.get("batch_limit")) or rows
        values = nan_last(map_rows(scorer, X, min(rows, limit)))
        if len(X) > count and (values > values.min()).sum() < count / 2:
            return None
        return X[best_first(values)[ranks_of_starts(len(X), count, self.rng)]]

    def candidates(
        self,
        starts: Tensor,
        criterion: Any,
        lower_bounds: Tensor,
        upper_bounds: Tensor,
        options: dict[str, Any],
        fixed_features: FixedFeatures,
        timeout_sec: float | None,
        **constraints: Any,
    ) -> tuple[Tensor, Tensor]:
        """A `gen_candidates`. Raises `Obstacle` if the twin differs from the user's criterion."""
        starts = starts.detach()
        if given_constraints(constraints) or has_scipy_options(options):
            X, values = gen_candidates_lbfgs(
                starts,
                criterion,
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
                tolerance=tolerance_for(criterion),
                race=self.race(starts.shape[1]),
                timeout_sec=timeout_sec,
                with_grad=options.get("with_grad", True),
            )

        best = int(values.argmax())
        compared = torch.cat([X[best : best + 1], starts[: self._CONFIRMED_STARTS]])[: len(X)]
        theirs = confirm_twin(self.twin, compared)
        self.has_run = True
        # The others keep their distance below the best.
        return X, (values - values[best] + theirs[0]).to(X.dtype)

    def ascend(
        self, X: Tensor, lower: Tensor, upper: Tensor, **settings: Any
    ) -> tuple[Tensor, Tensor]:
        """The local maxima and their values. `settings` are those of `maximize_continuous`."""
        criterion = self.twin.criterion
        is_joint = X.shape[1] > 1 and len(X) > 1 and takes_any_rows(criterion, X)
        if is_joint and settings["timeout_sec"]:
            settings["timeout_sec"] /= 2
        X, values = maximize_continuous(criterion, X, lower, upper, **settings)
        if not is_joint:
            return X, values

        best = int(values.argmax())
        mixed = self._mixed(X, best, lower[best], upper[best])
        if torch.equal(mixed, X[best]):
            return X, values
        X[best], values[best] = maximize_continuous(
            criterion, mixed[None], lower[best], upper[best], **settings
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
            batch = trials[nan_last(map_rows(self.twin.criterion, trials, len(X))).argmax()]
        return batch


def tolerance_for(criterion: Scorer) -> float:
    """That of a search on a twin."""
    return _LOG_TOLERANCE if is_log(criterion) else _RELATIVE_TOLERANCE
