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
    """A criterion of q points as one of a point in q d dimensions, under BoTorch's options."""

    def __init__(self, inner: AcquisitionFunction, q: int, options: dict[str, Any]) -> None:
        super().__init__(model_of(inner))
        self.inner = inner
        self.q = q
        self._log = getattr(inner, "_log", False)
        self.callback = options.get("callback")
        self.with_grad = options.get("with_grad", True)

    def forward(self, X: Tensor) -> Tensor:
        X = X if self.with_grad else X.detach()
        values = self.inner(X.reshape(*X.shape[:-2], self.q, -1))
        if self.callback is not None:
            best = values.nan_to_num(-math.inf).argmax()
            self.callback(X.detach().reshape(-1, X.shape[-1])[best].cpu().numpy())
        return values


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
    options = options or {}
    rng = generator(options.get("seed", zlib.crc32(X.cpu().numpy().tobytes())))
    is_plain = q == 1 and options.get("callback") is None and options.get("with_grad", True)
    flat = criterion if is_plain else _Flattened(criterion, q, options)
    groups: dict[tuple[float, ...], list[int]] = {}
    for i, limit in enumerate(torch.cat([lower, upper], 1).view(b, -1).tolist()):
        groups.setdefault(tuple(limit), []).append(i)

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
