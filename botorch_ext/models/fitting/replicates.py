"""Results merged into one row for each distinct point, with nothing lost to a GP.

k results at a point with noise variance v say what their mean says with variance v/k. Their scatter
S, the sum of squared deviations, adds −½(k − 1) log v − S/(2v) to the log likelihood.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

# The noise variance of an outcome that was not measured. Beside standardised outcomes it leaves
# that row less influence than rounding has.
_NO_INFORMATION = 1e24


@dataclass(frozen=True)
class MergedResults:
    """k rows of m outcomes. A row's noise variance is `known_noise + learned_share · v`.

    With several problems, an axis R comes before d and m.

    Attributes:
        X: `k x d`.
        Y: `k x m` means; 0 where there is no result.
        row_of: For each of the n results, its row.
        known_noise: `k x m`.
        learned_share: `k x m`: 1 over the number of results, where their noise v is learned.
        num_repeats: For each outcome, how many such results there are beyond one in each row.
        scatter: For each outcome, the squared deviations of such results from their rows' means.
    """

    X: Tensor
    Y: Tensor
    row_of: Tensor
    known_noise: Tensor
    learned_share: Tensor
    num_repeats: Tensor
    scatter: Tensor

    def means(self, values: Tensor) -> Tensor:
        """The plain mean of `n x c` values in each row."""
        counts = _sum_by_row(torch.ones_like(values[..., :1]), self.row_of, len(self.X))
        return _sum_by_row(values, self.row_of, len(self.X)) / counts


def group_rows(table: Tensor) -> tuple[Tensor, Tensor]:
    """Where each distinct row of a table first appears, and which of those each row is."""
    rows = table.detach().cpu().numpy()
    _, first, group = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    first, group = np.unique(first[group.reshape(-1)], return_inverse=True)
    return torch.from_numpy(first).to(table.device), torch.from_numpy(group).to(table.device)


def merge_results(X: Tensor, Y: Tensor, Yvar: Tensor | None, merges: bool) -> MergedResults:
    """Merge those of n results that are at the same point.

    Args:
        X: `n x d`.
        Y: `n x m` standardised outcomes, with NaN where one was not measured.
        Yvar: Their noise variances, above 0, with NaN where the noise is to be learned.
        merges: False keeps a row for each result, as several problems need.
    """
    if Yvar is None:
        Yvar = torch.full_like(Y, torch.nan)
    is_learned = Yvar.isnan()
    if merges:
        # Results of known and of unknown noise stay apart, as their weights depend on v.
        first, row_of = group_rows(torch.cat([X, is_learned.to(X)], 1))
    else:
        first = row_of = torch.arange(len(X), device="cpu").to(X.device)
    k = len(first)

    weights = torch.where(is_learned, 1.0, 1 / Yvar).masked_fill(Y.isnan(), 0.0)
    totals = _sum_by_row(weights, row_of, k)
    is_empty = totals == 0
    inverse_totals = totals.reciprocal().masked_fill(is_empty, 0.0)
    values = Y.nan_to_num(0.0)
    means = _sum_by_row(weights * values, row_of, k) * inverse_totals

    learned_share = inverse_totals * is_learned[first]
    counted = weights * is_learned
    return MergedResults(
        X=X[first],
        Y=means,
        row_of=row_of,
        known_noise=(inverse_totals - learned_share).masked_fill(is_empty, _NO_INFORMATION),
        learned_share=learned_share,
        num_repeats=counted.sum(0) - (learned_share > 0).sum(0),
        scatter=(counted * (values - means[row_of]).square()).sum(0),
    )


def _sum_by_row(values: Tensor, row_of: Tensor, k: int) -> Tensor:
    return values.new_zeros(k, *values.shape[1:]).index_add_(0, row_of, values)
