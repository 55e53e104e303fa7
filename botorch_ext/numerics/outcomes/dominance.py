"""Pareto ranks and hypervolume, for maximisation.

The tensor versions stay on the device and can be differentiated. Everything else asks moocore.
"""

import moocore
import numpy as np
import torch
from torch import Tensor

# `hypervolume` holds q^(k − 1) numbers for each set of q points in k dimensions.
MAX_SLICES = 2**22


def pareto_ranks(Y: Tensor) -> Tensor:
    """The non-dominated layer, from 0, of each of `... x q x k` points, on their device."""
    gap = Y.unsqueeze(-3) - Y.unsqueeze(-2)
    # A rank is the length of the longest chain of dominating points. jumps[j] links the ends of
    # chains of length 2^j, and each point takes the jumps that it can, longest first.
    dominates = (gap.amin(-1) >= 0) & (gap.amax(-1) > 0)
    jumps = [dominates.to(Y.dtype)]
    while 2 ** len(jumps) < Y.shape[-2]:
        jumps.append((jumps[-1] @ jumps[-1]).sign())
    reached = torch.eye(Y.shape[-2], dtype=Y.dtype, device=Y.device)
    ranks = torch.zeros_like(Y[..., :1])
    for power, jump in reversed(list(enumerate(jumps))):
        further = (reached @ jump).sign()
        is_possible = further.amax(-1, keepdim=True)
        reached = torch.lerp(reached, further, is_possible)
        ranks = ranks + 2**power * is_possible
    return ranks.squeeze(-1)


def hypervolume(Y: Tensor) -> Tensor:
    """The volume between the origin and each set of non-negative points, `batch x q x k`."""
    q, k = Y.shape[-2:]
    if k == 1:
        return Y.amax((-2, -1))
    if q ** (k - 1) > MAX_SLICES:
        raise ValueError(
            f"The hypervolume of {q} points in {k} criteria takes {q}^{k - 1} slices, above the "
            f"limit of {MAX_SLICES}; use fewer points or criteria."
        )
    # Slice along the last column. Each slice holds the points that reach above it.
    order = Y[..., -1:].argsort(-2, descending=True)
    Y = Y.gather(-2, order.expand_as(Y))
    heights = Y[..., -1] - torch.nn.functional.pad(Y[..., 1:, -1], (0, 1))
    if k == 2:
        return (heights * Y[..., 0].cummax(-1).values).sum(-1)
    above = Y.new_ones(q, q).tril().unsqueeze(-1)
    return (heights * hypervolume(Y[..., :-1].unsqueeze(-3) * above)).sum(-1)


def layer_weights(logs: Tensor) -> Tensor:
    """The gradient of each point's own layer's hypervolume by its `... x q x k` log-values.

    A row is divided by the volume of that point's own box, so nothing underflows.
    """
    ranks = pareto_ranks(logs)
    k = logs.shape[-1]
    # gap[i, l] is point l less point i.
    gap = logs.unsqueeze(-3) - logs.unsqueeze(-2)
    same_layer = (ranks.unsqueeze(-2) == ranks.unsqueeze(-1)).unsqueeze(-1)
    # Face j of a point's box is hidden by the points of its layer that are higher in column j.
    hides = ((gap > 0) & same_layer).movedim(-1, 0)  # k x q x q
    overlaps = gap.clamp_max(0).exp()
    # For each j, the overlaps in the k − 1 columns that follow it, cyclically.
    on_faces = overlaps.tile(2)[..., 1:].unfold(-1, k - 1, 1)[..., :k, :]
    on_faces = on_faces.movedim(-2, 0)  # k x q x q x (k − 1)
    return 1 - hypervolume(on_faces * hides.unsqueeze(-1)).movedim(0, -1)


def non_dominated(values: np.ndarray) -> np.ndarray:
    """Which rows no other beats. Of equal rows, the first."""
    if not len(values):
        return np.zeros(0, dtype=bool)
    if values.shape[1] == 1:
        return np.arange(len(values)) == values.argmax()
    return moocore.is_nondominated(values, maximise=True)


def feasible_front(Y: np.ndarray, objectives: int) -> np.ndarray:
    """The front of the first columns, among the rows whose other columns are all at most 0."""
    values = Y[(Y[:, objectives:] <= 0).all(1), :objectives]
    return values[non_dominated(values)]


def rescale(values: np.ndarray) -> np.ndarray:
    """Map each column's finite range to [0, 1], and +inf to 2."""
    finite = np.isfinite(values)
    low = np.where(finite, values, np.inf).min(0)
    span = np.where(finite, values, -np.inf).max(0) - low
    span = np.where(span > 0, span, 1)
    with np.errstate(invalid="ignore"):
        scaled = (values - low) / span
    return np.where(finite, scaled, 2.0 * (values > 0))


def least_contributor(front: np.ndarray, reference: float, fixed: int = 0) -> int:
    """The point of a front, the first `fixed` aside, whose loss costs the least hypervolume."""
    if front.shape[1] == 1 or len(front) == 1:
        return fixed + int(front[fixed:, 0].argmin())
    corner = np.full(front.shape[1], reference)
    return fixed + int(moocore.hv_contributions(front, ref=corner, maximise=True)[fixed:].argmin())


def host_ranks(values: np.ndarray) -> np.ndarray:
    """The non-dominated layers, from 0."""
    if values.shape[1] == 1:
        return np.unique(-values[:, 0], return_inverse=True)[1]
    ranks = moocore.pareto_rank(values, maximise=True)
    return ranks - ranks.min()


def best_subset(
    ranks: np.ndarray, values: np.ndarray, size: int, reference: float, fixed: int = 0
) -> np.ndarray:
    """The indices of `size` points: whole layers first, then the next one thinned out.

    It is thinned by dropping the least hypervolume contributor, and recomputing, until it fits.
    The first `fixed` points take up hypervolume but are not chosen.
    """
    last_rank = np.sort(ranks[fixed:])[min(size, len(ranks) - fixed) - 1]
    kept = fixed + np.flatnonzero(ranks[fixed:] < last_rank)
    layer = np.flatnonzero(ranks == last_rank)
    fixed_in_layer = int((layer < fixed).sum())
    while len(kept) + len(layer) - fixed_in_layer > size:
        layer = np.delete(layer, least_contributor(values[layer], reference, fixed_in_layer))
    return np.concatenate([kept, layer[fixed_in_layer:]])
