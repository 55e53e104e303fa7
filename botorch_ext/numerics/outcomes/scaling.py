"""Putting outcomes on a scale that a GP can model: ordinary magnitudes, and a logarithmic warp."""

from collections.abc import Callable

import torch
from torch import Tensor

# Outcomes of any finite size, brought to where their squares and sums stay finite.

# Magnitudes that each dtype's models handle as they are.
_ORDINARY = {torch.float64: (1e-20, 1e50), torch.float32: (1e-12, 1e12)}


def has_ordinary_magnitudes(Y: Tensor) -> Tensor:
    """Whether each problem's `n x (R) x m` outcomes are finite, and neither huge nor tiny."""
    smallest, largest = _ORDINARY.get(Y.dtype, _ORDINARY[torch.float32])
    sizes = Y.abs().amax(0)
    return ((sizes <= largest) & ((sizes >= smallest) | (sizes == 0))).all(-1)


def ordinary_magnitudes(Y: Tensor, objectives: int) -> tuple[Tensor, Tensor]:
    """Y, `n x m`, fit for a model, and the m numbers that its columns were divided by.

    Larger is better in the first `objectives` columns, and the others are feasible up to 0. A huge
    penalty among ordinary values becomes a little worse than the worst of them. A column that is
    still huge, or tiny, is scaled. Ordinary data come back as they are.
    """
    smallest, largest = _ORDINARY.get(Y.dtype, _ORDINARY[torch.float32])
    if has_ordinary_magnitudes(Y):
        return Y, torch.ones_like(Y[0])

    columns = []
    for j, column in enumerate(Y.unbind(1)):
        ordinary = column[column.abs() <= largest]
        if len(ordinary) < len(column) and ordinary.any():
            reach = ordinary.abs().max()
            if j < objectives:
                span = ordinary.max() - ordinary.min()
                column = column.clamp_min(ordinary.min() - torch.where(span > 0, span, reach))
            else:
                column = column.clamp(-reach, reach)
        columns.append(column)
    Y = torch.stack(columns, 1)
    sizes = Y.abs().amax(0)
    divisors = torch.where((sizes > largest) | ((sizes < smallest) & (sizes > 0)), sizes, 1.0)
    return Y / divisors, divisors


def scaled_target(target: Tensor, divisors: Tensor) -> Tensor:
    """A target in the units that `ordinary_magnitudes` gave the first columns."""
    largest = _ORDINARY[torch.float64][1]
    return (target / divisors[: len(target)].to(target)).clamp(-largest, largest)


# A logarithm that compresses the bad tail of an outcome, as far as the likelihood favours that.

# Candidate offsets, in units of the median gap. The last is as good as no warp.
_OFFSETS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0, 1e6)


def log_warp(gaps: Tensor, offset: Tensor) -> Tensor:
    """The warped outcome, from its gap below the best. Larger stays better, and the best is 0."""
    return -torch.log1p(gaps / offset)


def likeliest_offset(gaps: Tensor, whiten: Callable[[Tensor], Tensor]) -> Tensor:
    """The offset under which `n x (R) x 1` gaps best fit a GP, given the map that whitens them.

    The likelihood is that of the unwarped data, at the best mean and variance for each candidate.
    """
    median = gaps.sort(0).values[len(gaps) // 2]
    typical = torch.where(median > 0, median, gaps.amax(0)).clamp_min(1e-300)
    offsets = typical * gaps.new_tensor(_OFFSETS)
    warped = log_warp(gaps, offsets)  # n x candidates

    whitened = whiten(torch.cat([torch.ones_like(gaps), warped], -1))
    ones = whitened[..., :1]
    values = whitened[..., 1:]
    residuals = values - ones * (ones * values).sum(0) / ones.square().sum(0)

    mean_log_jacobian = warped.mean(0) - offsets.log()
    log_likelihood = mean_log_jacobian - 0.5 * residuals.square().sum(0).log()
    return offsets.gather(-1, log_likelihood.nan_to_num(0).argmax(-1, keepdim=True))
