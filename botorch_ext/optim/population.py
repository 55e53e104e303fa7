"""Fitting a population method, which searches one box for good rows, into `optimize_acqf`."""

import math
import time
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from torch import Tensor

from botorch_ext._botorch import model_of
from botorch_ext.numerics.box import Box
from botorch_ext.numerics.sampling import generator
from botorch_ext.optim.generators import Bound, FixedFeatures, as_restarts, read_limits
from botorch_ext.optim.pending import pending_points

# (criterion, box, b starts, generator, deadline) -> b points
Method = Callable[[AcquisitionFunction, Box, Tensor, np.random.Generator, float], Tensor]


class _Flattened(AcquisitionFunction):
    """A criterion of q points as a criterion of one point in q d dimensions."""

    def __init__(self, inner: AcquisitionFunction, q: int) -> None:
        super().__init__(model_of(inner))
        self.inner, self.q, self._log = inner, q, getattr(inner, "_log", False)

    def forward(self, X: Tensor) -> Tensor:
        return self.inner(X.reshape(*X.shape[:-2], self.q, -1))


def run_generator(
    method: Method,
    initial_conditions: Tensor,
    criterion: AcquisitionFunction,
    limits: tuple[Bound, Bound, FixedFeatures],
    options: dict[str, Any] | None,
    timeout_sec: float | None,
) -> tuple[Tensor, Tensor]:
    """Run `method` as a `gen_candidates` function, once for each set of fixed features."""
    deadline = math.inf if timeout_sec is None else time.monotonic() + timeout_sec
    X = as_restarts(initial_conditions)
    (b, q, d), (lower, upper) = X.shape, read_limits(X, *limits)
    # `optimize_acqf` keeps the option `seed` for its initialiser, so let the starts carry it.
    rng = generator((options or {}).get("seed", zlib.crc32(X.cpu().numpy().tobytes())))
    flat, groups = criterion if q == 1 else _Flattened(criterion, q), {}  # type: ignore[var-annotated]
    for i, row in enumerate(torch.cat([lower, upper], 1).view(b, -1).tolist()):
        groups.setdefault(tuple(row), []).append(i)

    batches = {}
    for rows in groups.values():
        box = Box(torch.stack([lower[rows[0]], upper[rows[0]]]).view(2, -1))
        starts = box.snap(X[rows].view(len(rows), -1))
        found = starts if box.size == 1 else method(flat, box, starts, rng, deadline)
        single = Box(box.bounds[:, :d])
        pending = single.points(pending_points(criterion))
        for i, row in enumerate(rows):
            batch = found[i].view(q, d)
            # The fantasies of a one-shot criterion may well share a point.
            may_repeat = box.size == 1 or isinstance(criterion, OneShotAcquisitionFunction)
            batches[row] = batch if may_repeat else single.distinct(batch, pending, rng)
    best = torch.stack([batches[i] for i in range(b)])
    with torch.no_grad():
        values = criterion(best).nan_to_num(-math.inf, math.inf, -math.inf)
    return best.view(initial_conditions.shape), values.view(initial_conditions.shape[:-2])
