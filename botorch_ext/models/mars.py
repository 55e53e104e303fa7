"""Additive MARS (Friedman, "Multivariate Adaptive Regression Splines") as a BoTorch model."""

import numpy as np
import torch
from botorch.models.deterministic import DeterministicModel
from torch import Tensor

from botorch_ext import _checks as check

# (column, knot, side): the hinge (side · (x − knot))₊, or for side 0 the line x − knot.
Term = tuple[int, float, int]


class MARS(DeterministicModel):
    """For each output a sum of lines and hinges in single inputs, with no interactions.

    Terms are added while they raise R² by 0.001, and then pruned by generalised cross-validation
    with a penalty of 2: the defaults of R's `earth`, which MSPOT used. It has no variance.

    Args:
        X: `n x d` inputs.
        Y: `n x m` outcomes.
    """

    column: Tensor
    knot: Tensor
    side: Tensor
    weights: Tensor
    intercept: Tensor

    def __init__(self, X: Tensor, Y: Tensor) -> None:
        super().__init__()
        check.data(X, Y)
        self._num_outputs = m = Y.shape[1]
        inputs, outcomes = (t.detach().double().cpu().numpy() for t in (X, Y))
        terms, rows, intercept = [(0, 0.0, 0)], [np.zeros(m)], []
        for j, y in enumerate(outcomes.T):
            kept, coefficients = _prune(inputs, y, _grow(inputs, y))
            intercept.append(coefficients[0])
            terms += kept
            rows += list(np.outer(coefficients[1:], np.eye(m)[j]))
        tables = *zip(*terms, strict=True), rows, intercept
        for name, table in zip(
            ("column", "knot", "side", "weights", "intercept"), tables, strict=True
        ):
            self.register_buffer(name, torch.from_numpy(np.array(table)).to(X.device))

    def forward(self, X: Tensor) -> Tensor:
        """The predictions, `batch x q x m`, at `batch x q x d` points."""
        offset = X.double().index_select(-1, self.column) - self.knot
        basis = torch.where(self.side == 0, offset, (offset * self.side).clamp_min(0))
        return (basis @ self.weights + self.intercept).to(X.dtype)


def _values(X: np.ndarray, term: Term) -> np.ndarray:
    column, knot, side = term
    return (side * (X[:, column] - knot)).clip(min=0) if side else X[:, column] - knot


def _direction(vectors: np.ndarray, sizes: np.ndarray | np.floating) -> np.ndarray:
    """Unit vectors along the last axis; 0 where only rounding error is left of `sizes`."""
    norms = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(norms > 1e-7 * sizes, norms, np.inf)


def _grow(X: np.ndarray, y: np.ndarray) -> list[Term]:
    n, d = X.shape
    # Friedman's end span keeps a hinge from resting on a few outermost points.
    span = min(int(3 - np.log2(0.05 / d)), n // 4)
    knots = np.sort(X, 0)[np.unique(np.linspace(span, n - 1 - span, 32).astype(int))].T
    lines = (X - X.mean(0)).T[:, None]
    # Given the line in its column, one hinge spans the same as the pair.
    pool = np.concatenate([lines, (X.T[:, None] - knots[..., None]).clip(min=0)], 1)
    sizes, basis = np.linalg.norm(pool, axis=-1, keepdims=True), np.full((1, n), n**-0.5)
    pool, residual = pool - pool.mean(-1, keepdims=True), y - y.mean()
    least = 1e-3 * residual @ residual
    terms: list[Term] = []
    while len(terms) + 2 <= min(max(20, 2 * d), 200, n - 2):
        line = _direction(pool[:, :1], sizes[:, :1])
        hinges = _direction(
            pool[:, 1:] - (pool[:, 1:] * line).sum(-1, keepdims=True) * line, sizes[:, 1:]
        )
        by_line, by_hinge = np.square(line @ residual), np.square(hinges @ residual)
        j, k = np.unravel_index((by_line + by_hinge).argmax(), by_hinge.shape)
        if by_line[j, 0] + by_hinge[j, k] <= least:
            break
        # A bend must earn its term, as the line does.
        bends = by_hinge[j, k] > max(least, 0.1 * by_line[j, 0])
        before = len(terms)
        for side in (1, -1) if bends else (0,):
            values = _values(X, term := (int(j), float(knots[j, k]), side))
            new = _direction(values - basis @ values @ basis, np.linalg.norm(values))
            if new.any():
                terms.append(term)
                basis, residual = np.vstack([basis, new]), residual - residual @ new * new
                pool -= (pool @ new)[..., None] * new
        if len(terms) == before:
            break
    return terms


def _prune(X: np.ndarray, y: np.ndarray, terms: list[Term]) -> tuple[list[Term], np.ndarray]:
    """The subset with the least GCV on the way down, and its coefficients, the intercept first."""
    n, fits = len(y), []
    while True:
        design = np.column_stack([np.ones(n), *(_values(X, term) for term in terms)])
        norms = np.linalg.norm(design, axis=0)
        inverse = np.linalg.pinv(design / norms) / norms[:, None]
        coefficients = inverse @ y
        # Only hinges pay for the choice of a knot.
        room = 1 - (1 + len(terms) + sum(side != 0 for *_, side in terms)) / n
        error = np.square(y - design @ coefficients).sum() + 1e-20 * y.var()
        fits.append((error / room**2 if room > 0 else np.inf, len(terms), terms, coefficients))
        if not terms:
            return min(fits, key=lambda fit: fit[:2])[2:]
        weakest = (coefficients**2 / np.square(inverse).sum(1))[1:].argmin()
        terms = terms[:weakest] + terms[weakest + 1 :]
