"""Whether a call gives BoTorch enough work for a fast route to repay its set-up.

Copying, freezing, probing and confirming take 10 to 15 ms on one CPU thread, however small the
call. The estimates here are rough times on the same thread, fitted to the benchmark of small calls.
They depend on shapes alone, so the same call always takes the same route.
"""

from dataclasses import dataclass

from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.acquisition import MCSamplerMixin
from botorch.acquisition.cached_cholesky import CachedCholeskyMCSamplerMixin
from gpytorch.models import ExactGP

from botorch_ext._botorch import models_in
from botorch_ext.accel.constructors.deferral import is_deferred
from botorch_ext.accel.internals import num_boxes

# All in microseconds. A fast route is taken if it is expected to save this much.
LEAST_SAVING = 20_000
# What is saved on one call of the acquisition function, and on resampling its baseline.
_PER_CALL = 1500
_PER_BASELINE = 5000
# What is saved on one point: in any case, for each training target, and for each sampled number.
_PER_POINT = 1
_PER_TARGET = 1 / 10
_PER_SAMPLE = 1 / 15


@dataclass(frozen=True, kw_only=True)
class Work:
    """What BoTorch would do to find each point of a greedy batch.

    Attributes:
        points: How many points it would score.
        calls: How many further calls of the acquisition function it would make, on a few points.
    """

    points: int
    calls: int = 0


def is_worth_a_fast_route(acqf: AcquisitionFunction, work: Work, q: int) -> bool:
    """Whether a fast route is expected to save more than it costs, for a batch of q points."""
    if is_deferred(acqf):
        # BoTorch would first have to split all its fronts.
        return True
    saving = q * (work.calls * _PER_CALL + work.points * _saving_per_point(acqf))
    if isinstance(acqf, CachedCholeskyMCSamplerMixin):
        saving += (q - 1) * _PER_BASELINE
    return saving >= LEAST_SAVING


def _saving_per_point(acqf: AcquisitionFunction) -> float:
    gps = [gp for model in models_in(acqf) for gp in model.modules() if isinstance(gp, ExactGP)]
    num_targets = sum(gp.train_targets.numel() for gp in gps if gp.train_targets is not None)
    num_samples = sum(
        part.sample_shape.numel() * num_boxes(part)
        for part in acqf.modules()
        if isinstance(part, MCSamplerMixin)
    )
    return _PER_POINT + num_targets * _PER_TARGET + num_samples * _PER_SAMPLE
