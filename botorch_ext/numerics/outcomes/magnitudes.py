"""Outcomes of any finite size, brought to where their squares and sums stay finite."""

import torch
from torch import Tensor

# Magnitudes that each dtype's models handle as they are.
_ORDINARY = {torch.float64: (1e-20, 1e50), torch.float32: (1e-12, 1e12)}


def ordinary_magnitudes(Y: Tensor, objectives: int) -> tuple[Tensor, Tensor]:
    """Y, `n x m`, fit for a model, and the m numbers that its columns were divided by.

    Larger is better in the first `objectives` columns, and the others are feasible up to 0. A huge
    penalty among ordinary values becomes a little worse than the worst of them. A column that is
    still huge, or tiny, is scaled. Ordinary data come back as they are.
    """
    smallest, largest = _ORDINARY.get(Y.dtype, _ORDINARY[torch.float32])
    sizes = Y.abs().amax(0)
    if ((sizes <= largest) & ((sizes >= smallest) | (sizes == 0))).all():
        return Y, torch.ones_like(sizes)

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
