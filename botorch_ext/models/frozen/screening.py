"""Predictions in float32 that only rank raw samples, since most GPUs are slow in float64."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

import torch
from torch import Tensor

from botorch_ext.models.frozen.fused import FusedPosterior
from botorch_ext.numerics.axes import index_tensor
from botorch_ext.numerics.gp.linalg import multiplies_in_tf32

# The rounding error of a kernel's value may be this share of the least conditional variance.
_MOST_ERROR = 0.01

_IS_SCREENING = ContextVar("is_screening", default=False)


@contextmanager
def screening() -> Iterator[None]:
    """Declare that the predictions made in this block only choose where a search starts."""
    token = _IS_SCREENING.set(True)
    try:
        yield
    finally:
        _IS_SCREENING.reset(token)


def may_screen_in_float32(state: FusedPosterior) -> bool:
    """Whether this is a `screening` block, on a device where float32 is quicker and sound."""
    return (
        _IS_SCREENING.get()
        and state.device.type != "cpu"
        and state.dtype == torch.float64
        and not multiplies_in_tf32(state.device)
    )


def screened_moments(state: FusedPosterior, X: Tensor) -> tuple[Tensor, Tensor]:
    """`state.moments_by_problem`, in float32 for each GP that is conditioned well enough."""
    X = X.expand(len(state.std), -1, -1)
    least_variance = state.factor.diagonal(0, 1, 2).amin(1).square()
    rounding_error = torch.finfo(torch.float32).eps * (1 + state.norms.amax((1, 2)))
    is_sound = (rounding_error <= _MOST_ERROR * least_variance).tolist()

    mean = X.new_empty(*X.shape[:2], state.whitened.shape[-1])
    sigma = X.new_empty(*X.shape[:2], 1)
    for case, moments in ((True, _in_float32), (False, FusedPosterior.moments_by_problem)):
        if gps := [i for i, own in enumerate(is_sound) if own is case]:
            rows = index_tensor(gps, X.device)
            tensors = {name: t.index_select(0, rows) for name, t in state.tensors().items()}
            own_mean, own_sigma = moments(replace(state, **tensors), X.index_select(0, rows))
            mean.index_copy_(0, rows, own_mean)
            sigma.index_copy_(0, rows, own_sigma)
    return mean, sigma


def _in_float32(state: FusedPosterior, X: Tensor) -> tuple[Tensor, Tensor]:
    """The units of inputs and outcomes are applied in float64, so that no offset costs digits."""
    features = state.features(X)
    standardised = replace(
        state,
        categories=(),
        center=torch.zeros_like(state.stretch),
        stretch=torch.ones_like(state.stretch),
        whitened=state.whitened / state.std,
        offset=torch.zeros_like(state.offset),
        std=torch.ones_like(state.std),
    )
    tensors = {name: tensor.float() for name, tensor in standardised.tensors().items()}
    mean, sigma = replace(standardised, **tensors).moments_by_problem(features.float())
    return torch.addcmul(state.offset, state.std, mean.double()), state.std * sigma.double()
