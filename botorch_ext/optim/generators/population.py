"""Fitting a population method, which searches one box for good rows, into `optimize_acqf`."""

import math
import time
import zlib
from collections import defaultdict
from typing import Any, Protocol

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from torch import Tensor

from botorch_ext._botorch import is_log, model_of
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.sampling import generator
from botorch_ext.optim.generators.arguments import Bound, FixedFeatures, as_restarts, read_limits
from botorch_ext.optim.search.pending import pending_points
from botorch_ext.optim.search.scoring import nan_last


class PopulationMethod(Protocol):
    """From b starts to b good points of a single-point criterion, by the `deadline` if it can."""

    def __call__(
        self,
        criterion: AcquisitionFunction,
        box: Box,
        starts: Tensor,
        *,
        rng: np.random.Generator,
        deadline: float,
    ) -> Tensor: ...


class _Flattened(AcquisitionFunction):
    """A criterion of q points as one of a point in q d dimensions, under BoTorch's options."""

    def __init__(self, inner: AcquisitionFunction, q: int, options: dict[str, Any]) -> None:
        super().__init__(model_of(inner))
        self.inner = inner
        self.q = q
        self._log = is_log(inner)
        self.callback = options.get("callback")
        self.with_grad = options.get("with_grad", True)

    def forward(self, X: Tensor) -> Tensor:
        X = X if self.with_grad else X.detach()
        values = self.inner(X.reshape(*X.shape[:-2], self.q, -1))
        if self.callback is not None:
            best = nan_last(values).argmax()
            self.callback(X.detach().reshape(-1, X.shape[-1])[best].cpu().numpy())
        return values


def run_as_generator(
    method: PopulationMethod,
    initial_conditions: Tensor,
    criterion: AcquisitionFunction,
    lower_bounds: Bound,
    upper_bounds: Bound,
    options: dict[str, Any],
    fixed_features: FixedFeatures,
    timeout_sec: float | None,
) -> tuple[Tensor, Tensor]:
    """Run `method` as a `gen_candidates` function, once for each set of fixed features."""
    deadline = math.inf if timeout_sec is None else time.monotonic() + timeout_sec
    X = as_restarts(initial_conditions)
    b, q, d = X.shape
    lower, upper = read_limits(X, lower_bounds, upper_bounds, fixed_features)
    # `optimize_acqf` keeps the option `seed` for its initialiser, so let the starts carry it.
    rng = generator(options.get("seed", zlib.crc32(X.cpu().numpy().tobytes())))
    is_plain = q == 1 and options.get("callback") is None and options.get("with_grad", True)
    flat_criterion = criterion if is_plain else _Flattened(criterion, q, options)

    batches = {}
    for restarts in _group_by_limits(lower, upper):
        flat_box = Box(torch.stack([lower[restarts[0]], upper[restarts[0]]]).view(2, -1))
        found = flat_box.snap(X[restarts].view(len(restarts), -1))
        if flat_box.size > 1:
            found = method(flat_criterion, flat_box, found, rng=rng, deadline=deadline)
        box = Box(flat_box.bounds[:, :d])
        pending = box.points(pending_points(criterion))
        # The fantasies of a one-shot criterion may well share a point.
        may_repeat = box.size == 1 or isinstance(criterion, OneShotAcquisitionFunction)
        for i, restart in enumerate(restarts):
            batch = found[i].view(q, d)
            batches[restart] = batch if may_repeat else box.distinct(batch, pending, rng)

    best = torch.stack([batches[restart] for restart in range(b)])
    with torch.no_grad():
        values = nan_last(criterion(best))
    return best.view(initial_conditions.shape), values.view(initial_conditions.shape[:-2])


def _group_by_limits(lower: Tensor, upper: Tensor) -> list[list[int]]:
    """The restarts that have the same bounds and fixed features."""
    groups = defaultdict(list)
    for restart, limits in enumerate(torch.cat([lower, upper], 1).flatten(1).tolist()):
        groups[tuple(limits)].append(restart)
    return list(groups.values())
