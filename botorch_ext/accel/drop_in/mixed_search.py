"""The searches for one point of a mixed space: in each of some settings, or among levels."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import OptimizationWarning
from torch import Tensor

from botorch_ext._botorch import models_in, training_inputs
from botorch_ext.accel.drop_in.multistart import Multistart
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.regions.columns import ListedGrid
from botorch_ext.numerics.regions.polytope import EmptyRegion
from botorch_ext.optim.generators.arguments import ConstraintsOfCall, read_linear
from botorch_ext.optim.search.local import discrete_moves, maximize_locally
from botorch_ext.optim.search.scoring import best_first

# So many restarts ascend at once, unless the call has a `batch_limit`.
_MOST_TOGETHER = 256
# After the first ascent, so many restarts go on alternating, for at most so many rounds.
_FINALISTS = 4
_MOST_ROUNDS = 8
# As many points as this share of the raw samples are drawn around the training points.
_SHARE_AROUND_DATA = 0.5


class Restarts(NamedTuple):
    """The `b x d` starts and ends of a search, and the b values at the ends."""

    starts: Tensor
    ends: Tensor
    values: Tensor


class SettingsSearch:
    """The search of `optimize_acqf_mixed`: the restarts of all its settings ascend together.

    Args:
        settings: Each holds some columns at a value.
        arguments: `bounds`, `num_restarts`, `raw_samples` and `options`, as BoTorch takes them.
    """

    def __init__(
        self,
        search: Multistart,
        settings: Sequence[Mapping[int, float]],
        constraints: ConstraintsOfCall,
        timeout_sec: float | None,
        **arguments: Any,
    ) -> None:
        self.search = search
        self.settings = list(settings)
        self.constraints = constraints
        self.timeout_sec = timeout_sec
        self.arguments = arguments
        self.box = Box(arguments["bounds"])
        self.linear = read_linear(*constraints, 1, self.box.d)

    def __call__(self, acqf: AcquisitionFunction) -> Restarts | None:
        """The restarts, or None if there is no feasible start."""
        starts = []
        limits = []
        feasible = []
        for setting in self.settings:
            box = self.box.fix(setting)
            try:
                starts.append(self._starts_in(box, setting, acqf))
            except EmptyRegion:
                continue
            limits.append(box.bounds[:, None, None].expand(2, *starts[-1].shape))
            feasible.append(setting)
        if not feasible:
            return None
        if num_left_out := len(self.settings) - len(feasible):
            message = f"{num_left_out} of the `fixed_features_list` have no feasible point."
            warnings.warn(message, OptimizationWarning, stacklevel=2)
            self.settings = feasible

        return self._ascend(acqf, torch.cat(starts), *torch.cat(limits, 1))

    def _ascend(
        self, acqf: AcquisitionFunction, starts: Tensor, lower: Tensor, upper: Tensor
    ) -> Restarts | None:
        """The ascents, in as few groups as the bound on their memory allows."""
        options = self.arguments["options"]
        size = options.get("batch_limit") or max(_MOST_TOGETHER, self.arguments["num_restarts"])
        groups = list(zip(starts.split(size), lower.split(size), upper.split(size), strict=True))
        timeout_sec = self.timeout_sec and self.timeout_sec / len(groups)
        settings = self.search.settings(acqf, 1, options, timeout_sec)
        points = []
        values = []
        for group in groups:
            found = self.search.ascend_within(acqf, *group, self.linear, **settings)
            if found is None:
                return None
            points.append(found[0].squeeze(1))
            values.append(found[1])
        return Restarts(starts.squeeze(1), torch.cat(points), torch.cat(values))

    def _starts_in(
        self, box: Box, setting: Mapping[int, float], acqf: AcquisitionFunction
    ) -> Tensor:
        """The `b x 1 x d` starts of one setting. Raises `EmptyRegion` if it has no point."""
        if box.size == 1:
            if not box.within(self.linear).contains(box.lower[None]).all():
                raise EmptyRegion
            return box.lower.view(1, 1, -1)
        arguments: dict[str, Any] = self.arguments | {
            "acq_function": acqf,
            "q": 1,
            "fixed_features": setting,
            "inequality_constraints": self.constraints[0],
            "equality_constraints": self.constraints[1],
        }
        starts = self.search.own_starts(**arguments)
        if starts is not None:
            return starts
        # No raw sample stands out, so any will do.
        count = self.arguments["num_restarts"]
        return self.search.sample(self.box, box, self.constraints, count, 1)


class LevelsSearch:
    """The search of `optimize_acqf_mixed_alternating`: by gradient, and by moves between levels.

    Args:
        box: The space, with its fixed features but without its constraints.
    """

    def __init__(
        self,
        search: Multistart,
        box: Box,
        constraints: ConstraintsOfCall,
        num_restarts: int,
        raw_samples: int,
        options: dict[str, Any],
    ) -> None:
        self.search = search
        self.box = box.within(read_linear(*constraints, 1, box.d))
        self.num_restarts = num_restarts
        self.options = options

        X = box.sample(raw_samples, search.rng)
        if self.box.is_constrained:
            relaxed = Box(box.bounds)
            X = search.sample(relaxed, relaxed, constraints, raw_samples, 1).squeeze(1)
        # With many discrete columns, no random point comes near the best ones so far.
        known = next(map(training_inputs, models_in(search.frozen_copy.acqf)), None)
        if known is not None and len(known) and known.shape[-1] == box.d:
            count = max(int(_SHARE_AROUND_DATA * raw_samples), 1)
            X = box.points(X, box.around(box.snap(box.tensor(known)), count, search.rng))
        X = self.box.settled(X)
        self.raw_samples = X[self.box.contains(X)].unsqueeze(1)

    def __call__(self, acqf: AcquisitionFunction) -> Restarts | None:
        """The restarts, or None if there is no feasible start."""
        box = self.box
        count = min(self.num_restarts, len(self.raw_samples))
        if not count:
            return None
        starts = self.search.choose(acqf, box, self.raw_samples, None, count, self.options)
        starts = self.raw_samples[:count] if starts is None else starts

        settings = self.search.settings(acqf, 1, self.options, None)
        X, values = maximize_locally(acqf, box, starts.squeeze(1), **settings)
        for _ in range(_MOST_ROUNDS):
            rows = best_first(values, _FINALISTS)
            moved = discrete_moves(acqf, box, X[rows], values[rows] + settings["tolerance"])
            if torch.equal(moved, X[rows]):
                break
            X[rows], values[rows] = maximize_locally(acqf, box, moved, **settings)
        return Restarts(starts.squeeze(1), X, values)


def box_of_levels(
    bounds: Tensor,
    ordered: Mapping[int, Sequence[float]],
    categories: Mapping[int, Sequence[float]],
) -> Box | None:
    """The box whose columns have these levels; or None unless the categories count from 0."""
    bounds = bounds.clone()
    for column, codes in categories.items():
        if sorted(codes) != list(range(len(codes))):
            return None
        bounds[:, column] = bounds.new_tensor([0, len(codes) - 1])
    integers = [column for column, levels in ordered.items() if isinstance(levels, range)]
    grids = {
        column: ListedGrid(bounds.new_tensor(sorted(levels)))
        for column, levels in ordered.items()
        if column not in integers
    }
    return Box(bounds, integers, list(categories), log_grids=grids)
